//! What the nodes have reported.

use ferrybox_core::Error;
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use jiff::Timestamp;

const READING_OUTCOMES: &str = "read the subscriptions' outcomes";

/// The database's name, and its server's where it knows that.
pub(crate) async fn name(database: &Database) -> Result<(String, Option<String>), Error> {
    let select = match database.engine() {
        Postgres => {
            "select current_database()::text, host(inet_server_addr()) || ':' || inet_server_port()"
        }
        Sqlite => "select file, null from pragma_database_list where name = 'main'",
        Mysql => "select database(), concat(@@hostname, ':', @@port)",
    };
    Ok(database
        .query(database.sql("read the database's name", select))
        .await?
        .pop()
        .unwrap_or_default())
}

/// The clock, how many relays and consumers run, and whether schedules are frozen.
pub(crate) async fn facts(database: &Database) -> Result<(Timestamp, usize, usize, bool), Error> {
    let select = "select {now},
        (select count(*) from @nodes where role = 'relay' and expires_at > {lease_now}),
        (select count(*) from @nodes where role = 'consumer' and expires_at > {lease_now}),
        exists (select 1 from @flags where name = 'frozen')";
    Ok(database.query(database.sql("read the status", select)).await?.pop().unwrap_or_default())
}

/// The clock by which samples are taken.
pub(crate) async fn now(database: &Database) -> Result<i64, Error> {
    Ok(database
        .query(database.sql("read the clock", "select {lease_now}"))
        .await?
        .pop()
        .unwrap_or(0))
}

/// Samples or trends as JSON, each with its time, newest first.
pub(crate) async fn samples(
    database: &Database,
    of_trends: bool,
    from: i64,
    limit: usize,
) -> Result<Vec<(i64, String)>, Error> {
    let select = match of_trends {
        true => "select at, sample from @trends where at >= $from order by at desc limit $limit",
        false => "select at, sample from @samples where at >= $from order by at desc limit $limit",
    };
    database
        .read(database.sql("read the samples", select).bind("from", from).bind("limit", limit))
        .await
}

/// The samples of the last `micros`, newest first.
pub(crate) async fn recent_samples(
    database: &Database,
    micros: i64,
    limit: usize,
) -> Result<Vec<(Timestamp, String)>, Error> {
    let select = "select at, sample from @samples where at >= {lease_now} - $micros order by at desc limit $limit";
    database
        .read(database.sql(READING_OUTCOMES, select).bind("micros", micros).bind("limit", limit))
        .await
}

/// Each subscription with its last success and failure.
pub(crate) async fn outcomes(
    database: &Database,
) -> Result<Vec<(String, Option<Timestamp>, Option<Timestamp>)>, Error> {
    let select =
        "select subscription, nullif(succeeded_at, 0), nullif(failed_at, 0) from @outcomes";
    database.query(database.sql(READING_OUTCOMES, select)).await
}
