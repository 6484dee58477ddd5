//! Moves committed outbox rows to a transport.
//!
//! Relays share out the [`lanes`]. For its lanes, each runs a [`pump`], which keeps a [`window`] of
//! rows in memory: the [`scanner`] fills it, [`flights`] and [`runs`] send from it, and [`removal`]
//! empties it.

mod flights;
mod handover;
mod holds;
mod horizon;
mod lanes;
mod marks;
mod pump;
mod removal;
mod runs;
mod scanner;
mod spent;
mod stand_in;
mod stride;
mod waker;
mod window;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use ferrybox_core::internal::{LoopHandle, Observer, Stage, Supervisor, Wiring};
use ferrybox_core::transport::SubscriptionSpec;
use ferrybox_core::{BatchReport, Error, ErrorKind, Settings, Transport};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::{Lease, Role, retention};
use futures_util::future::join_all;
use lanes::Lanes;
use pump::Pump;
use tokio::sync::Notify;
use waker::Waker;

use crate::Outbox;

/// How long a broker may take to say whether it is there.
const CHECK_TIME: Duration = Duration::from_secs(15);
/// How long sending waits for the service's own subscriptions to exist on a broker.
const SUBSCRIBING_TIME: Duration = Duration::from_secs(30);

/// How long a lock may keep a step waiting before health says so.
const CONTENTION_TIME: Duration = Duration::from_secs(30);

/// What the parts of one relay share.
struct Relay {
    database: Database,
    transport: Arc<dyn Transport>,
    settings: Arc<Settings>,
    observer: Observer,
    lease: Lease,
    published: Arc<Notify>,
    /// Whether the latest removal failed. It outlives a restart, so that health stays down.
    cannot_remove: AtomicBool,
    /// For each kind of message, whether any service wants its history.
    keeps_history: parking_lot::Mutex<[bool; 3]>,
}

pub(crate) fn spawn(outbox: &Outbox, wiring: &Wiring, name: String) {
    let Wiring { service, settings, subscriptions, .. } = wiring;
    let database = outbox.database.clone();
    let relay = Arc::new(Relay {
        lease: Lease::new(
            database.clone(),
            Role::Relay,
            service,
            subscriptions.clone(),
            settings.lease,
        ),
        database,
        transport: wiring.transport.clone(),
        settings: settings.clone(),
        observer: wiring.observer.clone(),
        published: outbox.published.clone(),
        cannot_remove: AtomicBool::default(),
        keeps_history: Default::default(),
    });
    let wired = wiring.clone();
    wiring
        .supervisor
        .spawn(name, Stage::Senders, move |handle| relay.clone().run(wired.clone(), handle));
}

pub(crate) async fn run_once(
    outbox: &Outbox,
    transport: Arc<dyn Transport>,
    settings: &Settings,
) -> Result<BatchReport, Error> {
    let database = outbox.database.clone();
    let observer = Observer::without_hooks(transport.capabilities().system);
    let handle =
        Supervisor::new(observer.clone(), None).register("outbox/pass".to_owned(), Stage::Senders);
    let relay = Arc::new(Relay {
        lease: Lease::new(database.clone(), Role::RelayPass, "pass", Arc::new([]), settings.lease),
        database,
        transport,
        settings: Arc::new(settings.clone()),
        observer,
        published: outbox.published.clone(),
        cannot_remove: AtomicBool::default(),
        keeps_history: Default::default(),
    });
    relay.database.check_schema().await?;
    while crate::scheduler::step(&relay.database, relay.observer.metrics()).await?.is_zero() {}
    relay.check_transport().await?;

    // The lanes of a pass that crashed come free only once its lease has been seen to stay expired.
    let mut renewals = relay.lease.watch();
    relay.lease.renew().await?;
    let pass = async {
        let _ = renewals
            .wait_for(|state| state.nodes.iter().all(|node| node.gone || node.remaining >= 0))
            .await;
        let lanes = Lanes::take_free(&relay).await?;
        Pump::new(relay.clone(), &lanes, handle).await?.run_once().await
    };
    let report = tokio::select! {
        biased;
        report = pass => report,
        fatal = relay.lease.keep(None) => Err(fatal),
    };
    relay.leave().await;
    report
}

impl Relay {
    async fn run(self: Arc<Self>, wiring: Wiring, handle: LoopHandle) -> Result<(), Error> {
        let prepared = tokio::select! {
            prepared = self.prepare(&wiring) => prepared,
            () = handle.stopping() => Ok(()),
        };
        let ended = match prepared {
            Ok(()) if !handle.is_stopping() => tokio::select! {
                ended = self.serve(&handle) => ended,
                fatal = self.lease.keep(None) => Err(fatal),
                outage = self.watch_transport() => Err(outage),
                failed = stand_in::run(&self, &wiring) => failed,
            },
            ended => ended,
        };
        if !ended.as_ref().is_err_and(Error::is_transient) || handle.is_stopping() {
            self.leave().await;
        }
        ended
    }

    async fn prepare(&self, wiring: &Wiring) -> Result<(), Error> {
        self.database.check_schema().await?;
        if let Err(outage) = self.check_transport().await {
            // Another relay may well reach the broker.
            self.leave().await;
            return Err(outage);
        }
        let subscribed = join_all(wiring.subscriptions.iter().map(|one| one.signals.subscribed()));
        let _ = tokio::time::timeout(SUBSCRIBING_TIME, subscribed).await;
        if self.transport.capabilities().in_process {
            handover::register(self, wiring).await?;
        }
        // The other relays look for this when they give up lanes to this one.
        retention::Cleaner::of_outbox(&self.database, &wiring.service, &self.settings)
            .state()
            .await?;
        self.lease.renew().await.map(drop)
    }

    async fn serve(self: &Arc<Self>, handle: &LoopHandle) -> Result<(), Error> {
        while !handle.is_stopping() {
            let lanes = Lanes::take_share(self).await?;
            let until = async {
                tokio::select! {
                    changed = lanes.changed(self) => changed,
                    () = handle.stopping() => Ok(()),
                }
            };
            if lanes.owned.is_empty() {
                handle.up();
                until.await?;
            } else {
                let waker = Waker::new(self, lanes.owned.clone()).await;
                Pump::new(self.clone(), &lanes, handle.clone()).await?.run(waker, until).await?;
            }
        }
        Ok(())
    }

    /// In memory, the subscriptions that have a queue in this process.
    fn reaches(&self) -> Vec<SubscriptionSpec> {
        self.transport.local_queues().map(|queues| queues.subscriptions()).unwrap_or_default()
    }

    async fn read_history(&self) -> Result<(), Error> {
        let kept = past_contention(|| retention::history(&self.database, &self.settings.retention))
            .await?;
        *self.keeps_history.lock() = kept;
        Ok(())
    }

    async fn check_transport(&self) -> Result<(), Error> {
        ferrybox_core::transport::within(CHECK_TIME, "reach the broker", self.transport.check())
            .await
    }

    /// Keeps health truthful while there is nothing to send.
    async fn watch_transport(&self) -> Error {
        loop {
            tokio::time::sleep(self.settings.poll.max(Duration::from_secs(1))).await;
            if let Err(outage) = self.check_transport().await {
                return outage;
            }
        }
    }

    async fn leave(&self) {
        if self.lease.watch().borrow().valid_until.is_some()
            && let Err(error) = self.lease.leave().await
        {
            tracing::warn!(%error, "other relays will wait for this one's lease to run out");
        }
    }
}

/// Repeats a step that only had to wait for a lock, which is no reason to drop the window.
async fn past_contention<T, F: Future<Output = Result<T, Error>>>(
    step: impl Fn() -> F,
) -> Result<T, Error> {
    let started = Instant::now();
    loop {
        match step().await {
            Err(error)
                if error.kind() == ErrorKind::Contention && started.elapsed() < CONTENTION_TIME =>
            {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            result => return result,
        }
    }
}
