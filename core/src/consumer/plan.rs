//! Wires a subscription, and decides what it does with each message.

use std::collections::HashMap;
use std::time::Duration;

use super::checks::{Offer, check_route, handles_of, take_commands};
use super::fate::Skip;
use crate::cloudevents::WireMessage;
use crate::error::describe;
use crate::handler::{EventType, Mode, Route};
use crate::identity::Fingerprint;
use crate::panics::guarded;
use crate::redact::Secrets;
use crate::register::Handles;
use crate::settings::HandlerSettings;
use crate::subscription::{Adapter, Filter};
use crate::tenancy::TenantHooks;
use crate::transport::{Received, SubscriptionSpec};
use crate::{
    Error, ErrorKind, Isolation, Message, Pattern, RetryPolicy, Subscription, attribute, limits,
};

/// What a subscription does with one message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Plan {
    Skip(Skip),
    Route(usize),
    Dead(String),
    /// This node has no handler for it. Unless the register names one, this other plan holds.
    Lacking(Box<Plan>),
    /// Another version has its handler. With no such node, it is looked at again after this long.
    /// `None` if none has run for too long.
    Elsewhere(Option<Duration>),
}

/// A subscription that has been checked against its service.
pub(crate) struct Wired {
    pub(crate) spec: SubscriptionSpec,
    pub(crate) settings: HandlerSettings,
    pub(crate) handles: Vec<Handles>,
    pub(crate) is_saga: bool,
    pub(super) routes: Vec<Route>,
    pub(super) isolation: Option<Isolation>,
    pub(super) tenant_hooks: TenantHooks,
    by_type: HashMap<&'static str, usize>,
    raw: Option<usize>,
    filters: Vec<Filter>,
    adapter: Option<Adapter>,
    own_retry: Option<RetryPolicy>,
    sensitive_states: Vec<(&'static str, String)>,
    /// Whether the transport delivers only what the patterns match.
    prefiltered: bool,
}

impl Wired {
    pub(crate) fn new(subscription: Subscription, offer: &Offer<'_>) -> Result<Self, Error> {
        let what = if subscription.is_saga() { "saga" } else { "subscription" };
        limits::check_name(what, &subscription.name)?;
        let attempted = format!("start the {what} {:?}", subscription.name);
        Self::wire(subscription, offer)
            .map_err(|reason| Error::new(ErrorKind::Setup, attempted, reason))
    }

    fn wire(subscription: Subscription, offer: &Offer<'_>) -> Result<Self, String> {
        let is_saga = subscription.is_saga();
        if is_saga && !offer.inbox_has_outbox {
            return Err("it needs `.inbox(..)` and `.outbox(..)`, on one `Database`".to_owned());
        }
        let Subscription { name, mut routes, patterns, layers, mistake, .. } = subscription;
        mistake.map_or(Ok(()), Err)?;
        let mut own = offer.settings.clone();
        let settings = &mut own.handlers;
        settings.concurrency = subscription.concurrency.unwrap_or(settings.concurrency);
        settings.timeout = subscription.timeout.unwrap_or(settings.timeout);
        (settings.batch, settings.batch_wait) =
            subscription.batch.unwrap_or((settings.batch, settings.batch_wait));
        subscription.tenancy.overrule(settings);
        let tenant_hooks = subscription.tenancy.hooks.or(offer.tenant_hooks);
        settings.fair |= tenant_hooks.weight.is_some();
        own.check().map_err(|error| error.to_string())?;
        if !offer.keeps_pace {
            let HandlerSettings { limit, tenant_limit, breaker, tenant_breaker, .. } =
                &mut own.handlers;
            (*limit, *tenant_limit) = (limit.without_rate(), tenant_limit.without_rate());
            (*breaker, *tenant_breaker) = (None, None);
        }

        let (mut by_type, mut raw) = (HashMap::new(), None);
        for (index, route) in routes.iter_mut().enumerate() {
            route.idempotent |= own.handlers.idempotent;
            check_route(route, offer)
                .map_err(|reason| format!("its handler of {} {reason}", route.label()))?;
            let taken = match route.event {
                Some(event) => event.names().any(|name| by_type.insert(name, index).is_some()),
                None => raw.replace(index).is_some(),
            };
            if taken {
                return Err(format!("it has two handlers of {}", route.label()));
            }
            if route.idempotent && !(offer.layers.is_empty() && layers.is_empty()) {
                route.service = route.service.clone().succeeding_once();
            }
            for layer in offer.layers.iter().chain(&layers).rev() {
                route.service = layer.wrap(route.service.clone());
            }
        }
        if routes.is_empty() {
            return Err("it has no handler; add one with `.on(handler)`".to_owned());
        }
        if raw.is_some() && patterns.is_empty() {
            return Err("its raw handler needs `.pattern(..)`, such as \"shop.*\"".to_owned());
        }

        let written = by_type.keys().copied().chain(patterns.iter().map(String::as_str));
        let parsed: Result<Vec<Pattern>, _> = written.map(str::parse).collect();
        let mut spec = SubscriptionSpec::new(&name, parsed.map_err(|error| error.to_string())?);
        if spec.takes_commands() {
            return Err("a name that starts with `command.` is reserved".to_owned());
        }
        spec.patterns.sort();
        spec.patterns.dedup();
        let dropped: Result<_, Error> =
            subscription.dropped.iter().map(|text| text.parse()).collect();
        spec.dropped = dropped.map_err(|error| error.to_string())?;
        spec.keeps_earlier_patterns = offer.connection.is_some();
        spec.ordered = subscription.ordered;
        spec.orders_within_tenant = own.handlers.order_within_tenant;
        spec.source = subscription.source;
        spec.prefetch = own.handlers.prefetch;
        take_commands(&mut spec, &routes, patterns.is_empty() && subscription.filters.is_empty())?;
        Ok(Self {
            handles: handles_of(&routes, &patterns),
            is_saga,
            prefiltered: !offer.transport.delivers_unmatched(&spec),
            spec,
            settings: own.handlers,
            routes,
            isolation: subscription.isolation,
            tenant_hooks,
            by_type,
            raw,
            filters: subscription.filters,
            adapter: subscription.adapter,
            own_retry: subscription.retry,
            sensitive_states: subscription.sensitive_states,
        })
    }

    /// Whether it has transactions, and has left their level to ferrybox.
    pub(crate) fn lacks_isolation(&self) -> bool {
        self.isolation.is_none() && self.routes.iter().any(|one| one.mode() == Mode::Transactional)
    }

    /// Whether any of its handlers takes batches or shares commits.
    pub(super) fn has_groups(&self) -> bool {
        self.routes.iter().any(Route::groups)
    }

    /// Whether a group with this plan must be of one tenant.
    pub(super) fn groups_by_tenant(&self, plan: &Plan) -> bool {
        let Plan::Route(route) = plan else { return false };
        self.has_tenant_gates() || self.has_scoped_batches(&self.routes[*route])
    }

    /// Whether it must choose what runs tenant by tenant.
    pub(super) fn goes_by_tenant(&self) -> bool {
        let has_scoped_batches = self.routes.iter().any(|route| self.has_scoped_batches(route));
        self.settings.fair || self.has_tenant_gates() || has_scoped_batches
    }

    pub(super) fn has_tenant_gates(&self) -> bool {
        self.settings.tenant_limit.is_set() || self.settings.tenant_breaker.is_some()
    }

    fn has_scoped_batches(&self, route: &Route) -> bool {
        self.tenant_hooks.scope.is_some() && route.takes_batches && route.connection.is_some()
    }

    /// The largest group that any of its handlers can take.
    pub(super) fn most_at_once(&self) -> usize {
        if self.has_groups() { self.settings.batch } else { 1 }
    }

    /// Each type that its handlers take with sensitive fields, and the list of those.
    pub(crate) fn sensitive_types(&self) -> Vec<(&'static str, String)> {
        let events = self.routes.iter().filter_map(|route| route.event);
        let listed =
            events.flat_map(|event| event.names().map(move |name| (name, (event.sensitive)())));
        listed
            .chain(self.sensitive_states.iter().cloned())
            .filter(|(_, list)| !list.is_empty())
            .collect()
    }

    fn event_of(&self, message: &Message) -> Option<EventType> {
        self.routes[*self.by_type.get(message.event_type())?].event
    }

    /// The message, with the sensitive fields that its handler knows of and its publisher may not.
    pub(super) fn marked(&self, message: &Message) -> Message {
        let event = self.event_of(message);
        event.map_or_else(|| message.clone(), |event| event.marked(message))
    }

    pub(super) fn secrets(&self, messages: &[Message]) -> Secrets {
        Secrets::of(&messages.iter().map(|message| self.marked(message)).collect::<Vec<_>>())
    }

    /// The plan for a type, whatever a filter may say of one message.
    pub(super) fn plan_of_type(&self, event_type: &str) -> Option<Plan> {
        self.by_type.get(event_type).copied().or(self.raw).map(Plan::Route)
    }

    /// Whether `known` is the fingerprint of this message, under its name or a former one.
    pub(super) fn is_same_event(&self, message: &Message, known: Fingerprint) -> bool {
        let event = self.event_of(message);
        message.fingerprint() == known
            || event.is_some_and(|event| {
                event.names().any(|name| message.fingerprint_as(name) == known)
            })
    }

    pub(super) fn read(&self, received: &Received) -> (Message, Plan) {
        match received {
            Received::Message(message) => self.plan(message.clone()),
            Received::Wire(wire) => match self.decode(wire) {
                Ok(message) => self.plan(message),
                Err(reason) => (wire.to_unreadable(), Plan::Dead(reason)),
            },
        }
    }

    /// A replayed unreadable message is read again, since a fix may have been deployed.
    pub(super) fn plan(&self, message: Message) -> (Message, Plan) {
        if message.attribute(attribute::REPLAY_FOR).is_some_and(|name| name != self.spec.name) {
            return (message, Plan::Skip(Skip::ReplayForAnother));
        }
        let message = match WireMessage::from_unreadable(&message).map(|wire| self.decode(&wire)) {
            None => message,
            Some(Ok(readable)) => readable,
            Some(Err(reason)) => return (message, Plan::Dead(reason)),
        };
        let plan = self.choose(&message);
        (message, plan)
    }

    fn choose(&self, message: &Message) -> Plan {
        let event_type = message.event_type();
        let route = self.by_type.get(event_type).copied();
        let is_taken = route.is_some() || self.spec.matches(event_type);
        if !is_taken && self.spec.has_dropped(event_type) {
            return Plan::Skip(Skip::Dropped);
        }
        let plan = match is_taken || self.prefiltered {
            true => self.filter_and_route(message, route),
            false => Plan::Skip(Skip::NotTaken),
        };
        let has_handler = match route.and_then(|route| self.routes[route].event) {
            Some(event) => message.version() <= event.version,
            None => is_taken && self.raw.is_some(),
        };
        if has_handler || !self.spec.keeps_earlier_patterns {
            plan
        } else {
            Plan::Lacking(plan.into())
        }
    }

    fn filter_and_route(&self, message: &Message, route: Option<usize>) -> Plan {
        let kept = guarded(|| self.filters.iter().all(|keep| keep(message)));
        match (kept, route.or(self.raw)) {
            (Err(panic), _) => Plan::Dead(format!("a filter {panic}")),
            (Ok(false), _) => Plan::Skip(Skip::Filtered),
            (Ok(true), Some(route)) => Plan::Route(route),
            (Ok(true), None) => Plan::Dead(no_handler(message.event_type())),
        }
    }

    fn decode(&self, wire: &WireMessage) -> Result<Message, String> {
        let unreadable = match wire.decode() {
            Ok(message) => return Ok(message),
            Err(error) => error,
        };
        let Some(adapter) = &self.adapter else { return Err(unreadable.to_string()) };
        let mut message = guarded(|| adapter(wire))
            .map_err(|panic| format!("the adapter {panic}"))?
            .map_err(|error| format!("could not adapt the message: {}", describe(&*error)))?;
        message = wire.complete(message);
        if message.source().is_empty() {
            message.metadata_mut().source = "unknown".to_owned();
        }
        limits::check_message(&message, usize::MAX)
            .map_err(|error| format!("the adapted message cannot be stored: {}", error.reason()))?;
        Ok(message)
    }

    /// The wait after a failed attempt: by the schedule's policy, the subscription's, or the default.
    pub(super) fn wait_after(&self, message: &Message, attempt: u32) -> Option<Duration> {
        let of_schedule = message.attribute(attribute::RETRY);
        match (of_schedule.and_then(RetryPolicy::from_attribute), &self.own_retry) {
            (Some(policy), _) => RetryPolicy::wait_after(&policy, attempt),
            (None, Some(policy)) => policy.wait_after(attempt),
            (None, None) if message.schedule_name().is_some() => {
                RetryPolicy::for_occurrences().wait_after(attempt)
            }
            (None, None) => self.settings.retry.wait_after(attempt),
        }
    }
}

pub(super) fn no_handler(event_type: &str) -> String {
    format!("there is no handler for {event_type:?}")
}
