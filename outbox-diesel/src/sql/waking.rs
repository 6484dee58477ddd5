//! How relays and schedulers are woken, where the database can notify.

use ferrybox_core::Error;
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::{Session, Statement};

/// What a scheduler is told.
pub(crate) const DUE: &str = "due";
const TESTING: &str = "test the notifications";

pub(crate) fn has_notifications(database: &Database) -> bool {
    match database.engine() {
        Postgres => true,
        Sqlite | Mysql => false,
    }
}

/// A transaction that has notified cannot be prepared.
pub(crate) async fn may_notify(database: &Database) -> Result<bool, Error> {
    let select = "select 1 where current_setting('max_prepared_transactions') = '0'";
    Ok(!database.query::<()>(database.sql(TESTING, select)).await?.is_empty())
}

/// Wakes the schedulers at the commit.
pub(super) fn scheduler(database: &Database) -> Option<Statement> {
    let notify = "select pg_notify('{channel}', 'due') is null where current_setting('max_prepared_transactions') = '0'";
    has_notifications(database).then(|| database.sql("wake the scheduler", notify))
}

/// Ends a write to `@delayed`. Anything later is found by the scheduler's poll, so it costs its
/// transaction no NOTIFY.
pub(super) fn scheduler_if_soon(database: &Database) -> &'static str {
    let notify = " returning case when due_at < {now} + 2000000 and current_setting('max_prepared_transactions') = '0'
        then pg_notify('{channel}', 'due') is null end";
    if has_notifications(database) { notify } else { "" }
}

/// Listens, and has another connection send `token`.
pub(crate) async fn listen(
    database: &Database,
    session: &mut Session,
    token: &str,
) -> Result<(), Error> {
    session.batch("listen for publishers", format!("listen \"{}\"", database.namespace())).await?;
    let echo = database.sql(TESTING, "select pg_notify('{channel}', $token) is null");
    database.query::<()>(echo.bind("token", token)).await.map(drop)
}

/// A listener is idle by design. The setting is new in PostgreSQL 14.
pub(crate) async fn allow_idling(session: &mut Session) -> Result<(), Error> {
    let set =
        "select set_config(name, '0', false) from pg_settings where name = 'idle_session_timeout'";
    session.batch("keep listening", set).await
}

/// Tries to take the locks that make publishers notify, and says whether it got them all.
pub(crate) async fn lock_lanes(
    database: &Database,
    session: &mut Session,
    lanes: &[i64],
) -> Result<bool, Error> {
    let lock =
        "select bool_and(pg_try_advisory_lock({lock_class}, lane::int)) from unnest($lanes) lane";
    let lock = database.sql("lock the lanes before sleeping", lock).bind("lanes", lanes.to_vec());
    Ok(session.query(lock).await?.pop().unwrap_or(false))
}

pub(crate) async fn unlock_lanes(session: &mut Session) -> Result<(), Error> {
    session.batch("unlock the lanes", "select pg_advisory_unlock_all()").await
}
