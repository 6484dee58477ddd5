//! What a call must pass on this node: a pause, breakers and limits.
//!
//! A job asks before each attempt, and that answer decides. The dispatcher looks first, so that it seldom
//! starts a job in vain.

mod circuit;
mod gate;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

pub(super) use gate::Room;
use gate::{Gate, Now};
use parking_lot::Mutex;
use tokio::time::Instant;
use uuid::Uuid;

use super::plan::Wired;
use crate::running::Signals;
use crate::store::{Denial, Item};
use crate::{Breaker, EventId, Limit, TenantId};

/// Beyond this many tenants, the failures of those whose breaker is closed are forgotten.
const MOST_WATCHED: usize = 100_000;
/// An open breaker that has found nothing to probe with for this long is closed.
const LONGEST_UNPROBED: Duration = Duration::from_secs(600);
const TIDYING: Duration = Duration::from_secs(1);

pub(super) struct Gates {
    subscription: String,
    /// The whole subscription's, and each tenant's.
    rules: [(Limit, Option<Breaker>); 2],
    has_rules: bool,
    has_tenant_rules: bool,
    signals: Arc<Signals>,
    began: Instant,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    whole: Gate,
    tenants: HashMap<TenantId, Gate>,
    open_tenants: usize,
    tidy_at: Option<Instant>,
}

/// A job's place at the gates, from its start until it first comes to them.
pub(super) struct Ticket {
    gates: Arc<Gates>,
    pub(super) tenant: TenantId,
    is_expected: AtomicBool,
}

/// A call that has been let in, until it is dropped.
pub(super) struct Pass<'a> {
    gates: &'a Gates,
    item: &'a Item,
    /// How long until its time, by this node's calls alone.
    pub(super) wait: Duration,
}

impl Gates {
    pub(super) fn new(wired: &Wired, signals: Arc<Signals>) -> Self {
        let settings = &wired.settings;
        let has_tenant_rules = wired.has_tenant_gates();
        Self {
            subscription: wired.spec.name.clone(),
            rules: [
                (settings.limit, settings.breaker),
                (settings.tenant_limit, settings.tenant_breaker),
            ],
            has_rules: has_tenant_rules || settings.limit.is_set() || settings.breaker.is_some(),
            has_tenant_rules,
            signals,
            began: Instant::now(),
            state: Mutex::default(),
        }
    }

    fn now(&self) -> Now {
        let instant = Instant::now();
        Now { instant, micros: (instant - self.began).as_micros() as i64 }
    }

    /// The gates that a tenant's call goes through, each with its rules.
    fn on_way<'s>(
        &self,
        state: &'s mut State,
        tenant: &TenantId,
    ) -> impl Iterator<Item = (&'s mut Gate, (Limit, Option<Breaker>))> + use<'s> {
        let own = self.has_tenant_rules.then(|| state.tenants.entry(tenant.clone()).or_default());
        [Some(&mut state.whole), own].into_iter().flatten().zip(self.rules)
    }

    /// For the subscription as a whole.
    pub(super) fn room(&self) -> Room {
        if !self.has_rules {
            return Room::For(usize::MAX);
        }
        let whole = &self.state.lock().whole;
        whole.room(self.rules[0].0, whole.expected, self.now())
    }

    pub(super) fn room_for(&self, tenant: &TenantId) -> Room {
        if self.signals.paused_tenants().contains(tenant) {
            return Room::Later;
        }
        let state = self.state.lock();
        let room = |gate: &Gate| gate.room(self.rules[1].0, gate.expected, self.now());
        state.tenants.get(tenant).map_or(Room::For(usize::MAX), room)
    }

    pub(super) fn holds(&self, tenant: &TenantId) -> bool {
        !matches!(self.room_for(tenant), Room::For(_))
    }

    /// Whether the tenant's next call would be a probe, which runs alone.
    pub(super) fn is_probing(&self, tenant: &TenantId) -> bool {
        let is_open = |gate: &Gate| gate.circuit.open.is_some();
        self.has_rules && {
            let state = self.state.lock();
            is_open(&state.whole) || state.tenants.get(tenant).is_some_and(is_open)
        }
    }

    pub(super) fn ticket(self: &Arc<Self>, tenant: &TenantId) -> Ticket {
        if self.has_rules {
            self.on_way(&mut self.state.lock(), tenant).for_each(|(gate, _)| gate.expected += 1);
        }
        Ticket { gates: self.clone(), tenant: tenant.clone(), is_expected: self.has_rules.into() }
    }

    /// Lets one call with these items in, if it may start now.
    pub(super) fn enter<'a>(&'a self, ticket: &Ticket, items: &'a [Item]) -> Option<Pass<'a>> {
        let (item, paused) = (items.first()?, self.signals.paused_tenants());
        if !paused.is_empty() && items.iter().any(|item| paused.contains(item.tenant())) {
            return None;
        }
        let mut wait = Duration::ZERO;
        if self.has_rules {
            let (mut state, now) = (self.state.lock(), self.now());
            ticket.hand_in(&mut state);
            let mut start = now.micros;
            for (gate, (limit, _)) in self.on_way(&mut state, item.tenant()) {
                let is_too_large = items.len() > 1 && gate.circuit.open.is_some();
                if is_too_large || !matches!(gate.room(limit, 0, now), Room::For(_)) {
                    return None;
                }
                start =
                    limit.pace().map_or(start, |pace| start.max(pace.next_start(gate.paid_until)));
            }
            for (gate, (limit, _)) in self.on_way(&mut state, item.tenant()) {
                gate.running += 1;
                gate.paid_until =
                    limit.pace().map_or(0, |pace| pace.after_call(gate.paid_until, start));
                if let Some(open) = &mut gate.circuit.open {
                    open.probe = Some(item.message.id());
                }
            }
            wait = Duration::from_micros((start - now.micros).unsigned_abs());
        }
        Some(Pass { gates: self, item, wait })
    }

    pub(super) fn succeeded(&self, item: &Item) {
        self.note(item, |circuit, breaker, id, subject| {
            circuit.succeeded(breaker, id, subject);
            false
        });
    }

    /// Notes a failure of the handler's own. Says whether an open breaker excuses it.
    pub(super) fn failed(&self, item: &Item) -> bool {
        self.note(item, |circuit, breaker, id, subject| {
            circuit.failed(breaker, id, subject, Instant::now())
        })
    }

    /// Says whether `change` says yes for every breaker that is open afterwards, and there is one.
    fn note(
        &self,
        item: &Item,
        change: impl Fn(&mut circuit::Circuit, Breaker, EventId, Uuid) -> bool,
    ) -> bool {
        if self.rules.iter().all(|(_, breaker)| breaker.is_none()) {
            return false;
        }
        let (id, tenant) = (item.message.id(), item.tenant());
        // Where tenants have breakers, one tenant's failures must not open everyone's.
        let of_whole = match self.rules[1].1 {
            Some(_) => Uuid::new_v5(&Uuid::nil(), tenant.as_str().as_bytes()),
            None => id.as_uuid(),
        };
        let (mut state, mut verdict, mut opened) = (self.state.lock(), None, 0);
        let scopes = [(of_whole, None), (id.as_uuid(), Some(tenant.as_str()))];
        for ((gate, (_, breaker)), (subject, tenant)) in self.on_way(&mut state, tenant).zip(scopes)
        {
            let Some(breaker) = breaker else { continue };
            let was_open = gate.circuit.open.is_some();
            let says_yes = change(&mut gate.circuit, breaker, id, subject);
            let (is_open, subscription) = (gate.circuit.open.is_some(), &*self.subscription);
            match (was_open, is_open) {
                (false, true) => tracing::warn!(
                    subscription,
                    tenant,
                    "the breaker has opened, as most messages fail"
                ),
                (true, false) => tracing::info!(subscription, tenant, "the breaker has closed"),
                _ => {}
            }
            if is_open {
                verdict = Some(verdict.unwrap_or(true) && says_yes);
            }
            if tenant.is_some() {
                opened = isize::from(is_open) - isize::from(was_open);
            }
        }
        state.open_tenants = state.open_tenants.saturating_add_signed(opened);
        self.signals.set_open_breakers(state.whole.circuit.open.is_some(), state.open_tenants);
        verdict.unwrap_or(false)
    }

    /// Forgets the tenants of which there is nothing to know. Says when to do so again.
    pub(super) fn tidy(&self) -> Option<Instant> {
        if !self.has_rules {
            return None;
        }
        let (mut state, now) = (self.state.lock(), self.now());
        if state.tidy_at.is_some_and(|at| at > now.instant) {
            return state.tidy_at;
        }
        let is_crowded = state.tenants.len() > MOST_WATCHED;
        let lapse = |gate: &mut Gate| {
            let is_stale = |open: &mut circuit::Open| {
                open.probe.is_none() && open.probe_at + LONGEST_UNPROBED < now.instant
            };
            gate.circuit.open.take_if(is_stale);
        };
        lapse(&mut state.whole);
        state.tenants.retain(|_, gate| {
            lapse(gate);
            let is_watched =
                gate.circuit.open.is_some() || !(gate.circuit.is_blank() || is_crowded);
            is_watched || !gate.is_idle(now)
        });
        state.open_tenants =
            state.tenants.values().filter(|gate| gate.circuit.open.is_some()).count();
        let is_open = state.whole.circuit.open.is_some();
        self.signals.set_open_breakers(is_open, state.open_tenants);
        state.tidy_at = Some(now.instant + TIDYING);
        state.tidy_at.filter(|_| is_open || !state.tenants.is_empty())
    }
}

impl Ticket {
    fn hand_in(&self, state: &mut State) {
        if self.is_expected.swap(false, Relaxed) {
            self.gates.on_way(state, &self.tenant).for_each(|(gate, _)| gate.expected -= 1);
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if self.is_expected.load(Relaxed) {
            self.hand_in(&mut self.gates.state.lock());
        }
    }
}

impl Pass<'_> {
    /// Gives its part of the rates back, as the other nodes have left no room for it, or could not be asked.
    pub(super) fn deny(self, denial: Option<Denial>) {
        let mut state = self.gates.state.lock();
        let ways = self.gates.on_way(&mut state, self.item.tenant()).zip([false, true]);
        for ((gate, (limit, _)), is_tenants) in ways {
            gate.paid_until -= limit.pace().map_or(0, |pace| pace.interval);
            if let Some(denial) = denial.filter(|denial| denial.is_tenants == is_tenants) {
                gate.ceiling = Some((denial.left, Instant::now() + denial.wait));
            }
        }
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        if !self.gates.has_rules {
            return;
        }
        for (gate, _) in self.gates.on_way(&mut self.gates.state.lock(), self.item.tenant()) {
            gate.running -= 1;
            if let Some(open) = &mut gate.circuit.open {
                open.probe.take_if(|probe| *probe == self.item.message.id());
            }
        }
    }
}
