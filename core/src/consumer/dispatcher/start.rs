use std::collections::HashMap;
use std::sync::Arc;

use tokio::time::Instant;

use super::{Dispatcher, Entry, Event, Job, Slot};
use crate::TenantId;
use crate::store::{GroupSize, Item, MOST_LOCKED_KEYS, QueueId};

impl Dispatcher {
    /// Fills the free handler slots. Returns when a batch stops waiting or a claim falls due.
    pub(super) fn start_work(&mut self, now: Instant) -> Option<Instant> {
        if !self.claimed_last {
            self.start_claim(now);
        }
        let mut batch_due = None;
        while self.room() > 0 && batch_due.is_none() {
            let Some((queue, _)) = self.lines.next_ready() else { break };
            batch_due = self.fills_until(queue).filter(|until| *until > now);
            if batch_due.is_none() {
                let slot = self.slot_for(TenantId::none());
                self.start_delivered(queue, slot);
            }
        }
        self.start_claim(now);
        let claim_at = self.claim_at.filter(|at| *at > now);
        [batch_due, claim_at].into_iter().flatten().min()
    }

    pub(super) fn slot_for(&mut self, tenant: &TenantId) -> Slot {
        let stint = self.by_tenant.as_mut().map(|by_tenant| by_tenant.shares.begin(tenant));
        Slot { ticket: self.consumer.gates.ticket(tenant), stint }
    }

    fn group_limit(&self, first: &Entry) -> usize {
        first.group_limit.min(self.consumer.size_from(&first.item, &first.plan))
    }

    /// Until when a group that starts with this line waits for more messages.
    pub(super) fn fills_until(&self, queue: QueueId) -> Option<Instant> {
        let first = self.lines.first_of_idle(queue)?;
        let until = first.arrived + self.consumer.wired.settings.batch_wait;
        (self.lines.queued() < self.group_limit(first)).then_some(until)
    }

    /// Starts a job with entries of one plan, from `queue`, which can start, and the lines after it.
    pub(super) fn start_delivered(&mut self, mut queue: QueueId, Slot { ticket, mut stint }: Slot) {
        let Some(first) = self.lines.first_of_idle(queue) else {
            return self.give_back(stint, None);
        };
        let (plan, mut limit) = (first.plan.clone(), self.group_limit(first));
        let may_accompany = self.consumer.may_accompany(&first.item, &plan);
        let (mut queues, mut entries) = (Vec::new(), Vec::new());
        let (mut count, mut schedules) = (0, 0);
        loop {
            let taken = self.lines.start(queue, |entry| {
                let is_alike = entry.plan == plan && (count == 0 || may_accompany(&entry.item));
                let fits = is_alike && count < limit.min(entry.group_limit);
                if fits {
                    (count, limit) = (count + 1, limit.min(entry.group_limit));
                }
                fits
            });
            let first = taken.iter().flatten().next();
            schedules += usize::from(first.is_some_and(|entry| entry.item.keeps_runs_apart()));
            queues.extend(taken.is_some().then_some(queue));
            entries
                .extend(taken.into_iter().flatten().filter_map(|entry| self.still_wanted(entry)));
            let next = match &stint {
                _ if count >= limit || schedules >= MOST_LOCKED_KEYS => None,
                Some(stint) => self.next_line_after(&stint.tenant),
                None => self.lines.next_ready().map(|(next, _)| next),
            };
            let joins = |first: &Entry| {
                first.plan == plan && count < first.group_limit && may_accompany(&first.item)
            };
            match next.filter(|next| self.lines.first_of_idle(*next).is_some_and(joins)) {
                Some(next) => queue = next,
                None => break,
            }
        }
        let Some(attempts) = entries.first().map(|entry| entry.attempts) else {
            self.give_back(stint, None);
            return queues.into_iter().for_each(|queue| self.lines.finish(queue));
        };
        if let Some(stint) = &mut stint {
            stint.companions =
                entries.iter().skip(1).map(|entry| entry.item.tenant().clone()).collect();
        }
        let items: Arc<[Item]> = entries.iter().map(|entry| entry.item.clone()).collect();
        let id = self.add_job(Job {
            queues,
            entries: entries.into_iter().map(Some).collect(),
            items: items.clone(),
            started: Instant::now(),
            stint,
            _counted: self.count_job(),
        });
        self.claimed_last = false;
        let (consumer, handle) = (self.consumer.clone(), self.handle.clone());
        self.tasks.spawn(async move {
            Event::Ran(id, consumer.run_delivered(&handle, &ticket, plan, &items, attempts).await)
        });
    }

    fn still_wanted(&self, entry: Entry) -> Option<Entry> {
        if entry.delivery.is_revoked() {
            return None;
        }
        // With an inbox the finished message was parked, and is skipped there. Without one it is
        // not forgotten here, because this acknowledgement may be lost too.
        if self.consumer.node.inbox.is_none()
            && self.consumer.finished.lock().has(&entry.item.message)
        {
            entry.delivery.ack();
            return None;
        }
        Some(entry)
    }

    fn add_job(&mut self, job: Job) -> u64 {
        self.jobs_started += 1;
        self.jobs.insert(self.jobs_started, job);
        self.jobs_started
    }

    fn start_claim(&mut self, now: Instant) {
        let free = self.room();
        if !self.claiming.is_empty() || free == 0 || self.claim_at.is_none_or(|at| at > now) {
            return;
        }
        self.claim_at = None;
        let Some(inbox) = self.consumer.node.inbox.clone() else { return };
        let limit = if self.lines.next_ready().is_some() { free.div_ceil(2) } else { free };
        self.claiming = (0..limit).map(|_| self.slot_for(TenantId::none())).collect();
        self.claimed_last = true;
        let (consumer, busy) = (self.consumer.clone(), self.lines.busy());
        self.tasks.spawn(async move {
            let size = |name: &str| consumer.group_size_of_type(name);
            let size = consumer.wired.has_groups().then_some(&size as &GroupSize<'_>);
            Event::Claimed(inbox.claim(consumer.name(), limit, &busy, size).await)
        });
    }

    /// Runs claimed queues, but for those whose lines became busy meanwhile. They are claimed again
    /// later.
    pub(super) fn start_claimed(&mut self, mut queues: Vec<QueueId>, Slot { ticket, stint }: Slot) {
        queues.retain(|queue| self.lines.start(*queue, |_| false).is_some());
        if queues.is_empty() {
            return self.give_back(stint, None);
        }
        let id = self.add_job(Job {
            queues: queues.clone(),
            entries: Vec::new(),
            items: Arc::new([]),
            started: Instant::now(),
            stint,
            _counted: self.count_job(),
        });
        let (consumer, handle) = (self.consumer.clone(), self.handle.clone());
        self.tasks.spawn(async move {
            Event::Ran(
                id,
                consumer.run_claimed(&handle, &ticket, queues).await.map(|outcome| vec![outcome]),
            )
        });
    }

    /// A running delivery is parked along with those behind it, under a claim. Were it left with
    /// the broker, a crash would bring it back behind its successors.
    pub(super) fn start_parking(&mut self) {
        if self.parking.is_some() {
            return;
        }
        let lines = self.lines.start_parking();
        if lines.is_empty() {
            return;
        }
        let mut running: HashMap<QueueId, Vec<Entry>> =
            lines.iter().map(|(queue, _)| (*queue, Vec::new())).collect();
        for slot in self.jobs.values_mut().flat_map(|job| &mut job.entries) {
            if let Some(ahead) = slot.as_ref().and_then(|entry| running.get_mut(&entry.item.queue))
            {
                ahead.extend(slot.take());
            }
        }
        let (mut queues, mut claim, mut entries) = (Vec::new(), Vec::new(), Vec::new());
        for (queue, behind) in lines {
            let ahead = running.remove(&queue).unwrap_or_default();
            claim.extend((!ahead.is_empty()).then_some(queue));
            entries.extend(ahead);
            entries.extend(behind.into_iter().filter(|entry| !entry.delivery.is_revoked()));
            queues.push(queue);
        }
        let items: Vec<_> = entries.iter().map(|entry| entry.item.clone()).collect();
        self.parking = Some((queues, entries));
        let (consumer, handle) = (self.consumer.clone(), self.handle.clone());
        self.tasks
            .spawn(async move { Event::Parked(consumer.park(&handle, &items, &claim).await) });
    }
}
