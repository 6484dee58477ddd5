//! One attempt at some messages.

use std::sync::Arc;
use std::time::Instant;

use super::Consumer;
use super::call::Failure;
use super::fate::Outcome;
use super::gates::Ticket;
use crate::handler::{LastCall, Lent, Mode, Route};
use crate::store::{Admission, Blame, InboxSession, Item, Record, Terms, Undone};
use crate::supervision::LoopHandle;
use crate::{Error, Message};

const HIDDEN_FAILURE: &str = "a layer reported success for a handler that did not succeed";

pub(super) struct Attempt<'a> {
    pub(super) consumer: &'a Consumer,
    pub(super) handle: &'a LoopHandle,
    pub(super) items: &'a [Item],
    /// What the handler gets for each item, which differs if the item was unreadable when stored.
    pub(super) messages: Vec<Message>,
    pub(super) number: u32,
    /// Whether the items are the heads of claimed queues.
    pub(super) stored: bool,
    pub(super) ticket: &'a Ticket,
}

impl Attempt<'_> {
    pub(super) async fn run(&self, route: &Route) -> Result<Vec<Outcome>, Error> {
        let consumer = self.consumer;
        // A batch is not stored first, so it looks before it uses up a rate.
        if consumer.has_rate() && !self.admissions_by_queue().await?.contains(&Admission::Run) {
            return Ok(vec![Outcome::MustWait; self.items.len()]);
        }
        let scheduled = self.messages.iter().any(|message| message.due_at().is_some());
        let _slot = match &self.consumer.node.scheduled_slots {
            Some(slots) if scheduled => slots.acquire().await.ok(),
            _ => None,
        };
        let Some(_passage) = self.pass_gates().await? else {
            return Ok(vec![Outcome::Held; self.items.len()]);
        };
        let started = Instant::now();
        let outcomes = match (route.mode(), &self.consumer.node.inbox) {
            (Mode::Transactional, Some(inbox)) => self.in_transaction(route, &**inbox).await,
            _ => self.without_transaction(route).await,
        }?;
        if route.shares_commits && !route.takes_batches {
            self.consumer.commit_size.lock().note(self.items.len(), started.elapsed());
        }
        Ok(outcomes)
    }

    async fn in_transaction(
        &self,
        route: &Route,
        inbox: &dyn InboxSession,
    ) -> Result<Vec<Outcome>, Error> {
        let Self { consumer, items, stored, .. } = *self;
        let terms = Terms {
            stored,
            shares_commit: !route.takes_batches && items.len() > 1,
            is_saga: route.is_saga,
            timeout: consumer.wired.settings.timeout,
            isolation: consumer.wired.isolation.unwrap_or_default(),
        };
        let (transaction, admissions) = inbox.begin(consumer.name(), items, terms).await?;
        let lent = Lent { transaction: Some(transaction), last_call: LastCall::Clean };
        let shared = Arc::new(tokio::sync::Mutex::new(lent));
        let admitted = self.admitted(&admissions);
        let called = consumer.call(route, &admitted, self.number, Some(&shared)).await;

        // A layer may have moved the handler to a task that still runs.
        let taken = shared
            .try_lock()
            .ok()
            .and_then(|mut lent| Some((lent.transaction.take()?, lent.last_call)));
        let Some((mut transaction, last_call)) = taken else {
            let failure = called.err().unwrap_or_else(|| HIDDEN_FAILURE.into());
            return self.failed(failure, None).await;
        };
        let (mut failure, replies) = match called {
            Ok(success) if last_call == LastCall::Clean => {
                let failure = match transaction.commit(&success.replies).await {
                    Ok(remaining) => {
                        return Ok(self.succeeded(&admissions, Outcome::Finished(remaining)));
                    }
                    // The server ends the transaction of a handler that has blocked for too long.
                    Err(_) if success.overran => consumer.timed_out(),
                    Err(error) => Failure::of_commit(error, inbox),
                };
                (failure, success.replies)
            }
            Ok(_) => (HIDDEN_FAILURE.into(), Vec::new()),
            Err(failure) => (failure, Vec::new()),
        };
        if !failure.timed_out && last_call == LastCall::Failed {
            failure.blame =
                failure.blame.or(inbox.blame_in(&failure.error, true)).or(transaction.blame_seen());
        }
        match transaction.undo(last_call == LastCall::Interrupted).await? {
            Undone::Cleanly => {}
            Undone::InSilence => failure.blame = Some(Blame::Doubtful),
            Undone::TooLate { is_whole } => {
                return self.committed_by_handler(&failure, is_whole.then_some(replies)).await;
            }
        }
        self.failed(failure, Some(transaction)).await
    }

    async fn without_transaction(&self, route: &Route) -> Result<Vec<Outcome>, Error> {
        let consumer = self.consumer;
        let admissions = self.admissions_by_queue().await?;
        let mut replies =
            match consumer.call(route, &self.admitted(&admissions), self.number, None).await {
                Ok(success) => success.replies,
                Err(failure) => return self.failed(failure, None).await,
            };
        let remember = route.mode() == Mode::Claimed;
        if !remember {
            for reply in replies.drain(..) {
                if let Err(error) = consumer.send_reply(reply).await {
                    return self.failed(error.into(), None).await;
                }
            }
        }
        let ran = match self.stored {
            true => self.conclude(Record::Done { remember, replies, note: None }).await?,
            false => Outcome::Handled,
        };
        Ok(self.succeeded(&admissions, ran))
    }

    /// Only those may run that have no waiting message ahead of them.
    async fn admissions_by_queue(&self) -> Result<Vec<Admission>, Error> {
        let Some(inbox) = self.consumer.node.inbox.as_ref().filter(|_| !self.stored) else {
            return Ok(vec![Admission::Run; self.items.len()]);
        };
        let name = self.consumer.name();
        let asked: Vec<_> = self.items.iter().flat_map(|item| item.queues(name)).collect();
        let with_waiting = inbox.with_waiting(&asked).await?;
        let is_behind = |item: &Item| {
            !with_waiting.is_empty() && item.queues(name).any(|queue| with_waiting.contains(&queue))
        };
        let admit = |item| if is_behind(item) { Admission::MustWait } else { Admission::Run };
        Ok(self.items.iter().map(admit).collect())
    }

    fn admitted(&self, admissions: &[Admission]) -> Vec<Message> {
        let paired = self.messages.iter().zip(admissions);
        paired
            .filter(|(_, admission)| **admission == Admission::Run)
            .map(|(m, _)| m.clone())
            .collect()
    }

    fn succeeded(&self, admissions: &[Admission], ran: Outcome) -> Vec<Outcome> {
        self.consumer.node.observer.handled(self.consumer.name(), || self.admitted(admissions));
        let outcome = |(item, admission): (&Item, &Admission)| match admission {
            Admission::MustWait => Outcome::MustWait,
            Admission::Run => {
                self.consumer.gates.succeeded(item);
                ran.clone()
            }
            Admission::Duplicate => {
                self.consumer.node.observer.duplicate(self.consumer.name(), &item.message);
                ran.clone()
            }
        };
        self.items.iter().zip(admissions).map(outcome).collect()
    }
}
