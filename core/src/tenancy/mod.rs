//! What a subscription does about tenants, and how fast it may go.

mod breaker;
mod limit;
mod scope;

use std::sync::Arc;

pub use breaker::Breaker;
pub use limit::Limit;
pub use scope::{ScopePart, TenantScope};

use crate::TenantId;
use crate::settings::HandlerSettings;

type Hook<T> = Arc<dyn Fn(&TenantId) -> T + Send + Sync>;

/// What the user says of each tenant.
#[derive(Clone, Default)]
pub(crate) struct TenantHooks {
    pub(crate) weight: Option<Hook<u32>>,
    pub(crate) scope: Option<Hook<TenantScope>>,
}

impl TenantHooks {
    pub(crate) fn or(self, others: &Self) -> Self {
        let Self { weight, scope } = others.clone();
        Self { weight: self.weight.or(weight), scope: self.scope.or(scope) }
    }
}

/// One subscription's choices. The service's hold where it has made none.
#[derive(Clone, Default)]
pub(crate) struct Tenancy {
    pub(crate) order_within_tenant: bool,
    pub(crate) fair: bool,
    pub(crate) limit: Limit,
    pub(crate) tenant_limit: Limit,
    pub(crate) breaker: Option<Breaker>,
    pub(crate) tenant_breaker: Option<Breaker>,
    pub(crate) hooks: TenantHooks,
}

impl Tenancy {
    pub(crate) fn overrule(&self, settings: &mut HandlerSettings) {
        settings.order_within_tenant |= self.order_within_tenant;
        settings.fair |= self.fair;
        settings.limit = settings.limit.and(self.limit);
        settings.tenant_limit = settings.tenant_limit.and(self.tenant_limit);
        settings.breaker = self.breaker.or(settings.breaker);
        settings.tenant_breaker = self.tenant_breaker.or(settings.tenant_breaker);
    }
}
