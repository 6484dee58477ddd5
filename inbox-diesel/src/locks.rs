//! The locks on keys, on PostgreSQL. Unlike a queue's row, one exists whether or not anything waits.

use ferrybox_core::internal::{Item, MOST_LOCKED_KEYS};
use ferrybox_diesel::Database;

/// An SQL expression that locks the items' keys until the transaction ends, where the database
/// needs it.
///
/// The server has room for few locks, so a large group locks only its first keys, schedules' before
/// others. A lock lets one message's failure be stored before a copy runs, and keeps a schedule's
/// runs apart. A group stores no failure, and its inbox rows make any copy wait.
pub(crate) fn lock_queues_sql(database: &Database, items: &[Item]) -> Option<String> {
    if database.has_one_writer() {
        return None;
    }
    let class = i64::from(database.lock_class());
    let lock_of =
        |item: &Item| (!item.keeps_runs_apart(), (item.queue.0.as_u128() >> 65) as i64 ^ class);
    let mut locks: Vec<_> = items.iter().map(lock_of).collect();
    locks.sort_unstable();
    locks.dedup();
    let mut keys: Vec<_> = locks.into_iter().take(MOST_LOCKED_KEYS).map(|(_, key)| key).collect();
    // One order for everyone, so that no two transactions wait for each other.
    keys.sort_unstable();
    Some(match keys.as_slice() {
        [key] => format!("pg_advisory_xact_lock({key})"),
        keys => format!(
            "(select count(pg_advisory_xact_lock(key)) from unnest('{{{}}}'::bigint[]) key)",
            keys.iter().map(i64::to_string).collect::<Vec<_>>().join(",")
        ),
    })
}
