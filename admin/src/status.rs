//! The first things to look at.

use ferrybox_core::Error;
use jiff::Timestamp;
use serde::Serialize;

use crate::problems::Seen;
use crate::sql::{health, listing, subscriptions};
use crate::{Admin, Backlogs, Entry, Problem};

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
    /// How many tenants are paused, anywhere.
    pub paused_tenants: usize,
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
        let (now, relays, consumers, frozen) = health::facts(database).await?;
        let (backlogs, paused) =
            (Backlogs::measure(database).await?, subscriptions::paused(database).await?);
        let stuck = self.stuck().await?;
        let problems = self.problems(Seen { backlogs, relays, stuck: stuck.len(), frozen }).await?;
        let mut pauses = self.tenant_pauses().await?;
        pauses.dedup_by(|one, other| one.tenant == other.tenant);
        let paused_tenants = pauses.len();
        Ok(Status {
            now,
            backlogs,
            stuck,
            relays,
            consumers,
            paused,
            paused_tenants,
            frozen,
            problems,
        })
    }

    async fn stuck(&self) -> Result<Vec<Stuck>, Error> {
        let found = listing::stuck(&self.database, MOST_STUCK, MOST_BEHIND).await?.into_iter();
        let mut stuck: Vec<_> =
            found.map(|(found, behind)| Stuck { entry: found.entry, behind }).collect();
        stuck.sort_by_key(|stuck| stuck.entry.at);
        stuck.truncate(MOST_STUCK);
        self.explain(stuck.iter_mut().map(|stuck| &mut stuck.entry).collect()).await?;
        Ok(stuck)
    }
}
