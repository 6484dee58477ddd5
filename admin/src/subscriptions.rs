//! The subscriptions that have registered in this database.

use ferrybox_core::{Error, ErrorKind, EventId};
use ferrybox_diesel::internal::subscriptions::{self, Registered};
use ferrybox_diesel::internal::{Node, Role, handled_types};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{Admin, Grouping, Outcomes, sql};

/// Why an action is refused, if it is.
type Refusal = Option<String>;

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
    /// Types that it once handled and no running instance does. Their messages wait, and are then dead.
    pub missing_handlers: Vec<String>,
    /// Whether it keeps order per key.
    pub ordered: bool,
    /// Whether it is paused.
    pub paused: bool,
    /// Its keys that have waiting messages, counted up to 10,000.
    pub waiting_keys: u64,
    /// The nodes that run it, as of their last lease renewal.
    pub instances: Vec<Instance>,
    /// Unsettled messages on the transport. With no instance, only a broker that was given can say.
    pub lag: Option<u64>,
    /// Its dead letters, among the newest 20,000.
    pub dead: u64,
    /// Whether there are older dead letters, which may be its own too.
    pub dead_is_cut: bool,
    /// How its handlers have fared.
    pub outcomes: Outcomes,
}

/// One subscription on one running node.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Instance {
    /// The node's id.
    pub node: Uuid,
    /// Its machine and process. A node of version 1 does not say.
    pub place: Option<String>,
    /// When the node started.
    pub started_at: Timestamp,
    /// Its handler slots.
    pub concurrency: usize,
    /// How many are in use.
    pub running: usize,
    /// Unsettled messages on the transport, for the whole subscription.
    pub lag: Option<u64>,
    /// The message that it has been handling for longest, if that is over a second, and since when.
    pub longest_call: Option<(EventId, Timestamp)>,
    /// Why it cannot read its broker, while that is so.
    pub cut_off_by: Option<String>,
    /// Whether its breaker is open.
    pub breaker_is_open: bool,
    /// How many of its tenants have an open breaker.
    pub open_tenant_breakers: usize,
}

fn instances(nodes: &[Node], subscription: &str, has_inbox: bool) -> Vec<Instance> {
    let role = if has_inbox { Role::Consumer } else { Role::Relay };
    let live = nodes.iter().filter(|node| node.remaining > 0 && node.role == role.as_str());
    let instance = |node: &Node| {
        let load = node.subscriptions.get(subscription)?;
        Some(Instance {
            node: node.id,
            place: load.place.clone(),
            started_at: node.started_at,
            concurrency: load.concurrency,
            running: load.running,
            lag: load.lag,
            cut_off_by: load.cut_off_by.clone(),
            breaker_is_open: load.open_breakers.0,
            open_tenant_breakers: load.open_breakers.1,
            longest_call: load.calls.first().map(|call| (call.id, call.since)),
        })
    };
    live.filter_map(instance).collect()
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
    /// Stops keeping the messages of types that it once handled, and that none of its running
    /// instances does. Those that wait are skipped.
    DropTypes,
    /// Forgets one that no longer runs, so that no relay stores messages for it. Its queues or
    /// consumer group on a broker stay until you delete them there.
    Retire,
}

impl Admin {
    /// Every subscription that has an inbox here, or shares this outbox in memory.
    pub async fn subscriptions(&self) -> Result<Vec<SubscriptionInfo>, Error> {
        let (mut outcomes, dead) =
            (self.outcomes().await?, self.dead_shares(Grouping::Subscription).await?);
        let dead_is_cut = sql::dead::has_uncounted(&self.database).await?;
        let with_health = |(one, _): (SubscriptionInfo, _)| {
            let own =
                dead.iter().find(|share| share.filter.subscription.as_ref() == Some(&one.name));
            let outcomes = outcomes.remove(&one.name).unwrap_or_default();
            SubscriptionInfo {
                dead: own.map_or(0, |share| share.count),
                dead_is_cut,
                outcomes,
                ..one
            }
        };
        Ok(self.registered().await?.into_iter().map(with_health).collect())
    }

    /// Each without its dead letters and outcomes, and whether it is on a broker.
    pub(crate) async fn registered(&self) -> Result<Vec<(SubscriptionInfo, bool)>, Error> {
        let database = &self.database;
        let nodes = Node::all(database).await?;
        let counts = sql::subscriptions::waiting_keys(database).await?;
        let describe = async |one: Registered| {
            let Registered { spec, service, has_inbox, paused, kept, in_process } = one;
            let instances = instances(&nodes, &spec.name, has_inbox);
            let lag = match instances.iter().filter_map(|instance| instance.lag).max() {
                None if instances.is_empty() && !in_process => self.broker_backlog(&spec).await,
                reported => reported,
            };
            let handled: Vec<_> = nodes.iter().flat_map(|node| node.handles(&spec.name)).collect();
            let is_missing = |pattern: &String| {
                !handled.is_empty() && !handled.iter().any(|one| one.pattern == *pattern)
            };
            let waiting = counts.iter().find(|(name, _)| *name == spec.name);
            let info = SubscriptionInfo {
                missing_handlers: kept.iter().map(ToString::to_string).filter(is_missing).collect(),
                waiting_keys: waiting.map_or(0, |(_, count)| *count),
                patterns: spec.patterns.iter().map(ToString::to_string).collect(),
                ordered: spec.ordered,
                name: spec.name,
                service,
                paused,
                instances,
                lag,
                dead: 0,
                dead_is_cut: false,
                outcomes: Outcomes::default(),
            };
            (info, !in_process)
        };
        let mut each = Vec::new();
        for one in subscriptions::all(database).await? {
            each.push(describe(one));
        }
        Ok(futures_util::future::join_all(each).await)
    }

    /// Acts on a subscription, and says whether it is registered.
    pub async fn change_subscription(
        &self,
        name: &str,
        action: SubscriptionAction,
    ) -> Result<bool, Error> {
        let Some((found, _)) =
            self.registered().await?.into_iter().find(|(one, _)| one.name == name)
        else {
            return Ok(false);
        };
        let (verb, refusal) = match action {
            SubscriptionAction::Pause => ("pause", self.set_paused(name, true).await?),
            SubscriptionAction::Resume => ("resume", self.set_paused(name, false).await?),
            SubscriptionAction::DropTypes => {
                ("drop the missing types of", self.drop_types(name).await?)
            }
            SubscriptionAction::Retire => ("retire", self.retire(&found).await?),
        };
        if let Some(reason) = refusal {
            return Err(Error::new(
                ErrorKind::Invalid,
                format!("{verb} the subscription {name:?}"),
                reason,
            ));
        }
        self.log(format!("{verb} the subscription {name}")).await?;
        Ok(true)
    }

    async fn set_paused(&self, name: &str, paused: bool) -> Result<Refusal, Error> {
        let changed = sql::subscriptions::set_paused(&self.database, name, paused).await?;
        Ok((!changed).then(|| "it has no inbox, so it does not read this database".to_owned()))
    }

    async fn drop_types(&self, name: &str) -> Result<Refusal, Error> {
        let database = &self.database;
        let known = handled_types::of(database, vec![name]).await?;
        let nodes = Node::all(database).await?;
        let handled: Vec<_> = nodes.iter().flat_map(|node| node.handles(name)).collect();
        if handled.is_empty() {
            return Ok(Some("no instance runs that could say what it handles now".to_owned()));
        }
        let missing =
            known.into_iter().map(|one| one.handles).filter(|one| !handled.contains(&one));
        handled_types::drop_all(database, name, missing.collect()).await.map(|()| None)
    }

    async fn retire(&self, found: &SubscriptionInfo) -> Result<Refusal, Error> {
        if !found.instances.is_empty() {
            return Ok(Some("it is still running".to_owned()));
        }
        let (database, name) = (&self.database, &found.name);
        let mut transaction = database.transaction().await?;
        // This waits for a replay that is under way, so the next step sees its messages.
        sql::subscriptions::retire(database, &mut transaction, name).await?;
        if sql::subscriptions::has_waiting(database, &mut transaction, name).await? {
            return Ok(Some("it has waiting messages; discard them first".to_owned()));
        }
        if let Some(schedule) =
            sql::schedules::delivering_to(database, &mut transaction, name).await?
        {
            return Ok(Some(format!(
                "the schedule {schedule:?} delivers to it; delete that first"
            )));
        }
        transaction.commit().await.map(|()| None)
    }
}
