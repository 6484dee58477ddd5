//! How the nodes of one subscription share its limits. The inbox locks and stores a [`Usage`], and this
//! decides on it.

use std::collections::HashMap;
use std::time::Duration;

use crate::{Limit, TenantId};

/// A call may be given a time this far ahead, in microseconds.
const LEAD: i64 = 50_000;
/// How soon a node asks again for calls that other nodes have.
const FULL_WAIT: Duration = Duration::from_millis(100);

/// Calls in progress, by tenant.
pub type Holdings = HashMap<TenantId, usize>;

/// What all nodes have used of a subscription's limits. Times are the database's, in microseconds.
#[derive(Clone, Debug, Default)]
pub struct Usage {
    /// The present.
    pub now: i64,
    /// The other nodes' calls.
    pub elsewhere: Holdings,
    /// How far the whole subscription's rate is used up.
    pub paid_until: i64,
    /// The same for each tenant that was asked about, if it is known.
    pub tenants_paid_until: HashMap<TenantId, i64>,
}

/// One node's wish to start calls.
#[derive(Clone, Debug)]
pub struct Application {
    pub(crate) limit: Limit,
    pub(crate) tenant_limit: Limit,
    /// The node's calls in progress.
    pub held: Holdings,
    /// The tenant of each call that it wants to start.
    pub wanted: Vec<TenantId>,
}

/// Why a call may not start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Denial {
    /// Whether the limit is the tenant's.
    pub(crate) is_tenants: bool,
    /// How many calls the node may have in progress until `wait` is over.
    pub(crate) left: usize,
    pub(crate) wait: Duration,
}

/// How long a call must wait before it starts, if it may.
pub type Decision = Result<Duration, Denial>;

impl Application {
    /// Whether other nodes need to know of its calls in progress.
    pub fn counts_calls(&self) -> bool {
        self.limit.most_at_once().or(self.tenant_limit.most_at_once()).is_some()
    }

    /// Whether each tenant has a rate.
    pub fn has_tenant_rates(&self) -> bool {
        self.tenant_limit.pace().is_some()
    }

    /// Decides each wanted call, and counts those that may start in `held` and in `usage`.
    pub fn decide(&mut self, usage: &mut Usage) -> Vec<Decision> {
        let wanted = std::mem::take(&mut self.wanted);
        wanted.into_iter().map(|tenant| self.decide_one(usage, tenant)).collect()
    }

    fn decide_one(&mut self, usage: &mut Usage, tenant: TenantId) -> Decision {
        let Usage { now, elsewhere, paid_until, tenants_paid_until } = usage;
        let of_tenant = |calls: &Holdings| calls.get(&tenant).copied().unwrap_or(0);
        let mut unused = 0;
        let tenants_paid_until = match self.has_tenant_rates() {
            true => tenants_paid_until.entry(tenant.clone()).or_default(),
            false => &mut unused,
        };
        let mut scopes = [
            (false, self.limit, paid_until, self.held.values().sum(), elsewhere.values().sum()),
            (
                true,
                self.tenant_limit,
                tenants_paid_until,
                of_tenant(&self.held),
                of_tenant(elsewhere),
            ),
        ];
        let mut start = *now;
        for (is_tenants, limit, paid_until, here, elsewhere) in &mut scopes {
            let left = limit.most_at_once().unwrap_or(usize::MAX).saturating_sub(*elsewhere);
            if *here >= left {
                return Err(Denial { is_tenants: *is_tenants, left, wait: FULL_WAIT });
            }
            let Some(pace) = limit.pace() else { continue };
            // Only a slower rate from before a deploy, or a clock that was set back, leaves more.
            **paid_until = (**paid_until).min(*now + LEAD + pace.saved + pace.interval);
            start = start.max(pace.next_start(**paid_until));
            if start > *now + LEAD {
                let wait = Duration::from_micros((start - *now - LEAD).unsigned_abs());
                return Err(Denial { is_tenants: *is_tenants, left: 0, wait });
            }
        }
        for (_, limit, paid_until, ..) in scopes {
            *paid_until = limit.pace().map_or(0, |pace| pace.after_call(*paid_until, start));
        }
        *self.held.entry(tenant).or_default() += 1;
        Ok(Duration::from_micros((start - *now).unsigned_abs()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decide(limits: (Limit, Limit), usage: &mut Usage, wanted: &str) -> Vec<bool> {
        let wanted = wanted.split(' ').map(TenantId::from).collect();
        let mut application =
            Application { limit: limits.0, tenant_limit: limits.1, held: Holdings::new(), wanted };
        application.decide(usage).iter().map(Result::is_ok).collect()
    }

    #[test]
    fn other_nodes_calls_count_against_both_limits() {
        let mut usage = Usage { elsewhere: [("a".into(), 1)].into(), ..Usage::default() };
        let granted = decide((Limit::at_once(4), Limit::at_once(2)), &mut usage, "a a b b c");
        assert_eq!(granted, [true, false, true, true, false]);
    }

    #[test]
    fn a_raised_rate_does_not_wait_out_the_old_one() {
        let rate = |seconds| (Limit::rate(1, Duration::from_secs(seconds)), Limit::default());
        let mut usage = Usage::default();
        assert_eq!(decide(rate(3600), &mut usage, "a a"), [true, false]);
        assert_eq!(decide(rate(1), &mut usage, "a"), [false]);
        usage.now += 1_000_000;
        assert_eq!(decide(rate(1), &mut usage, "a a"), [true, false]);
    }
}
