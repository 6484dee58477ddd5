use std::time::Duration;

use tokio::time::Instant;

use super::{Dispatcher, Entry, Job};
use crate::Error;
use crate::consumer::fate::Outcome;
use crate::store::{Claims, QueueId, Remaining};

/// How long a queue stays away from a lock that it could not get.
pub(super) const CONTENTION_REST: Duration = Duration::from_millis(100);

impl Dispatcher {
    pub(super) fn on_ran(
        &mut self,
        id: u64,
        result: Result<Vec<Outcome>, Error>,
    ) -> Result<(), Error> {
        let Some(mut job) = self.jobs.remove(&id) else { return Ok(()) };
        let now = Instant::now();
        let mut to_park = Vec::new();
        let stint = job.stint.take();
        let leaves_work = |outcome: &Outcome| {
            matches!(outcome, Outcome::Waiting(Duration::ZERO) | Outcome::Finished(Remaining::Some))
        };
        if let Some(stint) = stint.as_ref().filter(|_| result.iter().flatten().any(leaves_work)) {
            self.note_stored(&stint.tenant);
        }
        self.give_back(stint, Some(now - job.started));
        match result {
            Ok(outcomes) => {
                if let Some(outage) = self.consumer.signals.take_outage() {
                    let until = self.outage.met_by_handler(&outage);
                    self.claim_by(until);
                } else if let Some(Outcome::Handled | Outcome::Finished(_)) = outcomes.first() {
                    self.outage.is_over();
                } else {
                    self.inbox_answered();
                }
                for (index, outcome) in outcomes.into_iter().enumerate().rev() {
                    to_park.extend(self.apply(&mut job, index, outcome, now));
                }
            }
            Err(error) => {
                let mut uses_inbox = job.entries.is_empty();
                for entry in job.entries.drain(..).rev() {
                    match entry {
                        Some(entry) => {
                            self.lines.put_back(entry.item.queue, Entry { group_limit: 1, ..entry })
                        }
                        None => uses_inbox = true,
                    }
                }
                for queue in &job.queues {
                    self.lines.rest(*queue, now + CONTENTION_REST);
                }
                if uses_inbox {
                    self.claim_by(now + 2 * CONTENTION_REST);
                }
                self.stalled(error)?;
            }
        }
        job.queues.iter().for_each(|queue| self.lines.finish(*queue));
        to_park.into_iter().for_each(|queue| self.lines.want_parked(queue));
        Ok(())
    }

    /// Acts on one outcome. Returns the queue if the deliveries behind it belong in the inbox.
    fn apply(
        &mut self,
        job: &mut Job,
        index: usize,
        outcome: Outcome,
        now: Instant,
    ) -> Option<QueueId> {
        let item = job.items.get(index);
        let queue = item.map(|item| item.queue).or(job.queues.first().copied())?;
        let entry = job.entries.get_mut(index).and_then(Option::take);
        let was_parked = item.is_some() && entry.is_none();
        if was_parked {
            self.claim_by(now);
        }
        match outcome {
            Outcome::Handled => {
                let comes_again = was_parked
                    || (self.consumer.node.inbox.is_none()
                        && entry.as_ref().is_some_and(|entry| entry.delivery.is_revoked()));
                if let Some(item) = item.filter(|_| comes_again) {
                    self.consumer.finished.lock().remember(&item.message);
                }
                entry?.delivery.ack();
                None
            }
            Outcome::Finished(remaining) => {
                if remaining == Remaining::Some {
                    self.claim_by(now);
                }
                entry?.delivery.ack();
                None
            }
            Outcome::Waiting(wait) => {
                self.claim_by(now + wait);
                if let Some(entry) = entry {
                    entry.delivery.ack();
                }
                Some(queue)
            }
            Outcome::MustWait => {
                self.lines.put_back(queue, entry?);
                Some(queue)
            }
            // In the inbox, whichever node has room can take it.
            Outcome::Held => {
                self.lines.put_back(queue, entry?);
                self.consumer.node.inbox.is_some().then_some(queue)
            }
            Outcome::Again { wait, attempts, group_limit } => {
                self.lines.put_back(queue, Entry { attempts, group_limit, ..entry? });
                if !wait.is_zero() {
                    self.lines.rest(queue, now + wait);
                }
                None
            }
            Outcome::Buried(letter) => {
                entry?.delivery.fail(letter);
                None
            }
        }
    }

    pub(super) fn on_claimed(&mut self, result: Result<Claims, Error>) -> Result<(), Error> {
        let slots = std::mem::take(&mut self.claiming);
        let now = Instant::now();
        match result {
            Ok(Claims { jobs, next_due }) => {
                // Otherwise the jobs will show whether handlers can work.
                if jobs.is_empty() && self.lines.queued() == 0 {
                    self.inbox_answered();
                }
                if let Some(wait) = next_due {
                    // What is due and was not claimed is locked by another node.
                    let floor = if jobs.is_empty() { CONTENTION_REST / 10 } else { Duration::ZERO };
                    self.claim_by(now + wait.max(floor));
                }
                if self.may_start() {
                    jobs.into_iter()
                        .zip(slots)
                        .for_each(|(queues, slot)| self.start_claimed(queues, slot));
                }
                Ok(())
            }
            Err(error) => {
                self.claim_by(now + CONTENTION_REST);
                self.stalled(error)
            }
        }
    }

    pub(super) fn on_parked(&mut self, result: Result<(), Error>) -> Result<(), Error> {
        let (queues, entries) = self.parking.take().unwrap_or_default();
        match result {
            // Nothing starts any more, so the deliveries can simply come again.
            Err(error) if error.is_transient() && self.handle.is_stopping() => return Ok(()),
            result => result?,
        }
        for entry in entries {
            self.note_stored(entry.item.tenant());
            entry.delivery.ack();
        }
        queues.into_iter().for_each(|queue| self.lines.parked(queue));
        self.claim_by(Instant::now());
        Ok(())
    }

    pub(super) fn inbox_answered(&mut self) {
        if let Some(again) = self.outage.inbox_answered() {
            self.claim_by(again);
        }
    }

    pub(super) fn stalled(&mut self, error: Error) -> Result<(), Error> {
        // Even with nothing else to do, a claim finds out when the outage is over.
        if let Some(again) = self.outage.met(error)? {
            self.claim_by(again);
        }
        Ok(())
    }
}
