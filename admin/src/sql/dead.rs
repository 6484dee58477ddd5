//! Questions about dead letters.

use ferrybox_core::Error;
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use jiff::Timestamp;

use super::WINDOW;
use super::filters::{bind, conditions};
use super::sources::Source;
use crate::filter::{Filter, State};

/// A dead letter of a command whose caller or saga waited for the answer, and was told that it failed.
pub(super) const IS_REQUEST: &str = r#"coalesce(m.attributes like '%"ferryfromsaga":%' and m.subscription is null
    or (m.attributes like '%"ferryreplyto":%' or m.attributes like '%"ferryfromsaga":%')
    and m.subscription in (select name from @subscriptions where queue_group like 'command.%'), false)"#;

const COUNTING: &str = "count the dead letters";

fn narrowing(database: &Database, filter: &Filter) -> Result<String, Error> {
    conditions(filter, &Source::of(State::Dead, database))
}

pub(crate) async fn count_requests(database: &Database, filter: &Filter) -> Result<u64, Error> {
    let count =
        format!("select count(*) from @dead m where {IS_REQUEST}{}", narrowing(database, filter)?);
    Ok(database
        .query(bind(filter, database.sql("count the requests", count)))
        .await?
        .pop()
        .unwrap_or(0))
}

/// That of a matching one which no running or returning subscription would take from where a replay puts it.
pub(crate) async fn orphaned_subscription(
    database: &Database,
    filter: &Filter,
) -> Result<Option<String>, Error> {
    let flag = match database.engine() {
        Postgres | Sqlite => "'retired/' || m.subscription",
        Mysql => "concat('retired/', m.subscription)",
    };
    let select = format!(
        "select m.subscription from @dead m where case when m.queue is not null
             then m.subscription not in (select name from @subscriptions where has_inbox)
             else {flag} in (select name from @flags) and m.subscription not in (select name from @subscriptions)
         end{} limit 1",
        narrowing(database, filter)?
    );
    Ok(database
        .query(bind(filter, database.sql("look for retired subscriptions", select)))
        .await?
        .pop())
}

/// The subscriptions and types of those that match, where the subscription has dropped some type.
pub(crate) async fn types_where_any_is_dropped(
    database: &Database,
    filter: &Filter,
) -> Result<Vec<(String, String)>, Error> {
    let select = format!(
        "select distinct m.subscription, m.type from @dead m
         where m.subscription in (select subscription from @handled_types where dropped){} limit 10000",
        narrowing(database, filter)?
    );
    database.query(bind(filter, database.sql("look for dropped types", select))).await
}

/// Whether there are more than a window holds.
pub(crate) async fn has_uncounted(database: &Database) -> Result<bool, Error> {
    let older = format!("select seq from @dead order by seq desc limit 1 offset {WINDOW}");
    Ok(!database.read::<()>(database.sql(COUNTING, older)).await?.is_empty())
}

/// One of its rows, its subscription, type and error, its size, and its first and last time.
pub(crate) type Group = (i64, Option<String>, String, String, u64, Timestamp, Timestamp);

/// The newest by their subscription, type and perhaps error, largest first.
pub(crate) async fn groups(
    database: &Database,
    by_error: bool,
    limit: usize,
) -> Result<Vec<Group>, Error> {
    let error = if by_error { "error" } else { "lower('')" };
    let select = format!(
        "select max(seq), subscription, type, error, count(*), min(at), max(at)
         from (select seq, subscription, type, {error} as error, at from @dead order by seq desc limit {WINDOW}) newest
         group by subscription, type, error order by count(*) desc, min(at) limit {limit}"
    );
    database.read(database.sql("group the dead letters", select)).await
}

/// The attributes of each occurrence of a schedule among the newest.
pub(crate) async fn of_schedules(database: &Database) -> Result<Vec<String>, Error> {
    let select = format!(
        r#"select attributes from (select attributes from @dead order by seq desc limit {WINDOW}) newest
           where attributes like '%"ferryschedule":%'"#
    );
    database.read(database.sql(COUNTING, select)).await
}
