//! The first things to look at.

use ferrybox_core::Error;
use jiff::Timestamp;
use serde::Serialize;

use crate::entry::{Found, IS_NEEDED_TO_MASK};
use crate::{Admin, Backlogs, Entry, Problem, State};

const MOST_STUCK: usize = 50;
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
    /// Everything that needs attention. If it is empty, all is well.
    pub problems: Vec<Problem>,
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
        let (backlogs, paused) = (Backlogs::measure(database).await?, self.paused().await?);
        let (stuck, problems) = (self.stuck().await?, Vec::new());
        let status = Status { now, backlogs, stuck, relays, consumers, paused, frozen, problems };
        Ok(Status { problems: self.problems(&status).await?, ..status })
    }

    async fn stuck(&self) -> Result<Vec<Stuck>, Error> {
        let database = &self.database;
        let columns = |state| Found::columns(state, database, IS_NEEDED_TO_MASK);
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
            stuck.extend(
                found.into_iter().map(|(Found { entry, .. }, behind)| Stuck { entry, behind }),
            );
        }
        stuck.sort_by_key(|stuck| stuck.entry.at);
        stuck.truncate(MOST_STUCK);
        self.explain(stuck.iter_mut().map(|stuck| &mut stuck.entry).collect()).await?;
        Ok(stuck)
    }
}
