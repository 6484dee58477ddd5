//! Starts work tenant by tenant.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::Instant;

use super::Dispatcher;
use super::finish::CONTENTION_REST;
use crate::TenantId;
use crate::consumer::gates::Room;
use crate::consumer::shares::{Shares, Stint};
use crate::panics::guarded;
use crate::store::QueueId;

const HEAVIEST: u32 = 1000;
/// How often the jobs in progress pay for their time.
const CHARGING: Duration = Duration::from_millis(10);
/// How far down the turns a group looks for more lines.
const MOST_PASSED_OVER: usize = 64;
/// A tenant that is held for longer makes room for others, and is found again by a survey.
const BRIEF_HOLD: Duration = Duration::from_secs(1);

pub(super) struct ByTenant {
    pub(super) shares: Shares,
    pub(super) paused: Arc<HashSet<TenantId>>,
    charge_at: Instant,
    pub(super) shed_at: Instant,
    /// Whether a tenant with deliveries has been held back since they were last shed.
    pub(super) has_held: bool,
}

impl Dispatcher {
    /// Tells tenants apart for as long as any is paused, if it does not always.
    pub(super) fn follow_pauses(&mut self) {
        let (paused, now) = (self.consumer.signals.paused_tenants(), Instant::now());
        if let Some(by_tenant) = &mut self.by_tenant
            && !Arc::ptr_eq(&by_tenant.paused, &paused)
        {
            by_tenant.paused = paused.clone();
            by_tenant.shares.release_all();
            self.claim_by(now);
        }
        let is_needed = !paused.is_empty() || self.consumer.wired.goes_by_tenant();
        let is_at_rest =
            self.claiming.is_empty() && self.to_claim.is_empty() && !self.surveying.is_under_way();
        if is_needed == self.by_tenant.is_some() || !is_at_rest {
            return;
        }
        let hook = self.consumer.wired.tenant_hooks.weight.clone();
        let weight_of = move |tenant: &TenantId| match &hook {
            Some(hook) if tenant != TenantId::none() => {
                guarded(|| hook(tenant)).unwrap_or(1).clamp(1, HEAVIEST)
            }
            _ => 1,
        };
        let shares = Shares::new(weight_of);
        self.by_tenant = is_needed.then_some(ByTenant {
            shares,
            paused,
            charge_at: now,
            shed_at: now,
            has_held: false,
        });
        self.consumer.is_contended.store(false, Relaxed);
        self.lines.list_all();
        self.claim_by(now);
    }

    /// Fills the free handler slots. Returns when to look again.
    pub(super) fn start_in_turn(&mut self, now: Instant) -> Option<Instant> {
        self.bring_shares_up_to(now);
        let mut batch_due = None;
        while self.room() > 0 && batch_due.is_none() {
            let Some(tenant) = self.next_tenant(now) else { break };
            let line = self.next_line_of(&tenant);
            let shares = &mut self.by_tenant.as_mut()?.shares;
            let claims = shares.change(&tenant, |share| {
                share.claimed_last = share.is_stored() && (line.is_none() || !share.claimed_last);
                share.claimed_last
            });
            if claims {
                let slot = self.slot_for(&tenant);
                self.to_claim.push(slot);
            } else if let Some(queue) = line {
                batch_due = self.fills_until(queue).filter(|until| *until > now);
                if batch_due.is_none() {
                    let slot = self.slot_for(&tenant);
                    self.start_delivered(queue, slot);
                }
            }
        }
        self.claim_in_turn();
        let (survey_at, shed_at) = (self.survey(now), self.shed(now));
        let shares = &mut self.by_tenant.as_mut()?.shares;
        self.consumer.is_contended.store(shares.in_turn().next().is_some(), Relaxed);
        [batch_due, survey_at, shed_at, shares.next_release()].into_iter().flatten().min()
    }

    fn bring_shares_up_to(&mut self, now: Instant) {
        let Some(ByTenant { shares, charge_at, has_held, .. }) = &mut self.by_tenant else {
            return;
        };
        shares.wake(now);
        while let Some((queue, first)) = self.lines.take_ready() {
            let tenant = first.item.tenant();
            shares.change(tenant, |share| share.lines.push_back(queue));
            *has_held = *has_held || self.consumer.gates.holds(tenant);
        }
        if *charge_at <= now {
            *charge_at = now + CHARGING;
            for job in self.jobs.values_mut() {
                if let Some(stint) = &mut job.stint {
                    shares.charge(stint, now - job.started);
                }
            }
        }
    }

    /// The first in turn that no gate holds back.
    fn next_tenant(&mut self, now: Instant) -> Option<TenantId> {
        loop {
            let ByTenant { shares, paused, has_held, .. } = self.by_tenant.as_mut()?;
            let tenant = shares.in_turn().next()?.clone();
            let until = match self.consumer.gates.room_for(&tenant) {
                Room::For(_) => return Some(tenant),
                Room::At(until) => Some(until),
                Room::Later if paused.contains(&tenant) => None,
                // The end of one of its own jobs frees it sooner, but another's may be running its call.
                Room::Later => Some(now + CONTENTION_REST),
            };
            let long_hold = until.filter(|until| *until > now + BRIEF_HOLD);
            if long_hold.is_some() || paused.contains(&tenant) {
                shares.set_stored(&tenant, false);
            }
            shares.hold(&tenant, until);
            *has_held |= shares.get(&tenant).is_some_and(|share| !share.lines.is_empty());
            if let Some(until) = long_hold {
                self.claim_by(until);
            }
        }
    }

    /// The tenant's line that has been able to start for longest.
    pub(super) fn next_line_of(&mut self, tenant: &TenantId) -> Option<QueueId> {
        let can_start = |queue| {
            self.lines.first_of_idle(queue).is_some_and(|first| first.item.tenant() == tenant)
        };
        self.by_tenant.as_mut()?.shares.change(tenant, |share| {
            while share.lines.front().is_some_and(|queue| !can_start(*queue)) {
                share.lines.pop_front();
            }
            share.lines.front().copied()
        })
    }

    /// The next line for the tenant's group: its own, or else that of whoever is next in turn.
    pub(super) fn next_line_after(&mut self, tenant: &TenantId) -> Option<QueueId> {
        let mut tenant = tenant.clone();
        loop {
            if let Some(queue) = self.next_line_of(&tenant) {
                return Some(queue);
            }
            let shares = &self.by_tenant.as_ref()?.shares;
            let has_lines =
                |other: &&TenantId| shares.get(other).is_some_and(|share| !share.lines.is_empty());
            tenant = shares.in_turn().take(MOST_PASSED_OVER).find(has_lines)?.clone();
        }
    }

    /// Notes that the inbox has a queue of this tenant that may be due.
    pub(super) fn note_stored(&mut self, tenant: &TenantId) {
        if let Some(by_tenant) =
            self.by_tenant.as_mut().filter(|by_tenant| !by_tenant.paused.contains(tenant))
        {
            by_tenant.shares.set_stored(tenant, true);
        }
    }

    pub(super) fn give_back(&mut self, stint: Option<Stint>, took: Option<Duration>) {
        if let Some((by_tenant, stint)) = self.by_tenant.as_mut().zip(stint) {
            by_tenant.shares.end(stint, took);
        }
    }
}
