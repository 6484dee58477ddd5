//! Measures how much is stored in each state, and stores the samples.

use ferrybox_core::Error;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::Database;
use crate::clock::wait_of;
use crate::dialect::Engine::{Mysql, Postgres, Sqlite};
use crate::statement::{FromRow, Row, Rows};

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
pub(crate) async fn store_sample(database: &Database, json: String) -> Result<(), Error> {
    let insert = "insert into @samples (at, sample) values ({lease_now}, $sample)";
    database
        .query_prepared::<()>(database.sql("store a sample", insert).bind("sample", json))
        .await
        .map(drop)
}

/// Stores a trend, and for each subscription how many microseconds ago it last succeeded and failed.
pub(crate) async fn store_trend(
    database: &Database,
    json: String,
    outcomes: Vec<(&str, [Option<i64>; 2])>,
) -> Result<(), Error> {
    let mut rows = Rows::new("subscription, succeeded_ago, failed_ago");
    for (name, [succeeded, failed]) in outcomes {
        rows.push([name.into(), succeeded.into(), failed.into()]);
    }
    let upsert = match database.engine() {
        Postgres | Sqlite => {
            "insert into @outcomes as known (subscription, succeeded_at, failed_at)
             select subscription, coalesce({lease_now} - succeeded_ago, 0), coalesce({lease_now} - failed_ago, 0)
             from {rows} where true order by n
             on conflict (subscription) do update
             set succeeded_at = case when known.succeeded_at > excluded.succeeded_at
                     then known.succeeded_at else excluded.succeeded_at end,
                 failed_at = case when known.failed_at > excluded.failed_at
                     then known.failed_at else excluded.failed_at end"
        }
        Mysql => {
            "insert into @outcomes (subscription, succeeded_at, failed_at)
             values {each}($subscription, coalesce({lease_now} - $succeeded_ago, 0),
                 coalesce({lease_now} - $failed_ago, 0)){comma}
             on duplicate key update succeeded_at = greatest(succeeded_at, values(succeeded_at)),
                 failed_at = greatest(failed_at, values(failed_at))"
        }
    };
    let insert = "insert into @trends (id, at, sample) values ($id, {lease_now}, $sample)";
    let insert =
        database.sql("store a sample", insert).bind("id", Uuid::now_v7()).bind("sample", json);
    let upsert = database.sql("store the subscriptions' outcomes", upsert).rows(rows);
    let mut transaction = database.transaction().await?;
    transaction.execute_all(vec![insert, upsert]).await?;
    transaction.commit().await
}

pub(crate) async fn has_relay(database: &Database) -> Result<bool, Error> {
    let count = "select count(*) from @nodes where role <> 'consumer' and expires_at > {now}";
    Ok(database.query::<u64>(database.sql("look for a relay", count)).await? != [0])
}
