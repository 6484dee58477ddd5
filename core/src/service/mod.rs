mod builder;
mod warnings;

use std::sync::Arc;

pub use builder::ServiceBuilder;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::running::RunningSubscription;
use crate::store::Wiring;
use crate::supervision::{Health, LoopHealth, LoopState, SubscriptionHealth, Worker};
use crate::transport::Transport;
use crate::{BoxError, Bus, Error, ErrorKind};

/// The running relays, subscriptions and other background loops of one node.
///
/// Dropping it ends them at once, as a crash would. Nothing is lost, but other nodes have to wait
/// for its leases to run out, so prefer [`shutdown`](Self::shutdown).
///
/// ```
/// # use ferrybox_core as ferrybox;
/// use ferrybox::{Error, Service, Subscription, Transport};
///
/// async fn run(transport: impl Transport, billing: Subscription) -> Result<(), Error> {
///     let service = Service::builder("shop", transport).subscription(billing).start()?;
///     service.ready().await?;
///     println!("{}", service.health());
///     service.shutdown().await
/// }
/// ```
#[must_use = "a service stops when it is dropped"]
pub struct Service {
    wiring: Wiring,
    bus: Bus,
    started: CancellationToken,
    stopped: CancellationToken,
}

impl Service {
    /// Begins a service. Its name is the source of what it publishes directly.
    pub fn builder(name: &str, transport: impl Transport) -> ServiceBuilder {
        ServiceBuilder::new(name, Arc::new(transport))
    }

    fn new(wiring: Wiring, bus: Bus, workers: Vec<Worker>) -> Self {
        let service =
            Self { wiring, bus, started: Default::default(), stopped: Default::default() };
        let Wiring { supervisor, observer, settings, subscriptions, .. } = service.wiring.clone();
        let (started, stopped) = (service.started.clone(), service.stopped.clone());
        observer.metrics().observe_lag(&subscriptions);
        warnings::spawn(&service.wiring, started.clone());
        tokio::spawn(async move {
            let _stopped = stopped.drop_guard();
            let loops_ended = CancellationToken::new();
            let hooks: JoinSet<()> =
                workers.into_iter().map(|run| run(loops_ended.clone())).collect();
            let (shutdown, mut health) = (supervisor.shutdown_token(), supervisor.health());
            let running =
                |loops: &Vec<LoopHealth>| loops.iter().all(|l| l.state == LoopState::Running);
            if shutdown.run_until_cancelled(health.wait_for(running)).await.is_some() {
                observer.started();
                started.cancel();
            }
            shutdown.cancelled().await;
            supervisor.stop(settings.shutdown_deadline).await;
            loops_ended.cancel();
            if tokio::time::timeout(settings.shutdown_deadline, hooks.join_all()).await.is_err() {
                tracing::warn!("an async hook did not finish by the deadline");
            }
            observer.stopped();
        });
        service
    }

    /// Waits until every loop has reached its database or broker, so that every subscription
    /// exists. It fails if the service stops first.
    pub async fn ready(&self) -> Result<(), Error> {
        tokio::select! {
            biased;
            () = self.wiring.supervisor.shutdown_token().cancelled() => {}
            () = self.started.cancelled() => return Ok(()),
        }
        self.result()?;
        Err(Error::new(ErrorKind::Setup, "wait for the service", "it has stopped"))
    }

    /// The state of each loop and subscription.
    pub fn health(&self) -> Health {
        self.monitor().health()
    }

    /// A handle for reading the health from elsewhere, such as a web route.
    pub fn monitor(&self) -> Monitor {
        Monitor(self.wiring.clone())
    }

    /// A bus that sends straight to this service's transport.
    pub fn bus(&self) -> Bus {
        self.bus.clone()
    }

    /// Runs until `signal` completes or a fatal error comes, then shuts down. The signal's output is
    /// dropped; for something that can fail, use [`run_beside`](Self::run_beside).
    pub async fn run_until(self, signal: impl Future) -> Result<(), Error> {
        self.wiring.supervisor.shutdown_token().run_until_cancelled(signal).await;
        self.shutdown().await
    }

    /// Runs beside `task`, such as a web server, until either ends. It then shuts down, and returns
    /// the task's error, or else its own.
    pub async fn run_beside<T, E: Into<BoxError>>(
        self,
        task: impl IntoFuture<Output = Result<T, E>>,
    ) -> Result<(), BoxError> {
        let stopping = self.wiring.supervisor.shutdown_token();
        let ended = stopping.run_until_cancelled(task.into_future()).await;
        let failure = ended.and_then(Result::err).map(E::into);
        let stopped = self.shutdown().await;
        failure.map_or(stopped.map_err(Error::into), Err)
    }

    /// Starts no more handlers, drains the work in flight until the deadline in the settings, and
    /// gives up this node's leases. Returns the fatal error, if there was one.
    pub async fn shutdown(self) -> Result<(), Error> {
        self.wiring.supervisor.shutdown_token().cancel();
        self.stopped.cancelled().await;
        self.result()
    }

    fn result(&self) -> Result<(), Error> {
        self.wiring.supervisor.fatal_error().map_or(Ok(()), Err)
    }

    /// Drops it, on purpose and so with no warning.
    #[doc(hidden)]
    pub fn abandon(self) {
        self.wiring.supervisor.shutdown_token().cancel();
    }

    #[doc(hidden)]
    pub fn wiring(&self) -> &Wiring {
        &self.wiring
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        if !self.wiring.supervisor.shutdown_token().is_cancelled() {
            let service = &self.wiring.service;
            tracing::warn!(
                service,
                "the service was dropped, and stops; keep it, and call `shutdown`"
            );
        }
        self.wiring.supervisor.abort();
    }
}

/// Reads a service's health. It can be cloned, and does not keep the service running.
#[derive(Clone)]
pub struct Monitor(Wiring);

impl Monitor {
    /// The state of each loop and subscription.
    pub fn health(&self) -> Health {
        let load =
            |RunningSubscription { spec, signals, .. }: &RunningSubscription| SubscriptionHealth {
                name: spec.name.clone(),
                running: signals.running(),
                lag: signals.lag(),
                breaker_is_open: signals.open_breakers().0,
                open_tenant_breakers: signals.open_breakers().1,
            };
        Health {
            loops: self.0.supervisor.health().borrow().clone(),
            subscriptions: self.0.subscriptions.iter().map(load).collect(),
        }
    }
}

opaque_debug!(Service, Monitor);
