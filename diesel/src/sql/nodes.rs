//! The running nodes' rows.

use std::collections::BTreeMap;

use ferrybox_core::Error;
use ferrybox_core::internal::{Call, Handles};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::Database;
use crate::dialect::Engine::{Mysql, Postgres, Sqlite};
use crate::session::Session;
use crate::statement::{FromRow, Row, Statement};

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
    /// Whether its breaker is open, and how many of its tenants' are.
    pub open_breakers: (bool, usize),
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
    /// Every node, whether or not it is gone.
    pub async fn all(database: &Database) -> Result<Vec<Self>, Error> {
        database.query(select_all(database)).await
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

/// Reads every node that has not left in good order.
pub(crate) fn select_all(database: &Database) -> Statement {
    let select =
        "select id, role, service, subscriptions, started_at, expires_at - {lease_now}, gone
        from @nodes order by id";
    database.sql("read the nodes", select)
}

/// What a node says of itself at each renewal.
pub(crate) struct Renewal<'a> {
    pub(crate) node: Uuid,
    pub(crate) role: Role,
    pub(crate) service: &'a str,
    pub(crate) subscriptions: BTreeMap<String, Load>,
    pub(crate) length: i64,
    /// Only a new id may make a row: a missing one was cleaned up, or lost in a failover.
    pub(crate) is_first: bool,
}

/// Says whether the node still had its lease.
pub(crate) async fn renew(
    database: &Database,
    session: &mut Session,
    renewal: Renewal<'_>,
) -> Result<bool, Error> {
    let subscriptions = serde_json::to_string(&renewal.subscriptions).unwrap_or_default();
    let sql = |template| {
        let statement =
            database.sql("renew this node's lease", template).bind("node", renewal.node);
        let statement =
            statement.bind("role", renewal.role.as_str()).bind("service", renewal.service);
        statement.bind("subscriptions", &*subscriptions).bind("length", renewal.length)
    };
    if renewal.is_first {
        let insert = match database.engine() {
            Postgres | Sqlite => {
                "insert into @nodes (id, role, service, subscriptions, started_at, expires_at)
                 values ($node, $role, $service, $subscriptions, {lease_now}, {lease_now} + $length)
                 on conflict do nothing"
            }
            Mysql => {
                "insert into @nodes (id, role, service, subscriptions, started_at, expires_at)
                 values ($node, $role, $service, $subscriptions, {lease_now}, {lease_now} + $length)
                 on duplicate key update id = id"
            }
        };
        session.execute(sql(insert)).await?;
    }
    let update =
        "update @nodes set expires_at = {lease_now} + $length, subscriptions = $subscriptions
        where id = $node and not gone";
    Ok(session.execute(sql(update)).await? > 0)
}

/// Says whether its lease was still expired.
pub(crate) async fn end(
    database: &Database,
    session: &mut Session,
    node: Uuid,
) -> Result<bool, Error> {
    let update = "update @nodes set gone = true where id = $node and expires_at < {lease_now}";
    Ok(session.execute(database.sql("end a dead node's lease", update).bind("node", node)).await?
        > 0)
}

/// Frees a node's lanes or claims, and removes its row.
pub(crate) async fn leave(database: &Database, role: Role, node: Uuid) -> Result<(), Error> {
    let release = match role {
        Role::Consumer => "update @queues set owner = null where owner = $node",
        Role::Relay | Role::RelayPass => "update @lanes set owner = null where owner = $node",
    };
    let mut transaction = database.transaction().await?;
    for template in [release, "delete from @nodes where id = $node"] {
        transaction
            .execute(database.sql("give up this node's lease", template).bind("node", node))
            .await?;
    }
    transaction.commit().await
}
