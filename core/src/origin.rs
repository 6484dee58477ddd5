use crate::envelope::{Metadata, now};
use crate::{CorrelationId, Envelope, EventId, TenantId};

#[cfg(feature = "runtime")]
tokio::task_local! {
    static CURRENT: Origin;
}

/// What new envelopes inherit: a tenant, a correlation id and a cause.
///
/// A handler runs inside the origin of its message. A web request sets one once:
///
/// ```
/// # use ferrybox_core::{Message, Origin};
/// let request = Origin::new().with_tenant("acme").with_correlation_id("request-7");
/// let message = request.sync_scope(|| Message::raw("shop.order_placed", "{}"));
/// assert_eq!(message.tenant().unwrap().as_str(), "acme");
/// assert_eq!(message.correlation_id().as_str(), "request-7");
/// ```
///
/// It does not follow `spawn` or `spawn_blocking`: carry [`Origin::current`] across.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    pub(crate) tenant: Option<TenantId>,
    pub(crate) correlation_id: Option<CorrelationId>,
    pub(crate) causation_id: Option<String>,
}

impl Origin {
    /// An origin with a new correlation id and no tenant. The default one has no correlation id, so
    /// each of its messages gets its own.
    pub fn new() -> Self {
        Self::default().with_correlation_id(CorrelationId::generate())
    }

    /// The origin of whatever follows from `cause`.
    pub fn caused_by<T>(cause: &Envelope<T>) -> Self {
        Self {
            tenant: cause.tenant().cloned(),
            correlation_id: Some(cause.correlation_id().clone()),
            causation_id: Some(cause.id().to_string()),
        }
    }

    /// What all of `causes` agree on.
    #[cfg(feature = "runtime")]
    #[doc(hidden)]
    pub fn caused_by_all<T>(causes: &[Envelope<T>]) -> Self {
        let Some((first, others)) = causes.split_first() else { return Self::default() };
        let Self { tenant, correlation_id, causation_id } = Self::caused_by(first);
        Self {
            tenant: tenant.filter(|own| others.iter().all(|other| other.tenant() == Some(own))),
            correlation_id: correlation_id
                .filter(|own| others.iter().all(|other| other.correlation_id() == own)),
            causation_id: causation_id.filter(|_| others.is_empty()),
        }
    }

    /// The tenant that it gives its messages.
    pub fn tenant(&self) -> Option<&TenantId> {
        self.tenant.as_ref()
    }

    /// The correlation id that it gives its messages.
    pub fn correlation_id(&self) -> Option<&CorrelationId> {
        self.correlation_id.as_ref()
    }

    /// Its tenant, correlation id and causation id.
    #[doc(hidden)]
    pub fn parts(&self) -> [Option<&str>; 3] {
        let correlation_id = self.correlation_id().map(CorrelationId::as_str);
        [self.tenant().map(TenantId::as_str), correlation_id, self.causation_id.as_deref()]
    }

    /// The origin in force here; an empty one outside any scope.
    pub fn current() -> Self {
        #[cfg(feature = "runtime")]
        if let Ok(origin) = CURRENT.try_with(Self::clone) {
            return origin;
        }
        Self::default()
    }

    /// Sets the tenant.
    #[must_use]
    pub fn with_tenant(mut self, tenant: impl Into<TenantId>) -> Self {
        self.tenant = Some(tenant.into());
        self
    }

    /// Sets the correlation id.
    #[must_use]
    pub fn with_correlation_id(mut self, id: impl Into<CorrelationId>) -> Self {
        self.correlation_id = Some(id.into());
        self
    }

    /// Runs `work` with this origin in force.
    #[cfg(feature = "runtime")]
    pub fn scope<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        CURRENT.scope(self, work)
    }

    /// Runs blocking `work` with this origin in force.
    #[cfg(feature = "runtime")]
    pub fn sync_scope<T>(self, work: impl FnOnce() -> T) -> T {
        CURRENT.sync_scope(self, work)
    }
}

impl Metadata {
    /// Metadata for a message created now, with what it inherits from the current [`Origin`].
    pub(crate) fn fresh(event_type: String) -> Self {
        let Origin { tenant, correlation_id, causation_id } = Origin::current();
        let correlation_id = correlation_id.unwrap_or_else(CorrelationId::generate);
        Self {
            tenant,
            causation_id,
            ..Self::new(EventId::generate(), event_type, now(), correlation_id)
        }
    }
}

#[cfg(all(test, feature = "runtime"))]
mod tests {
    use super::*;
    use crate::Message;

    #[test]
    fn a_batch_passes_on_only_what_its_messages_share() {
        let message = |tenant: &str, correlation_id: &str| {
            Message::raw("t", "1").with_tenant(tenant).with_correlation_id(correlation_id)
        };
        let origin = Origin::caused_by_all(&[message("acme", "1"), message("acme", "2")]);
        assert_eq!((origin.tenant(), origin.correlation_id()), (Some(&"acme".into()), None));
        let origin = Origin::caused_by_all(&[message("acme", "1"), message("other", "1")]);
        assert_eq!((origin.tenant(), origin.correlation_id()), (None, Some(&"1".into())));
        assert_eq!(origin.causation_id, None);
    }
}
