//! The pieces of work that a dispatcher starts.

use std::time::{Duration, Instant};

use super::Consumer;
use super::attempt::Attempt;
use super::fate::{Outcome, Skip};
use super::plan::Plan;
use crate::error::printable;
use crate::handler::Mode;
use crate::limits::MAX_REASON_BYTES;
use crate::service::{Backoff, LoopHandle};
use crate::store::{Head, InboxSession, Item, QueueId, Record, Remaining};
use crate::{Error, ErrorKind};

/// How long one claimed queue keeps a handler slot while others may want it.
const TURN: Duration = Duration::from_millis(500);

impl Consumer {
    /// Whether a delivery must be stored and claimed before its handler runs.
    pub(super) fn needs_claim(&self, plan: &Plan) -> bool {
        let Plan::Route(route) = plan else { return false };
        self.node.inbox.is_some()
            && (self.wired.routes[*route].mode() == Mode::Claimed || self.signals.is_careful())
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
            let drained = self.run_claimed(handle, item.queue).await;
            return Ok(vec![drained.unwrap_or(Outcome::Waiting(Duration::ZERO))]);
        }
        let messages = items.iter().map(|item| item.message.clone()).collect();
        let number = attempts.saturating_add(1);
        let attempt = Attempt { consumer: self, handle, items, messages, number, stored: false };
        self.follow(plan, &attempt).await
    }

    /// Runs the waiting messages of a claimed queue, oldest first, for one turn.
    pub(super) async fn run_claimed(
        &self,
        handle: &LoopHandle,
        queue: QueueId,
    ) -> Result<Outcome, Error> {
        let Some(inbox) = &self.node.inbox else { return Ok(Outcome::Finished(Remaining::None)) };
        let started = Instant::now();
        while let Some(head) = inbox.head(queue).await? {
            match self.run_head(handle, &**inbox, head).await? {
                Some(Outcome::Finished(Remaining::Some)) => {}
                Some(outcome) => return Ok(outcome),
                None => break,
            }
            if started.elapsed() > TURN || handle.is_stopping() || self.signals.is_paused() {
                break;
            }
        }
        Ok(match inbox.release(queue).await? {
            Remaining::Some => Outcome::Waiting(Duration::ZERO),
            Remaining::None => Outcome::Finished(Remaining::None),
        })
    }

    async fn run_head(
        &self,
        handle: &LoopHandle,
        inbox: &dyn InboxSession,
        head: Head,
    ) -> Result<Option<Outcome>, Error> {
        let id = head.item.message.id();
        let (message, mut plan) = self.wired.plan_stored(head.item.message.clone());
        if head.duplicate || self.take_finished(id) {
            plan = Plan::Skip(Skip::Copy);
        } else if head.suspect && head.crashes >= self.wired.settings.crash_limit {
            plan =
                Plan::Dead(format!("its process died {} times while it ran alone", head.crashes));
        }
        if matches!(plan, Plan::Route(_)) && message.id() != id {
            // It was unreadable. It runs under its own id and key, so that a second copy is seen.
            let readable = Item::new(self.name(), self.wired.spec.ordered, message.clone());
            inbox.park(self.name(), &[readable], &[]).await?;
            plan = Plan::Skip(Skip::Copy);
        }
        let mut _alone = None;
        if matches!(plan, Plan::Route(_)) {
            self.signals.count_careful_run();
            if head.suspect {
                _alone = Some(self.node.suspects.lock().await);
                inbox.count_crash(self.name(), id).await?;
            }
        }
        let attempt = Attempt {
            consumer: self,
            handle,
            items: &[head.item],
            messages: vec![message],
            number: head.attempts.saturating_add(1),
            stored: true,
        };
        Ok(self.follow(plan, &attempt).await?.pop())
    }

    async fn follow(&self, plan: Plan, attempt: &Attempt<'_>) -> Result<Vec<Outcome>, Error> {
        let record = match plan {
            Plan::Route(route) => return attempt.run(&self.wired.routes[route]).await,
            Plan::Skip(_) => Record::done(),
            Plan::Dead(reason) => Record::Dead {
                attempts: attempt.number - 1,
                reason: printable(&reason, MAX_REASON_BYTES),
                was_committed: false,
            },
        };
        Ok(vec![attempt.conclude(record, None).await?])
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
