//! Checks a subscription at start-up, and decides what it does with each message.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::fate::Skip;
use crate::cloudevents::WireMessage;
use crate::error::describe;
use crate::handler::{Mode, Route};
use crate::identity::Fingerprint;
use crate::panics::guarded;
use crate::redact::Secrets;
use crate::register::Handles;
use crate::settings::HandlerSettings;
use crate::subscription::{Adapter, Filter};
use crate::transport::{Capabilities, Received, SubscriptionSpec};
use crate::type_map::{TypeMap, TypeName};
use crate::{
    Error, ErrorKind, HandlerLayer, Isolation, Message, Pattern, RetryPolicy, Settings,
    Subscription, attribute, limits,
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
    pub(super) routes: Vec<Route>,
    pub(super) isolation: Option<Isolation>,
    by_type: HashMap<&'static str, usize>,
    raw: Option<usize>,
    filters: Vec<Filter>,
    adapter: Option<Adapter>,
    own_retry: Option<RetryPolicy>,
    /// Whether the transport delivers only what the patterns match.
    prefiltered: bool,
}

/// What a service offers its subscriptions.
pub(crate) struct Offer<'a> {
    pub(crate) settings: &'a Settings,
    pub(crate) capabilities: Capabilities,
    pub(crate) connection: Option<TypeName>,
    pub(crate) inbox_has_outbox: bool,
    pub(crate) state: &'a TypeMap,
    pub(crate) layers: &'a [Arc<dyn HandlerLayer>],
}

impl Wired {
    pub(crate) fn new(subscription: Subscription, offer: &Offer<'_>) -> Result<Self, Error> {
        limits::check_name("subscription", &subscription.name)?;
        let attempted = format!("start the subscription {:?}", subscription.name);
        Self::wire(subscription, offer)
            .map_err(|reason| Error::new(ErrorKind::Setup, attempted, reason))
    }

    fn wire(subscription: Subscription, offer: &Offer<'_>) -> Result<Self, String> {
        let Subscription { name, mut routes, patterns, layers, .. } = subscription;
        let mut own = offer.settings.clone();
        let settings = &mut own.handlers;
        settings.concurrency = subscription.concurrency.unwrap_or(settings.concurrency);
        settings.timeout = subscription.timeout.unwrap_or(settings.timeout);
        (settings.batch, settings.batch_wait) =
            subscription.batch.unwrap_or((settings.batch, settings.batch_wait));
        own.check().map_err(|error| error.to_string())?;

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
        spec.source = subscription.source;
        spec.prefetch = own.handlers.prefetch;
        if let Some(command) = routes.iter().filter_map(|route| route.event).find(|e| e.is_command)
        {
            if routes.len() > 1 || !patterns.is_empty() || !subscription.filters.is_empty() {
                return Err(format!(
                    "the command {} needs a subscription of its own, with no filter",
                    command.name
                ));
            }
            spec.group = SubscriptionSpec::for_command(command.name).group;
            spec.ordered = true;
        }
        Ok(Self {
            handles: handles_of(&routes, &patterns),
            prefiltered: offer.capabilities.routes,
            spec,
            settings: own.handlers,
            routes,
            isolation: subscription.isolation,
            by_type,
            raw,
            filters: subscription.filters,
            adapter: subscription.adapter,
            own_retry: subscription.retry,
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

    /// The largest group that any of its handlers can take.
    pub(super) fn most_at_once(&self) -> usize {
        if self.has_groups() { self.settings.batch } else { 1 }
    }

    /// Each type that its handlers take with sensitive fields, and the list of those.
    pub(crate) fn sensitive_types(&self) -> Vec<(&'static str, String)> {
        let events = self.routes.iter().filter_map(|route| route.event);
        let listed =
            events.flat_map(|event| event.names().map(move |name| (name, (event.sensitive)())));
        listed.filter(|(_, list)| !list.is_empty()).collect()
    }

    /// The message, with the sensitive fields that its handler knows of and its publisher may not.
    pub(super) fn marked(&self, message: &Message) -> Message {
        let (mut message, route) = (message.clone(), self.by_type.get(message.event_type()));
        if let Some(event) = route.and_then(|route| self.routes[*route].event) {
            message.mark_sensitive(&(event.sensitive)());
        }
        message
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
        let event =
            self.by_type.get(message.event_type()).and_then(|route| self.routes[*route].event);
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
            // A command's subscription never has another type.
            None => (is_taken && self.raw.is_some()) || self.spec.takes_commands(),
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
        message = wire.with_own_key(message);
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

fn handles_of(routes: &[Route], patterns: &[String]) -> Vec<Handles> {
    let of_route = |route: &Route| -> Vec<Handles> {
        let (names, version) = match route.event {
            Some(event) => (event.names().map(str::to_owned).collect(), event.version),
            None => (patterns.to_vec(), Handles::ANY_VERSION),
        };
        names.into_iter().map(|pattern| Handles { pattern, version }).collect()
    };
    let mut handles: Vec<_> = routes.iter().flat_map(of_route).collect();
    handles.sort();
    handles.dedup();
    handles
}

fn check_route(route: &Route, offer: &Offer<'_>) -> Result<(), String> {
    for name in route.event.iter().flat_map(|event| event.names()) {
        limits::check_type(name)
            .map_err(|reason| format!("has the type {name:?}, which {reason}"))?;
        if name.starts_with("ferrybox.") {
            return Err(format!("has the type {name:?}, and `ferrybox.` is reserved"));
        }
    }
    if let Some(missing) = route.needs.iter().find(|needed| !offer.state.contains(**needed)) {
        return Err(format!("takes State<{}>; give the service `.state(value)`", missing.name));
    }
    let reason = match (route.mode(), route.connection, offer.connection) {
        (Mode::Plain, Some(_), _) => "takes a connection; wrap it in `Idempotent::new(..)`",
        (Mode::Plain, None, _) => return Ok(()),
        (_, _, None) => "is idempotent, which needs an inbox; give the service `.inbox(..)`",
        (_, Some(wanted), Some(offered)) if wanted != offered => {
            return Err(format!("takes &mut {}, but the inbox has {}", wanted.name, offered.name));
        }
        (Mode::Claimed, ..) if route.groups() => {
            "is idempotent and takes batches or shares commits, so it must take a connection"
        }
        _ if route.reply.is_some() && !offer.inbox_has_outbox => {
            "replies; give the service an outbox on the inbox's `Database`"
        }
        _ => return Ok(()),
    };
    Err(reason.to_owned())
}

pub(super) fn no_handler(event_type: &str) -> String {
    format!("there is no handler for {event_type:?}")
}
