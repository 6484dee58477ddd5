use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::Semaphore;

use super::Service;
use crate::consumer::{Consumer, Node, Offer, Wired};
use crate::handler::Surroundings;
use crate::publisher::Publisher;
use crate::running::{RunningSubscription, Signals};
use crate::saga::{Saga, SagaState};
use crate::schedule::CheckedSchedule;
use crate::store::{InboxStore, OutboxStore, Wiring};
use crate::supervision::{
    BatchReport, FailureReport, HandledBatch, Hooks, Observer, Report, Supervisor, Worker,
};
use crate::tenancy::TenantHooks;
use crate::transport::{DeadLetter, Sink, Transport};
use crate::type_map::TypeMap;
use crate::{
    BoxError, Bus, Error, ErrorKind, HandlerLayer, IntoHandler, Schedule, Settings, Subscription,
    TenantId, TenantScope, limits,
};

/// Puts a [`Service`] together.
#[must_use]
pub struct ServiceBuilder {
    name: String,
    transport: Arc<dyn Transport>,
    settings: Settings,
    /// The settings before any `configure`.
    given: Settings,
    outboxes: Vec<Box<dyn OutboxStore>>,
    inbox: Option<Box<dyn InboxStore>>,
    subscriptions: Vec<Subscription>,
    schedules: Vec<Schedule>,
    layers: Vec<Arc<dyn HandlerLayer>>,
    state: TypeMap,
    hooks: Hooks,
    workers: Vec<Worker>,
    tenant_hooks: TenantHooks,
    keeps_pace: bool,
}

impl ServiceBuilder {
    pub(super) fn new(name: &str, transport: Arc<dyn Transport>) -> Self {
        Self {
            name: name.to_owned(),
            transport,
            settings: Settings::default(),
            given: Settings::default(),
            outboxes: Vec::new(),
            inbox: None,
            subscriptions: Vec::new(),
            schedules: Vec::new(),
            layers: Vec::new(),
            state: TypeMap::default(),
            hooks: Hooks::default(),
            workers: Vec::new(),
            tenant_hooks: TenantHooks::default(),
            keeps_pace: true,
        }
    }

    /// Replaces the default settings. What [`configure`](Self::configure) has changed stays so,
    /// unless `settings` has something other than the default for it.
    pub fn settings(mut self, settings: Settings) -> Self {
        let configured = std::mem::replace(&mut self.settings, settings.clone());
        self.settings.keep_changes(&self.given, &configured);
        self.given = settings;
        self
    }

    /// Changes some settings.
    pub fn configure(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(&mut self.settings);
        self
    }

    /// Runs a relay and a scheduler for this outbox. Call it once for each outbox.
    pub fn outbox(mut self, outbox: impl OutboxStore) -> Self {
        self.outboxes.push(Box::new(outbox));
        self
    }

    /// Keeps processed ids, waiting deliveries and dead letters in this inbox.
    pub fn inbox(mut self, inbox: impl InboxStore) -> Self {
        self.inbox = Some(Box::new(inbox));
        self
    }

    /// Adds a subscription with one handler and the default options.
    pub fn subscribe<M>(self, name: &str, handler: impl IntoHandler<M>) -> Self {
        self.subscription(Subscription::new(name).on(handler))
    }

    /// Adds a subscription.
    pub fn subscription(mut self, subscription: Subscription) -> Self {
        self.subscriptions.push(subscription);
        self
    }

    /// Adds a saga. The service needs an inbox and an outbox on one database.
    pub fn saga<S: SagaState>(self, saga: Saga<S>) -> Self {
        self.subscription(saga.into())
    }

    /// Adds a subscription for every function marked `#[handler]` in the program.
    ///
    /// The linker drops a crate that nothing names, so a crate that has only handlers needs
    /// `use that_crate as _;`.
    #[cfg(feature = "auto-register")]
    pub fn subscribe_marked(mut self) -> Self {
        self.subscriptions.extend(crate::registration::marked());
        self
    }

    /// Declares a schedule, which the first outbox stores at start-up.
    pub fn schedule(mut self, schedule: Schedule) -> Self {
        self.schedules.push(schedule);
        self
    }

    /// Offers a value to handlers that take [`State<T>`](crate::State). There is one for each type.
    pub fn state<T: Clone + Send + Sync + 'static>(mut self, value: T) -> Self {
        self.state.insert(value);
        self
    }

    /// Wraps every handler in a Tower layer, outside the layers of its subscription.
    pub fn layer(mut self, layer: impl HandlerLayer) -> Self {
        self.layers.push(Arc::new(layer));
        self
    }

    /// [`Subscription::tenant_weights`], for each subscription that has none of its own.
    pub fn tenant_weights(
        mut self,
        weight: impl Fn(&TenantId) -> u32 + Send + Sync + 'static,
    ) -> Self {
        self.tenant_hooks.weight = Some(Arc::new(weight));
        self
    }

    /// [`Subscription::tenant_scope`], for each subscription that has none of its own.
    pub fn tenant_scope(
        mut self,
        scope: impl Fn(&TenantId) -> TenantScope + Send + Sync + 'static,
    ) -> Self {
        self.tenant_hooks.scope = Some(Arc::new(scope));
        self
    }

    /// Leaves out rates and breakers, which go by a clock that a test cannot move.
    #[doc(hidden)]
    pub fn without_pacing(mut self) -> Self {
        self.keeps_pace = false;
        self
    }

    /// Calls `hook` once every loop is running. Like all hooks but those of
    /// [`on_async`](Self::on_async), it must not block.
    pub fn on_started(mut self, hook: impl Fn() + Send + Sync + 'static) -> Self {
        self.hooks.started.push(Box::new(move |()| hook()));
        self
    }

    /// Calls `hook` once every loop has stopped.
    pub fn on_stopped(mut self, hook: impl Fn() + Send + Sync + 'static) -> Self {
        self.hooks.stopped.push(Box::new(move |()| hook()));
        self
    }

    /// Calls `hook` each time a relay has removed rows from its outbox.
    pub fn on_batch_done(mut self, hook: impl Fn(&BatchReport) + Send + Sync + 'static) -> Self {
        self.hooks.batch_done.push(Box::new(hook));
        self
    }

    /// Calls `hook` each time a handler has succeeded with a message or a batch, after the commit.
    pub fn on_handled(mut self, hook: impl Fn(&HandledBatch) + Send + Sync + 'static) -> Self {
        self.hooks.handled.push(Box::new(hook));
        self
    }

    /// Calls `hook` for each failure on this node after which a message waits or is dead.
    pub fn on_failure(mut self, hook: impl Fn(&FailureReport) + Send + Sync + 'static) -> Self {
        self.hooks.failure.push(Box::new(hook));
        self
    }

    /// Calls an async `hook` for each [`Report`] of the type that it takes, one at a time.
    ///
    /// The service does not wait for it, except at shutdown, for one more `shutdown_deadline`. A hook
    /// that is 1,024 reports behind misses the next ones, with a warning.
    ///
    /// ```
    /// # use ferrybox_core as ferrybox;
    /// use ferrybox::{DeadLetter, ServiceBuilder};
    ///
    /// fn with_alerts(service: ServiceBuilder) -> ServiceBuilder {
    ///     service.on_async(async |letter: DeadLetter| page(letter.reason()).await)
    /// }
    ///
    /// async fn page(_text: &str) {}
    /// ```
    pub fn on_async<T: Report, Fut: Future<Output = ()> + Send>(
        mut self,
        hook: impl FnOnce(T) -> Fut + Clone + Send + Sync + 'static,
    ) -> Self {
        self.workers.push(self.hooks.add_async(hook));
        self
    }

    /// Calls `hook` for each dead letter that a subscription or a relay makes on this node.
    pub fn on_dead_letter(mut self, hook: impl Fn(&DeadLetter) + Send + Sync + 'static) -> Self {
        self.hooks.dead_letter.push(Box::new(hook));
        self
    }

    /// Calls `hook` with the error that stops the service.
    pub fn on_fatal_error(mut self, hook: impl Fn(&Error) + Send + Sync + 'static) -> Self {
        self.hooks.fatal_error.push(Box::new(hook));
        self
    }

    /// The subscriptions so far.
    pub fn subscriptions(&self) -> &[Subscription] {
        &self.subscriptions
    }

    /// Starts the service, runs it until `signal` completes or a fatal error comes, and shuts down.
    pub async fn run_until(self, signal: impl Future) -> Result<(), Error> {
        self.start()?.run_until(signal).await
    }

    /// Starts the service, and runs it [beside a task](Service::run_beside).
    pub async fn run_beside<T, E: Into<BoxError>>(
        self,
        task: impl IntoFuture<Output = Result<T, E>>,
    ) -> Result<(), BoxError> {
        self.start()?.run_beside(task).await
    }

    /// Checks the wiring and starts the loops, without waiting for the database or the broker.
    pub fn start(mut self) -> Result<Service, Error> {
        limits::check_name("service", &self.name)?;
        self.settings.check()?;
        if tokio::runtime::Handle::try_current().is_err() {
            return Err(self.mistake("it must be started inside a Tokio runtime".to_owned()));
        }
        let bus = Bus::new(&self.name, self.transport.clone());
        if self.state.get::<Bus>().is_none() {
            // The handler gets an error to act on before its own time is up.
            self.state.insert(match self.transport.capabilities().in_process {
                true => bus.clone(),
                false => bus.clone().timeout(self.settings.handlers.timeout * 2 / 3),
            });
        }
        let first_outbox = self.outboxes.first();
        first_outbox.inspect(|outbox| outbox.provide(&mut self.state));
        let publisher = first_outbox.map_or_else(|| Publisher::new(&self.name), |o| o.publisher());
        let schedules = self.check_schedules(&publisher)?;
        let (wired, inbox_has_outbox) = (self.wire_subscriptions()?, self.inbox_has_outbox());

        crate::panics::watch();
        let observer = Observer::new(self.hooks, self.transport.capabilities().system);
        let supervisor = Supervisor::new(observer.clone(), self.settings.give_up_after);
        let (subscriptions, deliveries): (Vec<_>, Vec<_>) = wired
            .iter()
            .map(|wired| {
                let (sink, deliveries) = Sink::new(wired.spec.prefetch);
                let running = RunningSubscription {
                    spec: wired.spec.clone(),
                    handles: wired.handles.clone(),
                    sensitive_types: wired.sensitive_types(),
                    concurrency: wired.settings.concurrency,
                    is_saga: wired.is_saga,
                    lacks_isolation: wired.lacks_isolation(),
                    signals: Arc::new(Signals::new(sink)),
                };
                (running, deliveries)
            })
            .unzip();
        let wiring = Wiring {
            service: self.name,
            settings: Arc::new(self.settings),
            transport: self.transport,
            supervisor,
            observer,
            subscriptions: subscriptions.into(),
            schedules: schedules.into(),
            inbox_database: self.inbox.as_ref().map(|inbox| inbox.database_id()),
            outbox_databases: self.outboxes.iter().map(|outbox| outbox.database_id()).collect(),
        };
        let node = Arc::new(Node {
            transport: wiring.transport.clone(),
            inbox: self.inbox.map(|inbox| inbox.start(&wiring)),
            bus: bus.clone(),
            publisher,
            inbox_has_outbox,
            observer: wiring.observer.clone(),
            suspects: Default::default(),
            work: Default::default(),
            scheduled_slots: wiring.settings.handlers.scheduled_concurrency.map(Semaphore::new),
        });
        for ((wired, deliveries), running) in
            wired.into_iter().zip(deliveries).zip(&*wiring.subscriptions)
        {
            let surroundings = Surroundings {
                subscription: wired.spec.name.clone(),
                shutdown: wiring.supervisor.shutdown_token().clone(),
                state: self.state.clone(),
                publisher: node.publisher.clone(),
            };
            let ends = (running.signals.clone(), deliveries);
            Consumer::start(wired, node.clone(), surroundings, ends, &wiring.supervisor);
        }
        for (position, outbox) in self.outboxes.iter().enumerate() {
            outbox.start(&wiring, position);
        }
        let subscriptions: Vec<_> = wiring.subscriptions.iter().map(|one| &one.spec.name).collect();
        let (transport, relays) = (wiring.transport.capabilities().system, self.outboxes.len());
        tracing::info!(service = wiring.service, transport, relays, ?subscriptions, "starting");
        if relays == 0 && subscriptions.is_empty() {
            tracing::warn!(
                service = wiring.service,
                "this service relays and handles nothing; to send what you publish, give it `.outbox(..)`"
            );
        }
        Ok(Service::new(wiring, bus, self.workers))
    }

    fn mistake(&self, reason: String) -> Error {
        Error::new(ErrorKind::Setup, format!("start the service {:?}", self.name), reason)
    }

    fn shares_inbox_database(&self, outbox: &dyn OutboxStore) -> bool {
        self.inbox.as_ref().is_some_and(|inbox| inbox.database_id() == outbox.database_id())
    }

    fn inbox_has_outbox(&self) -> bool {
        self.outboxes.iter().any(|one| self.shares_inbox_database(&**one))
    }

    fn wire_subscriptions(&mut self) -> Result<Vec<Wired>, Error> {
        let subscriptions = std::mem::take(&mut self.subscriptions);
        let offer = Offer {
            settings: &self.settings,
            transport: &*self.transport,
            connection: self.inbox.as_ref().map(|inbox| inbox.connection_type()),
            inbox_has_outbox: self.inbox_has_outbox(),
            state: &self.state,
            layers: &self.layers,
            tenant_hooks: &self.tenant_hooks,
            keeps_pace: self.keeps_pace,
        };
        let wire = |subscription| Wired::new(subscription, &offer);
        let wired = subscriptions.into_iter().map(wire).collect::<Result<Vec<_>, _>>()?;
        let (mut names, mut receivers) = (HashMap::new(), HashMap::new());
        for Wired { spec, .. } in &wired {
            if names.insert(&spec.name, ()).is_some() {
                return Err(self.mistake(format!("two subscriptions are named {:?}", spec.name)));
            }
            for command in &spec.commands {
                if let Some(other) = receivers.insert(command, &spec.name) {
                    let reason =
                        format!("{other:?} and {:?} both handle command.{command}", spec.name);
                    return Err(self.mistake(reason));
                }
            }
        }
        Ok(wired)
    }

    fn check_schedules(&self, publisher: &Publisher) -> Result<Vec<CheckedSchedule>, Error> {
        let of_subscriptions = self.subscriptions.iter().flat_map(|one| &one.schedules);
        let mut checked: Vec<CheckedSchedule> = Vec::new();
        for schedule in self.schedules.iter().chain(of_subscriptions) {
            let mistake =
                |reason| self.mistake(format!("the schedule {:?} {reason}", schedule.name()));
            let outbox = self.outboxes.first().ok_or_else(|| mistake("needs `.outbox(..)`"))?;
            if checked.iter().any(|other| other.name == schedule.name()) {
                return Err(mistake("is declared twice"));
            }
            if let Some(target) = &schedule.deliver_to {
                if !self.subscriptions.iter().any(|one| one.name == *target) {
                    return Err(mistake(&format!("goes to {target:?}, which is not subscribed")));
                }
                if !self.shares_inbox_database(&**outbox) {
                    return Err(mistake("needs an inbox on the outbox's `Database`"));
                }
            }
            checked.push(schedule.check(publisher)?);
        }
        Ok(checked)
    }
}

opaque_debug!(ServiceBuilder);
