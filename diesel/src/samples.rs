//! Measures the backlog for the metrics, and keeps an hour of samples for the dashboard's charts.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ferrybox_core::internal::{Activity, Backlog, LoopHandle, Stage, Wiring};
use ferrybox_core::{Error, ErrorKind};
use serde::{Deserialize, Serialize};

use crate::Database;
use crate::clock::wait_of;
use crate::sql::{FromRow, Row};

const INTERVAL: Duration = Duration::from_secs(1);
const BUSY_MEASURING: Duration = Duration::from_secs(2);
const IDLE_MEASURING: Duration = Duration::from_secs(10);
const LONGEST_REST: Duration = Duration::from_secs(30);

/// How much one table holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Size {
    /// Its messages.
    pub count: u64,
    /// Whether the count is an upper bound, taken from sequence numbers. It is beyond 20,000.
    pub estimated: bool,
    /// The age of the oldest, in seconds.
    pub oldest_seconds: f64,
}

impl Size {
    const COUNTED: u64 = 20_000;

    fn select(table: &str, time: &str) -> String {
        format!(
            "(select count(*) from (select 1 from @{table} order by seq limit {}) counted),
             coalesce((select max(seq) from @{table}) - (select min(seq) from @{table}) + 1, 0),
             coalesce({{now}} - (select {time} from @{table} order by seq limit 1), 0)",
            Self::COUNTED + 1
        )
    }
}

impl FromRow for Size {
    fn read(row: &mut Row) -> Option<Self> {
        let (counted, span, age): (u64, u64, i64) = row.take()?;
        let estimated = counted > Self::COUNTED;
        let count = if estimated { span } else { counted };
        Some(Self { count, estimated, oldest_seconds: wait_of(age).as_secs_f64() })
    }
}

/// The messages in each state that calls for attention.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Backlogs {
    /// In the outbox.
    pub pending: Size,
    /// In the inbox, for a later attempt.
    pub waiting: Size,
    /// Matched by no subscription.
    pub unrouted: Size,
    /// Out of attempts.
    pub dead: Size,
}

impl Backlogs {
    #[doc(hidden)]
    pub async fn measure(database: &Database) -> Result<Self, Error> {
        let tables = [("outbox", "at"), ("waiting", "since"), ("unrouted", "at"), ("dead", "at")];
        let select =
            format!("select {}", tables.map(|(table, time)| Size::select(table, time)).join(", "));
        let measured = database.query(database.sql("measure the backlog", select)).await?.pop();
        let (pending, waiting, unrouted, dead) = measured.unwrap_or_default();
        Ok(Self { pending, waiting, unrouted, dead })
    }
}

/// What one node saw over about a second.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Sample {
    /// What it did.
    pub activity: Activity,
    /// The lag of each subscription that has any.
    pub lag: BTreeMap<String, u64>,
    /// Pending and waiting messages.
    pub backlog: u64,
    /// The age of the oldest of them.
    pub oldest_seconds: f64,
}

/// Runs the sampling loop. An idle node writes nothing.
pub fn spawn_sampler(wiring: &Wiring, name: String, database: &Database) {
    let (database, wired) = (database.clone(), wiring.clone());
    wiring.supervisor.spawn(name, Stage::Consumers, move |handle| {
        sample(database.clone(), wired.clone(), handle)
    });
}

async fn sample(database: Database, wiring: Wiring, handle: LoopHandle) -> Result<(), Error> {
    let metrics = wiring.observer.metrics();
    let (mut backlogs, mut measured, mut interval) =
        (Backlogs::default(), None::<Instant>, IDLE_MEASURING);
    let mut rest = Duration::ZERO;
    database.check_schema().await?;
    while !handle.is_stopping() {
        if measured.is_none_or(|measured| measured.elapsed() >= interval.max(rest)) {
            let started = Instant::now();
            backlogs = match Backlogs::measure(&database).await {
                // A statement time-out leaves the figures stale, and the service at work.
                Err(error) if error.kind() == ErrorKind::Contention => backlogs,
                found => found?,
            };
            measured = Some(Instant::now());
            // It steps over every deleted row that has not been vacuumed yet, which can take long.
            rest = (100 * started.elapsed()).min(LONGEST_REST);
            let Backlogs { pending, waiting, unrouted, dead } = backlogs;
            for (state, size) in
                [("pending", pending), ("waiting", waiting), ("unrouted", unrouted), ("dead", dead)]
            {
                let oldest = Duration::try_from_secs_f64(size.oldest_seconds).unwrap_or_default();
                metrics.backlog(Backlog {
                    state,
                    namespace: database.namespace(),
                    count: size.count,
                    oldest,
                });
            }
        }
        let lag = wiring
            .subscriptions
            .iter()
            .filter_map(|one| Some((one.spec.name.clone(), one.signals.lag()?)));
        let sample = Sample {
            activity: metrics.take_activity(),
            lag: lag.filter(|(_, lag)| *lag > 0).collect(),
            backlog: backlogs.pending.count + backlogs.waiting.count,
            oldest_seconds: backlogs.pending.oldest_seconds.max(backlogs.waiting.oldest_seconds),
        };
        interval = if sample == Sample::default() { IDLE_MEASURING } else { BUSY_MEASURING };
        if interval == BUSY_MEASURING {
            let insert = database.sql(
                "store a sample",
                "insert into @samples (at, sample) values ({lease_now}, $1)",
            );
            match database
                .query_prepared::<()>(
                    insert.bind(serde_json::to_string(&sample).unwrap_or_default()),
                )
                .await
            {
                Err(error) if error.kind() != ErrorKind::Contention => {
                    return Err(error);
                }
                _ => {}
            }
        }
        handle.up();
        handle.sleep(INTERVAL).await;
    }
    Ok(())
}
