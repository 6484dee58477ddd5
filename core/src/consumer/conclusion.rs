//! Stores and reports how an attempt ended.

use std::time::Duration;

use super::answers::Ending;
use super::attempt::Attempt;
use super::call::Failure;
use super::fate::{Outcome, Sentence, blame_of};
use crate::handler_error::Verdict;
use crate::limits::MAX_REASON_BYTES;
use crate::store::{Blame, InboxTransaction, Record, Recorded, Remaining};
use crate::supervision::Backoff;
use crate::transport::DeadLetter;
use crate::{Error, ErrorKind, FailureKind, Message};

impl Attempt<'_> {
    /// The handler's work in `transaction` must have been undone.
    pub(super) async fn failed(
        &self,
        failure: Failure,
        transaction: Option<Box<dyn InboxTransaction>>,
    ) -> Result<Vec<Outcome>, Error> {
        let (consumer, count) = (self.consumer, self.items.len());
        if count > 1 {
            if let Some(transaction) = transaction {
                transaction.end(None).await;
            }
            // Halving finds the culprit in few rounds, unless every round costs a whole time-out.
            let group_limit = if failure.timed_out { 1 } else { count / 2 };
            return Ok(vec![
                Outcome::Again { wait: Duration::ZERO, attempts: 0, group_limit };
                count
            ]);
        }
        let (message, attempts, blame) = (&self.messages[0], self.number, self.blame(&failure));
        let mut sentence = consumer.excuses.lock().judge(
            message.id(),
            (failure.error.verdict(), blame),
            consumer.wired.wait_after(message, attempts),
            consumer.may_refuse(message, &failure.error),
        );
        let own_wait = match failure.error.verdict() {
            Verdict::ByPolicy if blame == Blame::Own => Some(Duration::ZERO),
            Verdict::RetryAfter(wait) => Some(wait),
            _ => None,
        };
        if let Some(wait) = own_wait.filter(|_| consumer.gates.failed(&self.items[0])) {
            sentence = Sentence::Excused(wait);
        }
        let reason = self.reason(&failure, MAX_REASON_BYTES);
        // Its key and its sender need not wait beyond its expiry.
        let left = message.expires_at().map(|at| at.duration_since(consumer.now()));
        let left = left.map_or(Duration::MAX, |left| Duration::try_from(left).unwrap_or_default());
        let retry = |attempts, wait: Duration| {
            let wait = wait.min(left.saturating_add(Duration::from_millis(1)));
            (Record::Retry { attempts, wait, reason: reason.clone() }, None)
        };
        let done =
            |note: String| Record::Done { remember: true, replies: Vec::new(), note: Some(note) };
        let (record, kind) = match sentence {
            Sentence::Retry(wait) => retry(attempts, wait),
            Sentence::Excused(wait) => retry(attempts - 1, wait),
            Sentence::Refused => (done(format!("refused: {reason}")), Some(FailureKind::Refused)),
            // With no inbox, a dead letter is the only record that there can be.
            Sentence::Expired if consumer.node.inbox.is_none() => {
                (Record::dead(attempts - 1, reason.clone()), Some(FailureKind::Expired))
            }
            Sentence::Expired => {
                (done(reason.replacen("it expired", "expired:", 1)), Some(FailureKind::Expired))
            }
            Sentence::Dead => (Record::dead(attempts, reason.clone()), Some(FailureKind::Dead)),
        };
        let ending =
            kind.map(|kind| Ending { kind, reason: &reason, refusal: failure.error.refusal() });
        let outcome = self.end(record, ending, transaction).await?;
        consumer.excuses.lock().note(message.id(), blame, &sentence);
        if matches!(sentence, Sentence::Excused(_)) && blame == Blame::Outage {
            let attempted = format!("handle {}", message.event_type());
            consumer.signals.note_outage(Error::new(ErrorKind::Unavailable, attempted, reason));
        }
        Ok(vec![outcome])
    }

    fn reason(&self, failure: &Failure, max_bytes: usize) -> String {
        failure.error.reason(&self.consumer.wired.secrets(&self.messages), max_bytes)
    }

    fn blame(&self, failure: &Failure) -> Blame {
        let inbox = self.consumer.node.inbox.as_ref();
        if self.consumer.surroundings.shutdown.is_cancelled() {
            return Blame::Contention;
        }
        let of_database = || inbox?.blame_in(&failure.error, false);
        failure
            .blame
            .or_else(of_database)
            .or_else(|| blame_of(&failure.error))
            .unwrap_or(Blame::Own)
    }

    /// The handler ran `COMMIT` itself. It has `replies` if all its work is committed.
    pub(super) async fn committed_by_handler(
        &self,
        failure: &Failure,
        replies: Option<Vec<Message>>,
    ) -> Result<Vec<Outcome>, Error> {
        let record = match replies {
            Some(replies) => {
                let subscription = self.consumer.name();
                tracing::warn!(
                    subscription,
                    "the handler ended the transaction; leave that to ferrybox"
                );
                Record::Done { remember: false, replies, note: None }
            }
            None => {
                let reason = format!(
                    "the handler ended the transaction with its own COMMIT, so part of its work is \
                     committed, and then failed: {}",
                    self.reason(failure, MAX_REASON_BYTES / 2)
                );
                Record::Dead {
                    attempts: self.number,
                    reason,
                    was_committed: true,
                    replies: Vec::new(),
                }
            }
        };
        Ok(vec![self.conclude(record).await?; self.items.len()])
    }

    /// Stores what follows, wherever this subscription keeps such things.
    pub(super) async fn conclude(&self, record: Record) -> Result<Outcome, Error> {
        let Record::Dead { reason, .. } = &record else {
            return self.end(record, None, None).await;
        };
        let ending = Ending { kind: FailureKind::Dead, reason: &reason.clone(), refusal: None };
        self.end(record, Some(ending), None).await
    }

    /// Stores the record, and tells a command's sender of its `ending`.
    async fn end(
        &self,
        mut record: Record,
        ending: Option<Ending<'_>>,
        mut transaction: Option<Box<dyn InboxTransaction>>,
    ) -> Result<Outcome, Error> {
        let (consumer, item) = (self.consumer, &self.items[0]);
        if let Some(notice) = ending.and_then(|ending| consumer.notice(&self.messages[0], ending))
            && let Record::Done { replies, .. } | Record::Dead { replies, .. } = &mut record
        {
            if consumer.node.inbox_has_outbox {
                replies.push(notice);
            } else {
                // In memory, the notice's own handler may need the connection.
                if let Some(transaction) = transaction.take() {
                    transaction.end(None).await;
                }
                consumer.send_notice(self.handle, notice).await;
            }
        }
        let under_lock = match transaction {
            Some(transaction) => transaction.end(Some((item, &record))).await,
            None => None,
        };
        let recorded = match under_lock {
            Some(recorded) => Some(recorded),
            None => self.record(&record).await?,
        };
        let remaining = recorded.map(|recorded| recorded.remaining);
        let finished = Outcome::Finished(remaining.unwrap_or(Remaining::None));
        Ok(match record {
            _ if recorded.is_some_and(|recorded| recorded.was_too_late) => {
                consumer.node.observer.duplicate(consumer.name(), &item.message);
                finished
            }
            Record::Done { .. } => {
                if let Some(ending) = ending {
                    if ending.kind == FailureKind::Expired {
                        consumer.node.observer.expired(consumer.name(), &item.message);
                    }
                    consumer.tell_requester(&item.message, ending);
                }
                finished
            }
            Record::Retry { attempts, wait, reason } => {
                let observer = &consumer.node.observer;
                observer.retry(consumer.name(), &item.message, attempts, wait, &reason);
                match remaining {
                    Some(_) => Outcome::Waiting(wait),
                    None => Outcome::Again { wait, attempts, group_limit: 1 },
                }
            }
            Record::Dead { attempts, reason, .. } => {
                let name = Some(consumer.name());
                // A broker keeps no register of sensitive fields, so its letter must list them.
                let message = consumer.wired.marked(&item.message);
                let letter = DeadLetter::new(message, name, attempts, &reason);
                if remaining.is_none() {
                    let transport = &consumer.node.transport;
                    self.persist(true, || transport.bury(&consumer.wired.spec, letter.clone()))
                        .await?;
                }
                consumer.node.observer.dead_letter(&letter);
                ending.inspect(|ending| consumer.tell_requester(&item.message, *ending));
                remaining.map_or(Outcome::Buried(letter), Outcome::Finished)
            }
        })
    }

    /// `None` with no inbox.
    async fn record(&self, record: &Record) -> Result<Option<Recorded>, Error> {
        let Some(inbox) = &self.consumer.node.inbox else { return Ok(None) };
        // What has had an effect is written however long that takes. Any other failure that meets
        // an outage may well have been caused by it, and is forgotten.
        let through_outages =
            matches!(record, Record::Done { .. } | Record::Dead { was_committed: true, .. });
        let write = || inbox.record(self.consumer.name(), self.items, record);
        self.persist(through_outages, write).await.map(Some)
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
