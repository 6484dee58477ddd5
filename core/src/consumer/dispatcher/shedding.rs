//! Moves a tenant's backlog to the inbox, so that the transport delivers what is behind it.

use std::time::Duration;

use tokio::time::Instant;

use super::{Dispatcher, Job};
use crate::store::QueueId;

/// Handlers that finish a message this often work a backlog off about as fast as it could be moved.
const BRISK: Duration = Duration::from_micros(500);
/// How much work may stand behind a key that is running.
const LONGEST_LINE: Duration = Duration::from_millis(250);
const LOOKING: Duration = Duration::from_millis(50);

impl Dispatcher {
    /// How long a message takes. Until a call has ended, only one that is taking very long says anything.
    fn cost(&self, now: Instant) -> Duration {
        let is_long = |job: &&Job| now > job.started + 2 * LONGEST_LINE;
        let so_far = |job: &Job| (now - job.started) / job.items.len().max(1) as u32;
        let longest_running = || self.jobs.values().filter(is_long).map(so_far).max();
        self.consumer.cost.lock().each().or_else(longest_running).unwrap_or_default()
    }

    fn is_slow(&self, cost: Duration) -> bool {
        cost > BRISK * self.consumer.wired.settings.concurrency as u32
    }

    /// Says when to look again.
    pub(super) fn shed(&mut self, now: Instant) -> Option<Instant> {
        if self.consumer.node.inbox.is_none() || self.parking.is_some() || self.lines.queued() == 0
        {
            return None;
        }
        let (is_fair, cost) = (self.consumer.wired.settings.fair, self.cost(now));
        let is_limited = self.free_slots() > 0;
        let is_overloaded = is_fair && self.room() == 0 && (is_limited || self.is_slow(cost));

        let by_tenant = self.by_tenant.as_mut()?;
        if !is_overloaded && !std::mem::take(&mut by_tenant.has_held) && by_tenant.shed_at > now {
            return Some(by_tenant.shed_at);
        }
        by_tenant.shed_at = now + LOOKING;
        let mut in_the_way: Vec<(QueueId, _)> = Vec::new();
        for (queue, first, is_busy) in self.lines.fronts() {
            let tenant = first.item.tenant();
            let has_backlog =
                || by_tenant.shares.get(tenant).is_some_and(|share| share.has_backlog());
            let is_long = || cost * self.lines.length(queue) as u32 > LONGEST_LINE;
            if (is_overloaded && has_backlog())
                || (is_fair && is_busy && is_long())
                || self.consumer.gates.holds(tenant)
            {
                in_the_way.push((queue, tenant.clone()));
            }
        }
        for (queue, tenant) in in_the_way {
            self.lines.want_parked(queue);
            // A tenant that gets no turn would otherwise keep them listed.
            self.next_line_of(&tenant);
        }
        Some(now + LOOKING)
    }
}
