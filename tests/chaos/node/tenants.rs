//! Fair shares, limits and breakers for the ledger's subscriptions.

use std::time::Duration;

use ferrybox::{Breaker, Limit, Subscription};

use crate::Options;
use crate::words::Version;

/// Each subscription has other rules. A deploy switches order within a tenant on, and a rollback off.
pub fn govern(subscription: Subscription, options: &Options) -> Subscription {
    let rate = Limit::rate(options.rate.unwrap_or(40), Duration::from_secs(1)).burst(10);
    let breaker = Breaker::after(3).pause(Duration::from_millis(100));
    let subscription = match subscription.name() {
        "entries" => subscription.tenant_limit(Limit::at_once(3)).tenant_breaker(breaker),
        "views" => subscription.limit(rate),
        "orders" => subscription.limit(Limit::at_once(4)).tenant_limit(rate),
        "mail" => subscription.limit(Limit::at_once(6)),
        _ => subscription,
    };
    match options.version {
        Version::First => subscription.fair(),
        Version::Second => subscription.fair().order_within_tenant(),
    }
}
