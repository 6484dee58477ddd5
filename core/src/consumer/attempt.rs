//! One attempt at some messages, and what follows from how it ends.

use std::sync::Arc;
use std::time::Duration;

use super::Consumer;
use super::call::Failure;
use crate::error::printable;
use crate::handler::{LastCall, Lent, Mode, Route, Verdict, causes};
use crate::limits::MAX_REASON_BYTES;
use crate::service::{Backoff, LoopHandle};
use crate::store::{Admission, InboxSession, InboxTransaction, Item, Record, Remaining};
use crate::transport::DeadLetter;
use crate::{Error, ErrorKind, EventBus, HandlerError, Message};

/// The wait after a failure that is not the message's own.
const BLAMELESS_WAIT: Duration = Duration::from_millis(250);

/// What became of one message in a job.
#[derive(Clone, Debug)]
pub(super) enum Outcome {
    /// A plain handler succeeded, and nothing records that.
    Handled,
    /// The inbox has it as handled or dead, or it was a duplicate.
    Finished(Remaining),
    /// It waits in the inbox this long.
    Waiting(Duration),
    /// It did not run, because its queue has waiting messages.
    Held,
    /// It stays in memory for another attempt, in a group of at most `group_limit`.
    Again { wait: Duration, attempts: u32, group_limit: usize },
    /// It is a dead letter on the broker.
    Buried(DeadLetter),
}

pub(super) struct Attempt<'a> {
    pub(super) consumer: &'a Consumer,
    pub(super) handle: &'a LoopHandle,
    pub(super) items: &'a [Item],
    /// What the handler gets for each item, which differs if the item was unreadable when stored.
    pub(super) messages: Vec<Message>,
    pub(super) number: u32,
    /// Whether the one item is the head of a claimed queue.
    pub(super) stored: bool,
}

impl Attempt<'_> {
    pub(super) async fn run(&self, route: &Route) -> Result<Vec<Outcome>, Error> {
        let scheduled = self.messages.iter().any(|message| message.due_at().is_some());
        let _slot = match &self.consumer.node.scheduled_slots {
            Some(slots) if scheduled => slots.acquire().await.ok(),
            _ => None,
        };
        match (route.mode(), &self.consumer.node.inbox) {
            (Mode::Transactional, Some(inbox)) => self.in_transaction(route, &**inbox).await,
            _ => self.without_transaction(route).await,
        }
    }

    async fn in_transaction(
        &self,
        route: &Route,
        inbox: &dyn InboxSession,
    ) -> Result<Vec<Outcome>, Error> {
        let Self { consumer, items, stored, .. } = *self;
        let timeout = consumer.wired.settings.timeout;
        let (transaction, admissions) =
            inbox.begin(consumer.name(), items, stored, timeout).await?;
        let lent = Lent { transaction: Some(transaction), last_call: LastCall::Clean };
        let shared = Arc::new(tokio::sync::Mutex::new(lent));
        let admitted = self.admitted(&admissions);
        let called = consumer.call(route, &admitted, self.number, Some(&shared)).await;

        // After an interruption a statement may still be running, so the connection is let go.
        let (transaction, last_call) = match shared.try_lock() {
            Ok(mut lent) => (lent.transaction.take(), lent.last_call),
            Err(_) => (None, LastCall::Interrupted),
        };
        let mut transaction = transaction.filter(|_| last_call != LastCall::Interrupted);
        let failure = match (called, &mut transaction) {
            (Err(failure), _) => failure,
            (Ok(replies), Some(open)) if last_call == LastCall::Clean => {
                match open.commit(replies).await? {
                    Ok(remaining) => {
                        return Ok(self.succeeded(&admissions, Outcome::Finished(remaining)));
                    }
                    Err(cause) => cause.into(),
                }
            }
            (Ok(_), _) => "a layer reported success for a handler that did not succeed".into(),
        };
        self.failed(failure, transaction).await
    }

    async fn without_transaction(&self, route: &Route) -> Result<Vec<Outcome>, Error> {
        let consumer = self.consumer;
        let held = match &consumer.node.inbox {
            Some(inbox) if !self.stored => {
                inbox.held(&self.items.iter().map(|item| item.queue).collect::<Vec<_>>()).await?
            }
            _ => Vec::new(),
        };
        let admit = |item: &Item| match held.contains(&item.queue) {
            true => Admission::Held,
            false => Admission::Run,
        };
        let admissions: Vec<_> = self.items.iter().map(admit).collect();
        let mut replies =
            match consumer.call(route, &self.admitted(&admissions), self.number, None).await {
                Ok(replies) => replies,
                Err(failure) => return self.failed(failure, None).await,
            };
        let remember = route.mode() == Mode::Claimed;
        if !remember {
            for reply in replies.drain(..) {
                if let Err(error) = self.send_reply(reply).await {
                    return self.failed(error.into(), None).await;
                }
            }
        }
        let ran = match self.stored {
            true => Outcome::Finished(self.record(&Record::Done { remember, replies }).await?),
            false => Outcome::Handled,
        };
        Ok(self.succeeded(&admissions, ran))
    }

    async fn send_reply(&self, reply: Message) -> Result<(), Error> {
        match self.consumer.node.bus.publish(reply).await {
            Err(error) if !matches!(error.kind(), ErrorKind::Unrouted | ErrorKind::Handler) => {
                Err(error)
            }
            _ => Ok(()),
        }
    }

    fn admitted(&self, admissions: &[Admission]) -> Vec<Message> {
        let paired = self.messages.iter().zip(admissions);
        paired
            .filter(|(_, admission)| **admission == Admission::Run)
            .map(|(m, _)| m.clone())
            .collect()
    }

    fn succeeded(&self, admissions: &[Admission], ran: Outcome) -> Vec<Outcome> {
        let outcome = |(item, admission): (&Item, &Admission)| match admission {
            Admission::Held => Outcome::Held,
            Admission::Run => ran.clone(),
            Admission::Duplicate => {
                self.consumer.node.observer.duplicate(self.consumer.name(), &item.message);
                ran.clone()
            }
        };
        self.items.iter().zip(admissions).map(outcome).collect()
    }

    async fn failed(
        &self,
        failure: Failure,
        transaction: Option<Box<dyn InboxTransaction>>,
    ) -> Result<Vec<Outcome>, Error> {
        let count = self.items.len();
        if count == 1 {
            return Ok(vec![self.conclude(self.judge(&failure.error), transaction).await?]);
        }
        if let Some(mut transaction) = transaction {
            transaction.roll_back(None).await?;
        }
        // Halving finds the culprit in few rounds, unless every round costs a whole time-out.
        let group_limit = if failure.timed_out { 1 } else { count / 2 };
        Ok(vec![Outcome::Again { wait: Duration::ZERO, attempts: 0, group_limit }; count])
    }

    fn judge(&self, error: &HandlerError) -> Record {
        let (attempts, reason) = (self.number, printable(&error.to_string(), MAX_REASON_BYTES));
        let by_policy = self.consumer.wired.wait_after(&self.messages[0], attempts);
        match (error.verdict(), by_policy) {
            (Verdict::ByPolicy, _) if self.is_blameless(error) => {
                Record::Retry { attempts: attempts - 1, wait: BLAMELESS_WAIT, reason }
            }
            (Verdict::Permanent, _) | (_, None) => Record::Dead { attempts, reason },
            (Verdict::RetryAfter(wait), _) | (_, Some(wait)) => {
                Record::Retry { attempts, wait, reason }
            }
        }
    }

    fn is_blameless(&self, error: &HandlerError) -> bool {
        let inbox = self.consumer.node.inbox.as_ref();
        self.consumer.surroundings.shutdown.is_cancelled()
            || causes(error.cause()).any(|cause| {
                let kind = cause.downcast_ref::<Error>().map(Error::kind);
                matches!(kind, Some(ErrorKind::Unavailable | ErrorKind::Contention))
                    || inbox.is_some_and(|inbox| inbox.is_contention(cause))
            })
    }

    /// Stores what follows for the one item, wherever this subscription keeps such things.
    pub(super) async fn conclude(
        &self,
        record: Record,
        transaction: Option<Box<dyn InboxTransaction>>,
    ) -> Result<Outcome, Error> {
        let (consumer, item) = (self.consumer, &self.items[0]);
        // The transaction is dropped here, since on SQLite nothing else can be written beside it.
        let under_lock = match transaction {
            Some(mut transaction) => transaction.roll_back(Some((item, &record))).await?,
            None => None,
        };
        let remaining = match (under_lock, &consumer.node.inbox) {
            (Some(remaining), _) => Some(remaining),
            (None, Some(_)) => Some(self.record(&record).await?),
            (None, None) => None,
        };
        Ok(match record {
            Record::Done { .. } => Outcome::Finished(remaining.unwrap_or(Remaining::None)),
            Record::Retry { attempts, wait, reason } => {
                consumer.node.observer.retry(
                    consumer.name(),
                    &item.message,
                    attempts,
                    wait,
                    &reason,
                );
                match remaining {
                    Some(_) => Outcome::Waiting(wait),
                    None => Outcome::Again { wait, attempts, group_limit: 1 },
                }
            }
            Record::Dead { attempts, reason } => {
                let name = Some(consumer.name());
                let letter = DeadLetter::new(item.message.clone(), name, attempts, &reason);
                if remaining.is_none() {
                    let transport = &consumer.node.transport;
                    self.persist(true, || transport.bury(&consumer.wired.spec, letter.clone()))
                        .await?;
                }
                consumer.node.observer.dead_letter(&letter);
                consumer.send_failure_reply(&item.message, letter.reason());
                remaining.map_or(Outcome::Buried(letter), Outcome::Finished)
            }
        })
    }

    async fn record(&self, record: &Record) -> Result<Remaining, Error> {
        let Some(inbox) = &self.consumer.node.inbox else { return Ok(Remaining::None) };
        // A success is written however long that takes, or the handler would repeat. A failure
        // that meets an outage may well have been caused by it, and is forgotten.
        let through_outages = matches!(record, Record::Done { .. });
        self.persist(through_outages, || inbox.record(self.consumer.name(), &self.items[0], record))
            .await
    }

    async fn persist<T, F: Future<Output = Result<T, Error>>>(
        &self,
        through_outages: bool,
        write: impl Fn() -> F,
    ) -> Result<T, Error> {
        let mut backoff = Backoff::default();
        loop {
            match write().await {
                Err(error) if error.kind() == ErrorKind::Contention => {}
                Err(error) if through_outages && error.is_transient() => self.handle.down(&error),
                result => return result,
            }
            tokio::time::sleep(backoff.next_wait()).await;
        }
    }
}
