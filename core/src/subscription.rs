use std::sync::Arc;
use std::time::Duration;

use crate::cloudevents::{Place, WireMessage};
use crate::handler::{EventType, Route};
use crate::store::Instance;
use crate::tenancy::Tenancy;
use crate::{
    BoxError, Breaker, HandlerLayer, IntoHandler, Isolation, Limit, Message, RetryPolicy, Schedule,
    TenantId, TenantScope,
};

pub(crate) type Filter = Arc<dyn Fn(&Message) -> bool + Send + Sync>;
pub(crate) type Adapter = Arc<dyn Fn(&WireMessage) -> Result<Message, BoxError> + Send + Sync>;

/// A named set of handlers, one for each event type, that share one order per key.
///
/// Instances that share the name share its work. The name is also the inbox's key for what was
/// processed and part of the broker's names, so keep it stable.
///
/// ```
/// # use ferrybox_core as ferrybox;
/// use std::time::Duration;
/// use ferrybox::{HandlerError, Message, RetryPolicy, Subscription};
///
/// async fn audit(message: Message) -> Result<(), HandlerError> {
///     Ok(println!("{} at {}", message.event_type(), message.time()))
/// }
///
/// let audit = Subscription::new("audit")
///     .pattern("shop.**")
///     .on(audit)
///     .retry(RetryPolicy::linear(Duration::from_secs(10)));
/// ```
#[derive(Clone)]
#[must_use]
pub struct Subscription {
    pub(crate) name: String,
    pub(crate) routes: Vec<Route>,
    pub(crate) patterns: Vec<String>,
    pub(crate) dropped: Vec<String>,
    pub(crate) filters: Vec<Filter>,
    pub(crate) adapter: Option<Adapter>,
    pub(crate) layers: Vec<Arc<dyn HandlerLayer>>,
    pub(crate) schedules: Vec<Schedule>,
    pub(crate) source: Option<String>,
    pub(crate) ordered: bool,
    pub(crate) tenancy: Tenancy,
    pub(crate) concurrency: Option<usize>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) retry: Option<RetryPolicy>,
    pub(crate) batch: Option<(usize, Duration)>,
    pub(crate) isolation: Option<Isolation>,
    /// What is wrong with it, or with the saga that it was made from.
    pub(crate) mistake: Option<String>,
    /// Each name of that saga's state, with its sensitive fields.
    pub(crate) sensitive_states: Vec<(&'static str, String)>,
}

impl Subscription {
    /// A subscription with no handler yet.
    pub fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            routes: Vec::new(),
            patterns: Vec::new(),
            dropped: Vec::new(),
            filters: Vec::new(),
            adapter: None,
            layers: Vec::new(),
            schedules: Vec::new(),
            source: None,
            ordered: true,
            tenancy: Tenancy::default(),
            concurrency: None,
            timeout: None,
            retry: None,
            batch: None,
            isolation: None,
            mistake: None,
            sensitive_states: Vec::new(),
        }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn is_saga(&self) -> bool {
        self.routes.iter().any(|route| route.is_saga)
    }

    /// Each event that it has a handler for, with that handler's reply; and its other patterns.
    #[doc(hidden)]
    pub fn takes(&self) -> (Vec<(EventType, Option<EventType>)>, &[String]) {
        let typed = self.routes.iter().filter_map(|route| Some((route.event?, route.reply)));
        (typed.filter(|(event, _)| event.name != Instance::OVERDUE).collect(), &self.patterns)
    }

    /// Adds the handler for one event type, or a raw handler for whatever no other takes.
    pub fn on<M>(mut self, handler: impl IntoHandler<M>) -> Self {
        self.routes.push(handler.into_route());
        self
    }

    /// Also takes the types that match a [`Pattern`](crate::Pattern). One that has no handler
    /// becomes a dead letter.
    pub fn pattern(mut self, pattern: &str) -> Self {
        self.patterns.push(pattern.to_owned());
        self
    }

    /// Says that it has given up the types that match `pattern`, and that no handler here takes.
    ///
    /// With an inbox, a type that the subscription once handled is otherwise kept for a node that has
    /// its handler, as a deploy or a rollback needs. One deploy with this line ends that.
    pub fn no_longer_takes(mut self, pattern: &str) -> Self {
        self.dropped.push(pattern.to_owned());
        self
    }

    /// Skips every message for which `keep` is false. A message must pass all filters.
    pub fn filter(mut self, keep: impl Fn(&Message) -> bool + Send + Sync + 'static) -> Self {
        self.filters.push(Arc::new(keep));
        self
    }

    /// Skips the messages of every other tenant.
    pub fn tenant(self, tenant: impl Into<TenantId>) -> Self {
        let tenant = tenant.into();
        self.filter(move |message| message.tenant() == Some(&tenant))
    }

    /// Skips every message that lacks this header with this value.
    pub fn header(self, name: &str, value: &str) -> Self {
        let (name, value) = (name.to_owned(), value.to_owned());
        self.filter(move |message| message.header(&name) == Some(&value))
    }

    /// Reads a queue, topic or stream that someone else owns, in place of the transport's own.
    pub fn read_from(mut self, source: &str) -> Self {
        self.source = Some(source.to_owned());
        self
    }

    /// Turns what is not a CloudEvent into a message. Give it an id that every copy shares, or
    /// `Idempotent` cannot tell copies apart. An error makes a dead letter. With no key, it gets the
    /// broker's.
    pub fn adapt(
        mut self,
        adapter: impl Fn(&WireMessage) -> Result<Message, BoxError> + Send + Sync + 'static,
    ) -> Self {
        self.adapter = Some(Arc::new(adapter));
        self
    }

    /// Reads plain JSON with no CloudEvents headers as events of `event_type`. The id comes from
    /// the string or number at `id_pointer`, a JSON pointer such as `/order/id`.
    pub fn plain_json(self, event_type: &str, id_pointer: &str) -> Self {
        self.plain_json_from(Place::Fixed(event_type.into()), Place::Body(id_pointer.into()))
    }

    /// Like [`plain_json`](Self::plain_json), with the type and the id from anywhere in the message.
    pub fn plain_json_from(self, event_type: Place, id: Place) -> Self {
        self.adapt(move |wire| crate::cloudevents::from_plain_json(wire, &event_type, &id))
    }

    /// Gives up order per key, so that any instance can take any message at any time.
    pub fn unordered(mut self) -> Self {
        self.ordered = false;
        self
    }

    /// Keeps order for each key of each tenant, so that one tenant's order 7 never waits for
    /// another's. It can be switched on or off while messages wait.
    pub fn order_within_tenant(mut self) -> Self {
        self.tenancy.order_within_tenant = true;
        self
    }

    /// Has the tenants that have work take turns, by their handlers' time. With an inbox, a backlog
    /// moves there from the broker, so that other tenants' messages get past it.
    pub fn fair(mut self) -> Self {
        self.tenancy.fair = true;
        self
    }

    /// Makes it [`fair`](Self::fair), with time in proportion to each tenant's weight, from 1 to
    /// 1,000. `weight` is asked often, and must not block.
    pub fn tenant_weights(
        mut self,
        weight: impl Fn(&TenantId) -> u32 + Send + Sync + 'static,
    ) -> Self {
        self.tenancy.hooks.weight = Some(Arc::new(weight));
        self
    }

    /// Adds a limit on all its calls together.
    pub fn limit(mut self, limit: Limit) -> Self {
        self.tenancy.limit = self.add_limit(self.tenancy.limit, limit);
        self
    }

    /// Adds a limit on each tenant's calls. The messages with no tenant count as one tenant's.
    pub fn tenant_limit(mut self, limit: Limit) -> Self {
        self.tenancy.tenant_limit = self.add_limit(self.tenancy.tenant_limit, limit);
        self
    }

    fn add_limit(&mut self, known: Limit, added: Limit) -> Limit {
        if known.overlaps(added) {
            self.mistake = Some(
                "it has two limits of one kind; keep the stricter, and give a rate a burst"
                    .to_owned(),
            );
        }
        known.and(added)
    }

    /// Holds all its messages back while most of them fail.
    pub fn breaker(mut self, breaker: Breaker) -> Self {
        self.tenancy.breaker = Some(breaker);
        self
    }

    /// Holds a tenant's messages back while most of them fail.
    pub fn tenant_breaker(mut self, breaker: Breaker) -> Self {
        self.tenancy.tenant_breaker = Some(breaker);
        self
    }

    /// Applies a tenant's scope to each call that takes a connection. A batch then has one tenant's
    /// messages, and the id is empty for a message with no tenant. `scope` must not block.
    pub fn tenant_scope(
        mut self,
        scope: impl Fn(&TenantId) -> TenantScope + Send + Sync + 'static,
    ) -> Self {
        self.tenancy.hooks.scope = Some(Arc::new(scope));
        self
    }

    /// Sets how many handler calls may be in progress on one node.
    pub fn concurrency(mut self, concurrency: usize) -> Self {
        self.concurrency = Some(concurrency);
        self
    }

    /// Sets how long one attempt may take.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Sets attempts and waits.
    pub fn retry(mut self, policy: RetryPolicy) -> Self {
        self.retry = Some(policy);
        self
    }

    /// Sets the size of a batch or shared commit, and how long it waits to fill.
    pub fn batch(mut self, max_messages: usize, wait: Duration) -> Self {
        self.batch = Some((max_messages, wait));
        self
    }

    /// Sets the level of its handlers' transactions. Without this it is read committed, whatever the
    /// database's default. A serialization failure spends no attempt.
    pub fn isolation(mut self, isolation: Isolation) -> Self {
        self.isolation = Some(isolation);
        self
    }

    /// Wraps each of its handlers in a Tower layer. The first layer added is the outermost. All run
    /// inside the time-out and the inbox's transaction.
    pub fn layer(mut self, layer: impl HandlerLayer) -> Self {
        self.layers.push(Arc::new(layer));
        self
    }

    /// Declares a schedule, which the service's first outbox stores at start-up.
    pub fn schedule(mut self, schedule: Schedule) -> Self {
        self.schedules.push(schedule);
        self
    }
}

opaque_debug!(Subscription);
