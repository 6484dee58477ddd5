//! The pieces of work that a dispatcher starts.

use std::time::Duration;

use super::Consumer;
use super::attempt::Attempt;
use super::fate::Outcome;
use super::plan::Plan;
use crate::error::abridged;
use crate::handler::Mode;
use crate::limits::MAX_REASON_BYTES;
use crate::store::{Item, QueueId, Record};
use crate::supervision::{Backoff, LoopHandle};
use crate::{Error, ErrorKind};

impl Consumer {
    /// Whether a delivery must be stored and claimed before its handler runs.
    pub(super) fn needs_claim(&self, plan: &Plan) -> bool {
        let Plan::Route(route) = plan else { return false };
        self.node.inbox.is_some()
            && (self.wired.routes[*route].mode() == Mode::Claimed || self.signals.is_careful())
    }

    /// How many messages with this plan may run together.
    pub(super) fn group_size(&self, plan: &Plan) -> usize {
        let Plan::Route(route) = plan else { return 1 };
        match &self.wired.routes[*route] {
            route if !route.groups() || self.needs_claim(plan) => 1,
            // A batch handler's time need not grow with the size of its batch.
            route if route.takes_batches => self.wired.settings.batch,
            _ => self.commit_size.lock().limit(),
        }
    }

    /// Runs deliveries that share one plan, straight from the transport.
    pub(super) async fn run_delivered(
        &self,
        handle: &LoopHandle,
        plan: Plan,
        items: &[Item],
        attempts: u32,
    ) -> Result<Vec<Outcome>, Error> {
        if let ([item], Some(inbox)) = (items, &self.node.inbox)
            && self.needs_claim(&plan)
        {
            if inbox.park(self.name(), items, &[item.queue]).await? == 0 {
                self.node.observer.duplicate(self.name(), &item.message);
            }
            // It is stored now, so whatever goes wrong from here on, the delivery can be settled.
            let drained = self.run_claimed(handle, vec![item.queue]).await;
            return Ok(vec![drained.unwrap_or(Outcome::Waiting(Duration::ZERO))]);
        }
        let messages = items.iter().map(|item| item.message.clone()).collect();
        let number = attempts.saturating_add(1);
        let attempt = Attempt { consumer: self, handle, items, messages, number, stored: false };
        self.follow(plan, &attempt).await
    }

    pub(super) async fn follow(
        &self,
        plan: Plan,
        attempt: &Attempt<'_>,
    ) -> Result<Vec<Outcome>, Error> {
        let record = match plan {
            Plan::Route(route) => return attempt.run(&self.wired.routes[route]).await,
            Plan::Elsewhere(wait) => {
                return Ok(vec![attempt.leave_to_another_version(wait).await?]);
            }
            // It has been resolved by now; if not, the inbox is the safe place for it.
            Plan::Lacking(_) => return Ok(vec![Outcome::MustWait]),
            Plan::Skip(_) => Record::done(),
            Plan::Dead(reason) => Record::Dead {
                attempts: attempt.number - 1,
                reason: abridged(&reason, MAX_REASON_BYTES),
                was_committed: false,
            },
        };
        Ok(vec![attempt.conclude(record, None).await?; attempt.items.len()])
    }

    /// Moves deliveries to the inbox. It does not give up while the service runs: their queues
    /// cannot go on until it is known where they are.
    pub(super) async fn park(
        &self,
        handle: &LoopHandle,
        items: &[Item],
        claim: &[QueueId],
    ) -> Result<(), Error> {
        let Some(inbox) = &self.node.inbox else { return Ok(()) };
        let mut backoff = Backoff::default();
        loop {
            match inbox.park(self.name(), items, claim).await {
                Err(error) if error.is_transient() && !handle.is_stopping() => {
                    if error.kind() != ErrorKind::Contention {
                        handle.down(&error);
                    }
                }
                result => return result.map(drop),
            }
            handle.sleep(backoff.next_wait()).await;
        }
    }
}
