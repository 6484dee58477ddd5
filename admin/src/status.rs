//! The first things to look at.

use ferrybox_core::Error;
use jiff::Timestamp;
use serde::Serialize;

use crate::listing::{Found, SEARCH_WINDOW};
use crate::sources::Source;
use crate::{Admin, Backlogs, Entry, State};

const MOST_STUCK: usize = 50;
const MOST_GROUPS: usize = 100;
/// Messages behind a stuck one are counted up to this many.
const MOST_BEHIND: usize = 1000;

/// The state of one database.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The database's clock.
    pub now: Timestamp,
    /// How much is in each state.
    #[serde(flatten)]
    pub backlogs: Backlogs,
    /// Up to 50 messages that have failed and will be tried again, longest stuck first.
    pub stuck: Vec<Stuck>,
    /// Running relays.
    pub relays: usize,
    /// Running services that have an inbox.
    pub consumers: usize,
    /// Subscriptions that an operator has paused.
    pub paused: Vec<String>,
    /// Whether all schedules are stopped.
    pub frozen: bool,
}

/// A failing message that holds its key.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Stuck {
    /// The message, with its error and since when it has been stuck.
    #[serde(flatten)]
    pub entry: Entry,
    /// How many wait behind it, counted up to 1,000. Unknown in the outbox.
    pub behind: Option<u64>,
}

/// Dead letters that have the same subscription, type and error.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct DeadGroup {
    /// The subscription; `None` for messages that could not be sent.
    pub subscription: Option<String>,
    /// The event's name.
    #[serde(rename = "type")]
    pub event_type: String,
    /// The error.
    pub error: String,
    /// How many there are.
    pub count: u64,
    /// When the first died.
    pub first_at: Timestamp,
    /// When the latest died.
    pub last_at: Timestamp,
}

impl Admin {
    /// Backlogs, stuck keys and running nodes.
    pub async fn status(&self) -> Result<Status, Error> {
        let database = &self.database;
        let live = |role| {
            format!(
                "(select count(*) from @nodes where role = '{role}' and expires_at > {{lease_now}})"
            )
        };
        let facts = format!(
            "select {{now}}, {}, {}, exists (select 1 from @flags where name = 'frozen')",
            live("relay"),
            live("consumer")
        );
        let facts = database.query(database.sql("read the status", facts)).await?.pop();
        let (now, relays, consumers, frozen) = facts.unwrap_or_default();
        let paused = database.sql(
            "read the subscriptions",
            "select name from @subscriptions where paused order by name",
        );
        let (backlogs, paused) =
            (Backlogs::measure(database).await?, database.query(paused).await?);
        Ok(Status { now, backlogs, stuck: self.stuck().await?, relays, consumers, paused, frozen })
    }

    async fn stuck(&self) -> Result<Vec<Stuck>, Error> {
        let database = &self.database;
        let columns = |state| Source::of(state, database).columns(state);
        let waiting = format!(
            "select {}, (select count(*) - 1 from (select 1 from @waiting w where w.queue = m.queue limit {}) behind)
             from @waiting m where m.error is not null order by m.seq limit {MOST_STUCK}",
            columns(State::Waiting),
            MOST_BEHIND + 1
        );
        let held = format!(
            "select {}, cast(null as bigint) from @outbox m
             where m.seq {{among}} select seq from @holds order by seq limit {MOST_STUCK} {{end_among}}",
            columns(State::Pending)
        );
        let mut stuck = Vec::new();
        for select in [waiting, held] {
            let found: Vec<(Found, _)> =
                database.read(database.sql("find the stuck keys", select)).await?;
            stuck
                .extend(found.into_iter().map(|(Found(_, entry), behind)| Stuck { entry, behind }));
        }
        stuck.sort_by_key(|stuck| stuck.entry.at);
        stuck.truncate(MOST_STUCK);
        Ok(stuck)
    }

    /// The newest 20,000 dead letters, in up to 100 groups, largest first.
    pub async fn dead_groups(&self) -> Result<Vec<DeadGroup>, Error> {
        let select = format!(
            "select subscription, type, error, count(*), min(at), max(at)
             from (select subscription, type, error, at from @dead order by seq desc limit {SEARCH_WINDOW}) newest
             group by subscription, type, error order by count(*) desc, min(at) limit {MOST_GROUPS}"
        );
        let group = |(subscription, event_type, error, count, first_at, last_at)| DeadGroup {
            subscription,
            event_type,
            error,
            count,
            first_at,
            last_at,
        };
        Ok(self
            .database
            .read(self.database.sql("group the dead letters", select))
            .await?
            .into_iter()
            .map(group)
            .collect())
    }
}
