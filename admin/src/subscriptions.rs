//! The subscriptions that have registered in this database.

use ferrybox_core::{Error, ErrorKind};
use ferrybox_diesel::internal::subscriptions::{self, Registered};
use ferrybox_diesel::internal::{Node, Role};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::Admin;

/// A registered subscription.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SubscriptionInfo {
    /// Its name.
    pub name: String,
    /// The service that last registered it.
    pub service: String,
    /// The types that it takes.
    pub patterns: Vec<String>,
    /// Whether it keeps order per key.
    pub ordered: bool,
    /// Whether it is paused.
    pub paused: bool,
    /// Its keys that have waiting messages, counted up to 10,000.
    pub waiting_keys: u64,
    /// The nodes that run it, as of their last lease renewal.
    pub instances: Vec<Instance>,
}

/// One subscription on one running node.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Instance {
    /// The node's id.
    pub node: Uuid,
    /// When the node started.
    pub started_at: Timestamp,
    /// Its handler slots.
    pub concurrency: usize,
    /// How many are in use.
    pub running: usize,
    /// Unsettled messages on the transport, for the whole subscription.
    pub lag: Option<u64>,
}

/// What an operator can do to a subscription.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum SubscriptionAction {
    /// Stops its handlers on every node, within one poll. Its messages wait.
    Pause,
    /// Ends a pause.
    Resume,
    /// Forgets one that no longer runs, so that no relay stores messages for it. Its queues or
    /// consumer group on a broker stay until you delete them there.
    Retire,
}

impl Admin {
    /// Every subscription that has an inbox here, or shares this outbox in memory.
    pub async fn subscriptions(&self) -> Result<Vec<SubscriptionInfo>, Error> {
        let database = &self.database;
        let nodes: Vec<Node> = database.query(database.sql("read the nodes", Node::SELECT)).await?;
        let counts = "select name, (select count(*) from (select 1 from @queues where subscription = name limit 10000) counted)
            from @subscriptions";
        let counts: Vec<(String, u64)> =
            database.read(database.sql("count the waiting keys", counts)).await?;
        let describe = |Registered { spec, service, has_inbox, paused, .. }| {
            let role = if has_inbox { Role::Consumer } else { Role::Relay };
            let live = nodes.iter().filter(|node| node.remaining > 0 && node.role == role.as_str());
            let instances = live.filter_map(|node| {
                let load = node.subscriptions.get(&spec.name)?;
                let (concurrency, running, lag) = (load.concurrency, load.running, load.lag);
                Some(Instance {
                    node: node.id,
                    started_at: node.started_at,
                    concurrency,
                    running,
                    lag,
                })
            });
            SubscriptionInfo {
                instances: instances.collect(),
                waiting_keys: counts
                    .iter()
                    .find(|(name, _)| *name == spec.name)
                    .map_or(0, |(_, count)| *count),
                patterns: spec.patterns.iter().map(ToString::to_string).collect(),
                ordered: spec.ordered,
                name: spec.name,
                service,
                paused,
            }
        };
        Ok(subscriptions::all(database).await?.into_iter().map(describe).collect())
    }

    /// Acts on a subscription, and says whether it is registered.
    pub async fn change_subscription(
        &self,
        name: &str,
        action: SubscriptionAction,
    ) -> Result<bool, Error> {
        let Some(found) = self.subscriptions().await?.into_iter().find(|one| one.name == name)
        else {
            return Ok(false);
        };
        let (verb, change) = match action {
            SubscriptionAction::Pause => {
                ("pause", "update @subscriptions set paused = true where has_inbox and")
            }
            SubscriptionAction::Resume => {
                ("resume", "update @subscriptions set paused = false where")
            }
            SubscriptionAction::Retire => ("retire", "delete from @subscriptions where"),
        };
        let refused = |reason: &str| {
            Err(Error::new(ErrorKind::Invalid, format!("{verb} the subscription {name:?}"), reason))
        };
        if action == SubscriptionAction::Retire && !found.instances.is_empty() {
            return refused("it is still running");
        }
        if action == SubscriptionAction::Retire && found.waiting_keys > 0 {
            return refused("it has waiting messages; discard them first");
        }
        let change =
            self.database.sql("change the subscription", format!("{change} name = $1 returning 1"));
        if self.database.query::<()>(change.bind(name)).await?.is_empty() {
            return refused("it has no inbox, so it does not read this database");
        }
        self.log(format!("{verb} the subscription {name}")).await?;
        Ok(true)
    }
}
