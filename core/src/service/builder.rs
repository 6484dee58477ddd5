use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::Semaphore;

use super::Service;
use crate::consumer::{Consumer, Node, Offer, Wired};
use crate::handler::Surroundings;
use crate::publisher::Publisher;
use crate::running::{RunningSubscription, Signals};
use crate::schedule::CheckedSchedule;
use crate::store::{InboxStore, OutboxStore, Wiring};
use crate::supervision::{BatchReport, Hooks, Observer, Supervisor};
use crate::transport::{DeadLetter, Sink, Transport};
use crate::type_map::TypeMap;
use crate::{
    Bus, Error, ErrorKind, HandlerLayer, IntoHandler, Schedule, Settings, Subscription, limits,
};

/// Puts a [`Service`] together.
#[must_use]
pub struct ServiceBuilder {
    name: String,
    transport: Arc<dyn Transport>,
    settings: Settings,
    outboxes: Vec<Box<dyn OutboxStore>>,
    inbox: Option<Box<dyn InboxStore>>,
    subscriptions: Vec<Subscription>,
    schedules: Vec<Schedule>,
    layers: Vec<Arc<dyn HandlerLayer>>,
    state: TypeMap,
    hooks: Hooks,
}

impl ServiceBuilder {
    pub(super) fn new(name: &str, transport: Arc<dyn Transport>) -> Self {
        Self {
            name: name.to_owned(),
            transport,
            settings: Settings::default(),
            outboxes: Vec::new(),
            inbox: None,
            subscriptions: Vec::new(),
            schedules: Vec::new(),
            layers: Vec::new(),
            state: TypeMap::default(),
            hooks: Hooks::default(),
        }
    }

    /// Replaces the default settings.
    pub fn settings(mut self, settings: Settings) -> Self {
        self.settings = settings;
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

    /// Calls `hook` once every loop is running. Like all hooks, it must not block.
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
        let wired = self.wire_subscriptions()?;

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
        };
        let node = Arc::new(Node {
            transport: wiring.transport.clone(),
            inbox: self.inbox.map(|inbox| inbox.start(&wiring)),
            bus: bus.clone(),
            publisher,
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
        Ok(Service::new(wiring, bus))
    }

    fn mistake(&self, reason: String) -> Error {
        Error::new(ErrorKind::Setup, format!("start the service {:?}", self.name), reason)
    }

    fn shares_inbox_database(&self, outbox: &dyn OutboxStore) -> bool {
        self.inbox.as_ref().is_some_and(|inbox| inbox.database_id() == outbox.database_id())
    }

    fn wire_subscriptions(&mut self) -> Result<Vec<Wired>, Error> {
        let subscriptions = std::mem::take(&mut self.subscriptions);
        let offer = Offer {
            settings: &self.settings,
            capabilities: self.transport.capabilities(),
            connection: self.inbox.as_ref().map(|inbox| inbox.connection_type()),
            inbox_has_outbox: self.outboxes.iter().any(|one| self.shares_inbox_database(&**one)),
            state: &self.state,
            layers: &self.layers,
        };
        let wire = |subscription| Wired::new(subscription, &offer);
        let wired = subscriptions.into_iter().map(wire).collect::<Result<Vec<_>, _>>()?;
        let (mut names, mut groups) = (HashMap::new(), HashMap::new());
        for Wired { spec, .. } in &wired {
            if names.insert(&spec.name, ()).is_some() {
                return Err(self.mistake(format!("two subscriptions are named {:?}", spec.name)));
            }
            if let Some(other) = groups.insert(&spec.group, &spec.name) {
                let reason = format!("{other:?} and {:?} both handle {}", spec.name, spec.group);
                return Err(self.mistake(reason));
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
