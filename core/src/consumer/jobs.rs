//! The pieces of work that a dispatcher starts.

use std::time::Duration;

use super::Consumer;
use super::attempt::Attempt;
use super::fate::Outcome;
use super::gates::Ticket;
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
        let route = &self.wired.routes[*route];
        // A call that turned out to be behind waiting messages would use up a rate for nothing.
        let is_paced = self.has_rate() && !route.takes_batches;
        self.node.inbox.is_some()
            && (route.mode() == Mode::Claimed || is_paced || self.signals.is_careful())
    }

    /// How many messages with this plan may run together.
    pub(super) fn group_size(&self, plan: &Plan) -> usize {
        let Plan::Route(route) = plan else { return 1 };
        match &self.wired.routes[*route] {
            route if !route.groups() || self.needs_claim(plan) => 1,
            // A batch handler's time need not grow with the size of its batch.
            route if route.takes_batches => self.wired.settings.batch,
            // Each of a shared commit's calls would have to wait for its time, with a connection.
            _ if self.has_rate() => 1,
            _ => self.commit_size.lock().limit(),
        }
    }

    /// The same for a type, whatever a filter may say of one message.
    pub(super) fn group_size_of_type(&self, event_type: &str) -> usize {
        self.wired.plan_of_type(event_type).map_or(1, |plan| self.group_size(&plan))
    }

    /// The same for a group that starts with `first`.
    pub(super) fn size_from(&self, first: &Item, plan: &Plan) -> usize {
        if self.gates.is_probing(first.tenant()) { 1 } else { self.group_size(plan) }
    }

    /// Says of each item whether its tenant may be in a group that starts with `first`.
    pub(super) fn may_accompany(
        &self,
        first: &Item,
        plan: &Plan,
    ) -> impl Fn(&Item) -> bool + use<> {
        let only = self.wired.groups_by_tenant(plan).then(|| first.tenant().clone());
        let paused = self.signals.paused_tenants();
        move |item| {
            only.as_ref().is_none_or(|only| only == item.tenant())
                && !paused.contains(item.tenant())
        }
    }

    pub(super) fn has_rate(&self) -> bool {
        let settings = &self.wired.settings;
        settings.limit.pace().or(settings.tenant_limit.pace()).is_some()
    }

    /// Runs deliveries that share one plan, straight from the transport.
    pub(super) async fn run_delivered(
        &self,
        handle: &LoopHandle,
        ticket: &Ticket,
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
            let drained = self.run_claimed(handle, ticket, vec![item.queue]).await;
            return Ok(vec![drained.unwrap_or(Outcome::Waiting(Duration::ZERO))]);
        }
        let messages = items.iter().map(|item| item.message.clone()).collect();
        let number = attempts.saturating_add(1);
        let attempt =
            Attempt { consumer: self, handle, items, messages, number, stored: false, ticket };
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
            Plan::Dead(reason) => {
                Record::dead(attempt.number - 1, abridged(&reason, MAX_REASON_BYTES))
            }
        };
        Ok(vec![attempt.conclude(record).await?; attempt.items.len()])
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
