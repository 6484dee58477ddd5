//! One renewed row for each running node. Lanes and claims name their node, and hold as long as
//! that row is there and not marked gone. A node that lost its row never comes back under the same
//! id, which fences off whatever it still tries.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ferrybox_core::internal::{LoopHandle, RunningSubscription};
use ferrybox_core::{Error, ErrorKind};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;
use uuid::Uuid;

use crate::Database;
use crate::clock::{micros, wait_of};
use crate::session::Session;
use crate::sql::nodes::{self, Load, Node, Renewal, Role};

/// How many of our own renewals in a row must see another lease expired before it is ended. Each
/// shows that the database was writable, so its holder could have renewed it.
const SIGHTINGS: u32 = 3;

/// How many of a subscription's running messages a node names.
const CALLS_LISTED: usize = 32;

/// What the latest renewal found.
#[derive(Clone, Debug)]
pub struct LeaseState {
    /// This node's id. It changes if the lease was lost.
    pub node: Uuid,
    /// Until when no other node can have ended the lease.
    pub valid_until: Option<Instant>,
    /// Every node, this one included.
    pub nodes: Arc<[Node]>,
}

/// This node's row.
pub struct Lease {
    database: Database,
    role: Role,
    service: String,
    place: String,
    subscriptions: Arc<[RunningSubscription]>,
    length: Duration,
    state: watch::Sender<LeaseState>,
    /// For each expired lease, how often and when last it was counted.
    sightings: Mutex<HashMap<Uuid, (u32, Instant)>>,
}

impl Lease {
    /// A lease that begins with its first renewal.
    pub fn new(
        database: Database,
        role: Role,
        service: &str,
        subscriptions: Arc<[RunningSubscription]>,
        length: Duration,
    ) -> Self {
        let state = LeaseState { node: Uuid::now_v7(), valid_until: None, nodes: Arc::new([]) };
        let (service, state) = (service.to_owned(), watch::Sender::new(state));
        let host = whoami::hostname().unwrap_or_default();
        let (place, sightings) = (format!("{host}, pid {}", std::process::id()), Mutex::default());
        Self { database, role, service, place, subscriptions, length, state, sightings }
    }

    /// This node's present id.
    pub fn node(&self) -> Uuid {
        self.state.borrow().node
    }

    /// Changes with each renewal.
    pub fn watch(&self) -> watch::Receiver<LeaseState> {
        self.state.subscribe()
    }

    /// Renews for ever. It returns only with an error that no retry can mend.
    pub async fn keep(&self, handle: Option<&LoopHandle>) -> Error {
        loop {
            let wait = match self.renew().await {
                Ok(wait) => {
                    handle.inspect(|handle| handle.up());
                    wait
                }
                Err(error) if !error.is_transient() => return error,
                Err(error) => {
                    if let Some(handle) = handle.filter(|_| error.kind() != ErrorKind::Contention) {
                        handle.down(&error);
                    }
                    self.length / 10
                }
            };
            tokio::time::sleep(wait).await;
        }
    }

    /// Renews once, ends the leases of dead nodes, and says when to renew again.
    pub async fn renew(&self) -> Result<Duration, Error> {
        let asked = Instant::now();
        let mut session = self.database.lease_session().await?;
        session.set_deadline((self.length / 2).max(Duration::from_secs(6)));
        let started = Instant::now();
        let mut node = self.node();
        while !self.write(&mut session, node).await? {
            tracing::warn!(%node, "this node's lease was lost; it goes on under a new id");
            node = Uuid::now_v7();
            self.state.send_modify(|state| (state.node, state.valid_until) = (node, None));
        }
        let mut nodes: Vec<Node> = session.query(nodes::select_all(&self.database)).await?;

        let dead = self.watch_for_dead(&nodes, asked.elapsed() < self.length / 3);
        for node in nodes.iter_mut().filter(|node| dead.contains(&node.id)) {
            node.gone |= nodes::end(&self.database, &mut session, node.id).await?;
        }
        let next_expiry =
            nodes.iter().filter(|node| !node.gone).map(|node| wait_of(node.remaining)).min();
        let valid_until = Some(started + self.length);
        self.state.send_replace(LeaseState { node, valid_until, nodes: nodes.into() });
        Ok(next_expiry.unwrap_or(self.length).clamp(self.length / 10, self.length / 3))
    }

    async fn write(&self, session: &mut Session, node: Uuid) -> Result<bool, Error> {
        let load = |one: &RunningSubscription| {
            // A brief call would have ended long before the next renewal could say so.
            let mut calls = one.signals.longest_calls(CALLS_LISTED);
            calls.retain(|call| jiff::Timestamp::now().duration_since(call.since).as_secs() >= 1);
            let load = Load {
                concurrency: one.concurrency,
                running: one.signals.running(),
                lag: one.signals.lag(),
                handles: one.handles.clone(),
                calls,
                place: Some(self.place.clone()),
                open_breakers: one.signals.open_breakers(),
                cut_off_by: one.signals.cut_off_by(),
            };
            (one.spec.name.clone(), load)
        };
        let renewal = Renewal {
            node,
            role: self.role,
            service: &self.service,
            subscriptions: self.subscriptions.iter().map(load).collect(),
            length: micros(self.length),
            is_first: self.state.borrow().valid_until.is_none(),
        };
        nodes::renew(&self.database, session, renewal).await
    }

    /// A renewal that had to wait shows a busy database, which may have kept the others out too.
    fn watch_for_dead(&self, nodes: &[Node], was_prompt: bool) -> Vec<Uuid> {
        let mut sightings = self.sightings.lock();
        let expired = nodes.iter().filter(|node| was_prompt && node.remaining < 0 && !node.gone);
        let count = |node: &Node| match sightings.get(&node.id) {
            Some(&(count, at)) if at.elapsed() < self.length / 12 => (node.id, (count, at)),
            known => (node.id, (known.map_or(1, |(count, _)| count + 1), Instant::now())),
        };
        *sightings = expired.map(count).collect();
        sightings.iter().filter(|(_, (count, _))| *count >= SIGHTINGS).map(|(id, _)| *id).collect()
    }

    /// Ends the lease in good order, so that its lanes and claims are free at once and nothing is
    /// suspected of a crash.
    pub async fn leave(&self) -> Result<(), Error> {
        nodes::leave(&self.database, self.role, self.node()).await?;
        self.state.send_modify(|state| (state.node, state.valid_until) = (Uuid::now_v7(), None));
        Ok(())
    }
}

ferrybox_core::opaque_debug!(Lease);
