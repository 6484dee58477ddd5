//! The locks on keys. Unlike a queue's row, one exists whether or not anything waits.

use ferrybox_core::Error;
use ferrybox_core::internal::{Item, MOST_LOCKED_KEYS};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::{Session, mysql, postgres};

/// The numbers of the items' locks, in one order for everyone, so that no two transactions wait for
/// each other.
///
/// The server has room for few locks, so a large group locks only its first keys, schedules' before
/// others. A lock lets one message's failure be stored before a copy runs, and keeps a schedule's
/// runs apart. A group stores no failure, and its inbox rows make any copy wait.
pub(super) fn numbers(database: &Database, items: &[Item]) -> Vec<i64> {
    let class = i64::from(database.lock_class());
    let lock_of =
        |item: &Item| (!item.keeps_runs_apart(), (item.queue.0.as_u128() >> 65) as i64 ^ class);
    let mut locks: Vec<_> = items.iter().map(lock_of).collect();
    locks.sort_unstable();
    locks.dedup();
    let mut numbers: Vec<_> =
        locks.into_iter().take(MOST_LOCKED_KEYS).map(|(_, number)| number).collect();
    numbers.sort_unstable();
    numbers
}

/// Locks the items' keys until a transaction of our own ends.
pub(crate) async fn lock(
    database: &Database,
    transaction: &mut Session,
    items: &[Item],
) -> Result<(), Error> {
    let lock = match database.engine() {
        Postgres => format!("select {}", postgres::lock(&numbers(database, items))),
        Sqlite => return Ok(()),
        Mysql => mysql::lock(&database.qualified("lock"), &numbers(database, items), 5) + "do 0",
    };
    transaction.batch("lock a key", lock).await
}
