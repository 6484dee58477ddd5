//! Runs one subscription: takes deliveries from a transport, keeps their order, and calls handlers.
//!
//! [`Dispatcher`] decides what runs when, and owns every unsettled delivery. Jobs do the I/O.

mod answers;
mod attempt;
mod call;
mod checks;
mod commit_size;
mod conclusion;
mod cost;
mod dispatcher;
mod fate;
mod finished;
mod gates;
mod jobs;
mod lines;
mod passage;
mod permits;
mod plan;
mod shares;
mod turn;
mod versions;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

pub(crate) use checks::Offer;
use commit_size::CommitSize;
use cost::Cost;
use dispatcher::Dispatcher;
use fate::Excuses;
use finished::Finished;
use gates::Gates;
use parking_lot::Mutex;
use permits::Permits;
pub(crate) use plan::Wired;
use tokio::sync::Semaphore;

use crate::handler::Surroundings;
use crate::publisher::Publisher;
use crate::running::Signals;
use crate::store::InboxSession;
use crate::supervision::{LoopHandle, Observer, Stage, Supervisor};
use crate::transport::{Deliveries, Sink, Transport};
use crate::{Bus, Error, ErrorKind};

/// How long a transport gets to pass on the last acknowledgements.
const CLOSING_TIME: Duration = Duration::from_secs(3);

/// What all the subscriptions of one service share.
pub(crate) struct Node {
    pub(crate) transport: Arc<dyn Transport>,
    pub(crate) inbox: Option<Arc<dyn InboxSession>>,
    pub(crate) bus: Bus,
    /// Prepares replies.
    pub(crate) publisher: Publisher,
    /// Whether what the inbox writes to its outbox is relayed.
    pub(crate) inbox_has_outbox: bool,
    pub(crate) observer: Observer,
    /// Lets one suspect run at a time, so that a crash can be blamed on it.
    pub(crate) suspects: tokio::sync::Mutex<()>,
    pub(crate) scheduled_slots: Option<Semaphore>,
    pub(crate) work: Work,
}

/// What is in flight on one node. At shutdown a subscription goes on for as long as another's
/// handler may need it.
#[derive(Default)]
pub(crate) struct Work {
    /// Each job holds a reference.
    jobs: Arc<()>,
    /// So does each that began before the shutdown.
    earlier_jobs: Arc<()>,
    /// Calls that wait for another handler.
    awaiting: Arc<AtomicUsize>,
}

/// One subscription on one node.
pub(crate) struct Consumer {
    wired: Arc<Wired>,
    node: Arc<Node>,
    surroundings: Arc<Surroundings>,
    signals: Arc<Signals>,
    finished: Mutex<Finished>,
    excuses: Mutex<Excuses>,
    commit_size: Mutex<CommitSize>,
    cost: Mutex<Cost>,
    gates: Arc<Gates>,
    /// `None` with no limit, or no inbox.
    permits: Option<Arc<Permits>>,
    /// Whether a tenant waits for its turn, so that no job should go on to another call.
    is_contended: AtomicBool,
}

impl Consumer {
    pub(crate) fn start(
        wired: Wired,
        node: Arc<Node>,
        surroundings: Surroundings,
        (signals, deliveries): (Arc<Signals>, Deliveries),
        supervisor: &Supervisor,
    ) {
        let name = wired.spec.name.clone();
        let (surroundings, (finished, excuses)) = (Arc::new(surroundings), Default::default());
        let commit_size =
            Mutex::new(CommitSize::new(wired.settings.batch, wired.settings.slow_key_after));
        let gates = Arc::new(Gates::new(&wired, signals.clone()));
        let permits =
            node.inbox.clone().zip(Permits::new(&name, &wired.settings)).map(|(inbox, permits)| {
                let serve = |handle| permits.clone().serve(inbox, handle);
                supervisor.spawn_once(format!("limit/{name}"), Stage::Senders, serve);
                permits
            });
        let consumer = Arc::new(Self {
            wired: Arc::new(wired),
            node,
            surroundings,
            signals,
            finished,
            excuses,
            commit_size,
            cost: Mutex::default(),
            gates,
            permits,
            is_contended: false.into(),
        });

        let receiver = consumer.clone();
        supervisor.spawn(format!("receive/{name}"), Stage::Consumers, move |handle| {
            receiver.clone().receive(handle)
        });
        supervisor.spawn_once(format!("handle/{name}"), Stage::Consumers, move |handle| {
            Dispatcher::new(consumer, deliveries, handle).run()
        });
    }

    async fn receive(self: Arc<Self>, handle: LoopHandle) -> Result<(), Error> {
        let sink: &Sink = self.signals.sink();
        let mut consuming = self.node.transport.consume(&self.wired.spec, sink.clone());
        let ended = loop {
            tokio::select! {
                biased;
                ended = &mut consuming => break ended,
                () = sink.became_ready() => {
                    handle.up();
                    self.signals.mark_subscribed();
                }
                () = sink.closed() => {
                    let _ = tokio::time::timeout(CLOSING_TIME, consuming).await;
                    return Ok(());
                }
            }
        };
        sink.forget_lag();
        ended.inspect_err(|error| self.signals.mark_cut_off(error))?;
        if handle.is_stopping() {
            return Ok(());
        }
        let attempted = format!("receive for {}", self.name());
        Err(Error::new(ErrorKind::Unavailable, attempted, "the transport stopped"))
    }

    fn name(&self) -> &str {
        &self.wired.spec.name
    }
}
