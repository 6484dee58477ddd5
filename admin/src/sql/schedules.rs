//! What an operator reads of schedules. The outbox's crate has the changes.

use ferrybox_core::Error;
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::{FromRow, Session};

const LOOKING: &str = "look at the schedules";

pub(crate) async fn after<T: FromRow>(
    database: &Database,
    name: &str,
    limit: usize,
) -> Result<Vec<T>, Error> {
    let select = "select name, expression, zone, type, deliver_to, declared_by, edited and declared_by is not null,
        paused, next_at, changed_at, last_runs, error, calendar
        from @schedules where name > $name order by name limit $limit";
    database
        .read(database.sql("read the schedules", select).bind("name", name).bind("limit", limit))
        .await
}

/// Its expression, zone, type and calendar.
pub(crate) async fn definition(
    database: &Database,
    name: &str,
) -> Result<Option<(String, String, String, Option<String>)>, Error> {
    let select = database.sql(
        "read the schedule",
        "select expression, zone, type, calendar from @schedules where name = $name",
    );
    Ok(database.query(select.bind("name", name)).await?.pop())
}

/// One that delivers to this subscription.
pub(crate) async fn delivering_to(
    database: &Database,
    transaction: &mut Session,
    name: &str,
) -> Result<Option<String>, Error> {
    let select =
        database.sql(LOOKING, "select name from @schedules where deliver_to = $name limit 1");
    Ok(transaction.query(select.bind("name", name)).await?.pop())
}

/// Some that have stopped by themselves, each with its error.
pub(crate) async fn stopped(database: &Database) -> Result<Vec<(String, String)>, Error> {
    let select = "select name, error from (select name, error from @schedules where next_at is null limit 20000) idle
        where error is not null order by name limit 10";
    database.read(database.sql(LOOKING, select)).await
}

/// Whether a delayed message is more than `slack` microseconds late, and whether a schedule is.
pub(crate) async fn late(database: &Database, slack: i64) -> Result<(bool, bool), Error> {
    let select = "select coalesce((select min(due_at) from @delayed) < {now} - $slack, false),
        exists (select 1 from @schedules where next_at < {now} - $slack and changed_at < {now} - $slack)";
    Ok(database
        .read(database.sql(LOOKING, select).bind("slack", slack))
        .await?
        .pop()
        .unwrap_or_default())
}
