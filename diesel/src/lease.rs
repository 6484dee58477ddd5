//! One renewed row for each running node. Lanes and claims name their node, and hold as long as
//! that row is there and not marked gone. A node that lost its row never comes back under the same
//! id, which fences off whatever it still tries.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use ferrybox_core::internal::{Call, Handles, LoopHandle, RunningSubscription};
use ferrybox_core::{Error, ErrorKind};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::Instant;
use uuid::Uuid;

use crate::Database;
use crate::clock::{micros, wait_of};
use crate::session::Session;
use crate::sql::{FromRow, Row};

/// How many of our own renewals in a row must see another lease expired before it is ended. Each
/// shows that the database was writable, so its holder could have renewed it.
const SIGHTINGS: u32 = 3;

/// How many of a subscription's running messages a node names.
const CALLS_LISTED: usize = 32;

/// What a node does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It takes a share of an outbox's lanes.
    Relay,
    /// It takes the lanes that are free, for one pass.
    RelayPass,
    /// It runs subscriptions.
    Consumer,
}

impl Role {
    /// The stored name.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Relay => "relay",
            Self::RelayPass => "relay-pass",
            Self::Consumer => "consumer",
        }
    }
}

/// One subscription on one node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Load {
    /// Its handler slots.
    pub concurrency: usize,
    /// How many are in use.
    pub running: usize,
    /// What its broker holds for it.
    pub lag: Option<u64>,
    /// What its handlers take. Version 1 does not say.
    pub handles: Vec<Handles>,
    /// The messages that its handlers have had for longest.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub calls: Vec<Call>,
    /// Its machine and process. Version 1 does not say.
    pub place: Option<String>,
    /// Why it cannot read its broker.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cut_off_by: Option<String>,
}

/// A row of the nodes table.
#[derive(Clone, Debug)]
pub struct Node {
    /// Its id.
    pub id: Uuid,
    /// The stored name of its role.
    pub role: String,
    /// Its service.
    pub service: String,
    /// Its subscriptions.
    pub subscriptions: BTreeMap<String, Load>,
    /// When it started.
    pub started_at: jiff::Timestamp,
    /// Microseconds until its lease ends; negative once it has.
    pub remaining: i64,
    /// Whether its lanes and claims are free for others.
    pub gone: bool,
}

impl Node {
    /// Reads every node that has not left in good order.
    pub const SELECT: &str = "select id, role, service, subscriptions, started_at, \
        expires_at - {lease_now}, gone from @nodes order by id";

    /// Every node, whether or not it is gone.
    pub async fn all(database: &Database) -> Result<Vec<Self>, Error> {
        database.query(database.sql("read the nodes", Self::SELECT)).await
    }

    /// What it has handlers for in a subscription, if it runs that with an inbox.
    pub fn handles(&self, subscription: &str) -> &[Handles] {
        let is_consumer = !self.gone && self.role == Role::Consumer.as_str();
        self.subscriptions
            .get(subscription)
            .filter(|_| is_consumer)
            .map_or(&[], |load| &load.handles)
    }
}

impl FromRow for Node {
    fn read(row: &mut Row) -> Option<Self> {
        let (id, role, service, subscriptions, started_at, remaining, gone): (
            _,
            _,
            _,
            String,
            _,
            _,
            _,
        ) = row.take()?;
        let subscriptions = serde_json::from_str(&subscriptions).unwrap_or_default();
        Some(Self { id, role, service, subscriptions, started_at, remaining, gone })
    }
}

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
        let read = self.database.sql("read the other nodes", Node::SELECT);
        let mut nodes: Vec<Node> = session.query(read).await?;

        let dead = self.watch_for_dead(&nodes, asked.elapsed() < self.length / 3);
        if !dead.is_empty() {
            let end = self.database.sql(
                "end a dead node's lease",
                "update @nodes set gone = true where id {in $1} and expires_at < {lease_now} returning id",
            );
            let ended: Vec<Uuid> = session.query(end.bind(dead)).await?;
            nodes.iter_mut().for_each(|node| node.gone |= ended.contains(&node.id));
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
                cut_off_by: one.signals.cut_off_by(),
            };
            (one.spec.name.clone(), load)
        };
        let subscriptions: BTreeMap<_, _> = self.subscriptions.iter().map(load).collect();
        // Only a new id may make a row: a missing one was cleaned up, or lost in a failover.
        let write = match self.state.borrow().valid_until {
            None => {
                "insert into @nodes as node (id, role, service, subscriptions, started_at, expires_at)
                 values ($1, $2, $3, $4, {lease_now}, {lease_now} + $5)
                 on conflict (id) do update
                 set expires_at = excluded.expires_at, subscriptions = excluded.subscriptions
                 where not node.gone returning id"
            }
            Some(_) => {
                "update @nodes set expires_at = {lease_now} + $5, subscriptions = $4
                 where id = $1 and not gone returning id"
            }
        };
        let write = self.database.sql("renew this node's lease", write);
        let write = write.bind(node).bind(self.role.as_str()).bind(&*self.service);
        let write = write.bind(serde_json::to_string(&subscriptions).unwrap_or_default());
        Ok(session.execute(write.bind(micros(self.length))).await? > 0)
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
        let (database, node) = (&self.database, self.node());
        let mut transaction = database.transaction().await?;
        let release = match self.role {
            Role::Consumer => "update @queues set owner = null where owner = $1",
            Role::Relay | Role::RelayPass => "update @lanes set owner = null where owner = $1",
        };
        for sql in [release, "delete from @nodes where id = $1"] {
            transaction.execute(database.sql("give up this node's lease", sql).bind(node)).await?;
        }
        transaction.commit().await?;
        self.state.send_modify(|state| (state.node, state.valid_until) = (Uuid::now_v7(), None));
        Ok(())
    }
}

ferrybox_core::opaque_debug!(Lease);
