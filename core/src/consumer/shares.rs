//! Whose turn it is. No I/O happens here.
//!
//! Each tenant has an account of the handler time that it has used, divided by its weight, and the lowest
//! goes next. One that comes with new work starts at the `floor`, so that being idle saves nothing up,
//! and it need not be remembered.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use crate::TenantId;
use crate::store::QueueId;

/// How many tenants with waiting messages are known at once. With more, they take turns at being known.
pub(super) const MOST_STORED: usize = 4096;
const MOST_REMEMBERED: usize = 4 * MOST_STORED;
const FIRST_ESTIMATE: Duration = Duration::from_millis(10);

/// Nanoseconds used, and a number that puts equals in the order they came.
type Place = (u128, u64);

#[derive(Default)]
pub(super) struct Share {
    used: u128,
    weight: u32,
    /// How long its last job took.
    estimate: Option<Duration>,
    /// Its lines that could start when they were listed.
    pub(super) lines: VecDeque<QueueId>,
    /// Whether the inbox may have a queue of it that is due.
    is_stored: bool,
    jobs: usize,
    /// Its delivered and waiting messages take turns too.
    pub(super) claimed_last: bool,
    standing: Standing,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Standing {
    #[default]
    Idle,
    InTurn(Place),
    /// A gate holds it back, until this time or until something else changes.
    Held(Option<Instant>),
}

impl Share {
    pub(super) fn is_stored(&self) -> bool {
        self.is_stored
    }

    fn is_held(&self) -> bool {
        matches!(self.standing, Standing::Held(_))
    }

    /// Whether it has more work than one message that is about to run.
    pub(super) fn has_backlog(&self) -> bool {
        self.is_stored || self.jobs > 0 || self.lines.len() > 1
    }
}

/// One job's time in a handler slot.
pub(super) struct Stint {
    pub(super) tenant: TenantId,
    /// The tenant of each further queue in its group.
    pub(super) companions: Vec<TenantId>,
    charged: Duration,
}

pub(super) struct Shares {
    weight_of: Box<dyn Fn(&TenantId) -> u32 + Send>,
    shares: HashMap<TenantId, Share>,
    turns: BTreeMap<Place, TenantId>,
    held: BTreeSet<(Instant, TenantId)>,
    floor: u128,
    places_given: u64,
    estimate: Duration,
    stored: usize,
    forget_from: usize,
}

impl Shares {
    pub(super) fn new(weight_of: impl Fn(&TenantId) -> u32 + Send + 'static) -> Self {
        let (shares, turns, held, floor, places_given, stored) = Default::default();
        let (weight_of, estimate, forget_from) =
            (Box::new(weight_of), FIRST_ESTIMATE, MOST_REMEMBERED);
        Self { weight_of, shares, turns, held, floor, places_given, estimate, stored, forget_from }
    }

    pub(super) fn get(&self, tenant: &TenantId) -> Option<&Share> {
        self.shares.get(tenant)
    }

    /// How many tenants are known to have waiting messages.
    pub(super) fn stored(&self) -> usize {
        self.stored
    }

    /// Those with work that no gate holds back, in turn.
    pub(super) fn in_turn(&self) -> impl Iterator<Item = &TenantId> {
        self.turns.values()
    }

    /// Changes a share, and gives it the standing that follows.
    pub(super) fn change<T>(
        &mut self,
        tenant: &TenantId,
        change: impl FnOnce(&mut Share) -> T,
    ) -> T {
        if self.shares.len() > self.forget_from {
            self.shares.retain(|_, share| share.standing != Standing::Idle || share.jobs > 0);
            self.forget_from = self.shares.len() + MOST_REMEMBERED;
        }
        let share = match self.shares.get_mut(tenant) {
            Some(share) => share,
            None => {
                self.shares.entry(tenant.clone()).or_insert(Share { weight: 1, ..Share::default() })
            }
        };
        let (before, was_stored) = (share.standing, share.is_stored);
        let result = change(share);
        self.stored = self.stored + usize::from(share.is_stored) - usize::from(was_stored);
        let has_work = share.is_stored || !share.lines.is_empty();
        share.standing = match share.standing {
            _ if !has_work => Standing::Idle,
            Standing::InTurn((used, _)) if used == share.used => before,
            Standing::Held(until) => Standing::Held(until),
            standing => {
                if standing == Standing::Idle {
                    share.used = share.used.max(self.floor);
                }
                self.places_given += 1;
                Standing::InTurn((share.used, self.places_given))
            }
        };
        if share.standing != before {
            match before {
                Standing::InTurn(place) => drop(self.turns.remove(&place)),
                Standing::Held(Some(until)) => drop(self.held.remove(&(until, tenant.clone()))),
                _ => {}
            }
            match share.standing {
                Standing::InTurn(place) => drop(self.turns.insert(place, tenant.clone())),
                Standing::Held(Some(until)) => drop(self.held.insert((until, tenant.clone()))),
                _ => {}
            }
        }
        result
    }

    /// Notes whether the inbox has a queue of the tenant that is due.
    pub(super) fn set_stored(&mut self, tenant: &TenantId, is_stored: bool) {
        if !is_stored || self.stored < MOST_STORED {
            self.change(tenant, |share| share.is_stored = is_stored);
        }
    }

    pub(super) fn hold(&mut self, tenant: &TenantId, until: Option<Instant>) {
        self.change(tenant, |share| share.standing = Standing::Held(until));
    }

    fn release(&mut self, tenant: &TenantId) {
        if self.get(tenant).is_some_and(Share::is_held) {
            self.change(tenant, |share| share.standing = Standing::Idle);
        }
    }

    pub(super) fn release_all(&mut self) {
        let held: Vec<_> = self
            .shares
            .iter()
            .filter(|(_, share)| share.is_held())
            .map(|(tenant, _)| tenant.clone())
            .collect();
        held.iter().for_each(|tenant| self.release(tenant));
    }

    /// Ends the holds that are over.
    pub(super) fn wake(&mut self, now: Instant) {
        while let Some((_, tenant)) = self.held.first().filter(|(until, _)| *until <= now).cloned()
        {
            self.release(&tenant);
        }
    }

    pub(super) fn next_release(&self) -> Option<Instant> {
        self.held.first().map(|(until, _)| *until)
    }

    /// Gives the tenant a slot. It pays in advance, so that slots that are free together go round.
    pub(super) fn begin(&mut self, tenant: &TenantId) -> Stint {
        let (weight, usual) = ((self.weight_of)(tenant), self.estimate);
        let (used, estimate) = self.change(tenant, |share| {
            (share.weight, share.jobs) = (weight, share.jobs + 1);
            (share.used, share.estimate.unwrap_or(usual))
        });
        self.floor = self.floor.max(used);
        let mut stint =
            Stint { tenant: tenant.clone(), companions: Vec::new(), charged: Duration::ZERO };
        self.charge(&mut stint, estimate);
        stint
    }

    /// A job that takes longer than was paid for pays as it goes.
    pub(super) fn charge(&mut self, stint: &mut Stint, so_far: Duration) {
        if so_far > stint.charged {
            self.add(&stint.tenant, so_far - stint.charged, Duration::ZERO);
            stint.charged = so_far;
        }
    }

    /// Settles up. A job that never started `took` no time.
    pub(super) fn end(&mut self, stint: Stint, took: Option<Duration>) {
        let part = took.unwrap_or_default() / (1 + stint.companions.len() as u32);
        let others: Vec<_> =
            stint.companions.iter().filter(|other| **other != stint.tenant).collect();
        let own = part * (1 + stint.companions.len() - others.len()) as u32;
        others.into_iter().for_each(|other| self.add(other, part, Duration::ZERO));
        self.add(&stint.tenant, own, stint.charged);
        self.release(&stint.tenant);
        let has_left = self.change(&stint.tenant, |share| {
            share.jobs = share.jobs.saturating_sub(1);
            share.estimate = took.map(|_| own).or(share.estimate);
            share.standing == Standing::Idle
        });
        self.estimate = took.unwrap_or(self.estimate);
        // Or a stream of tenants that come at the floor and leave would keep the others waiting for ever.
        if has_left {
            self.floor += took.unwrap_or_default().as_nanos() / (self.turns.len() as u128 + 1);
        }
    }

    fn add(&mut self, tenant: &TenantId, time: Duration, refund: Duration) {
        self.change(tenant, |share| {
            let weighted = |time: Duration| time.as_nanos() / u128::from(share.weight);
            share.used = (share.used + weighted(time)).saturating_sub(weighted(refund));
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs one slot for a minute, and gives each tenant's seconds. A name is `weight/milliseconds`.
    fn seconds(tenants: &[&str], mut each_turn: impl FnMut(&mut Shares)) -> Vec<u64> {
        let part = |tenant: &TenantId, n| {
            tenant.as_str().split('/').nth(n).unwrap().parse::<u32>().unwrap()
        };
        let (mut shares, mut spent) = (Shares::new(move |tenant| part(tenant, 0)), HashMap::new());
        tenants.iter().for_each(|tenant| shares.set_stored(&(*tenant).into(), true));
        let mut clock = Duration::ZERO;
        while clock < Duration::from_secs(60) {
            each_turn(&mut shares);
            let tenant = shares.in_turn().next().unwrap().clone();
            let (stint, took) =
                (shares.begin(&tenant), Duration::from_millis(part(&tenant, 1).into()));
            shares.set_stored(&tenant, tenants.contains(&tenant.as_str()));
            shares.end(stint, Some(took));
            *spent.entry(tenant).or_insert(Duration::ZERO) += took;
            clock += took;
        }
        tenants.iter().map(|tenant| spent[&(*tenant).into()].as_secs_f64().round() as u64).collect()
    }

    #[test]
    fn time_goes_by_weight_whatever_each_call_takes() {
        assert_eq!(seconds(&["1/200", "1/5", "4/50"], |_| {}), [10, 10, 40]);
        assert_eq!(seconds(&["1/100"], |_| {}), [60]);
    }

    #[test]
    fn a_stream_of_new_tenants_starves_no_one_and_is_forgotten() {
        let mut count = 0;
        let spent = seconds(&["1/1"], |shares| {
            while shares.stored() < 10 {
                count += 1;
                shares.set_stored(&format!("1/1/{count}").into(), true);
            }
            assert!(shares.shares.len() < 2 * MOST_REMEMBERED);
        });
        assert!((3..=12).contains(&spent[0]) && count > 2 * MOST_REMEMBERED, "{spent:?}");
    }
}
