//! A handler's transaction on MySQL.
//!
//! A deadlock rolls all of it back, inbox row included. With `autocommit` off, what the handler writes
//! after that is not committed either, and releasing the savepoint fails.

use ferrybox_core::EventId;
use ferrybox_core::internal::Terms;
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::mysql;

use super::script::{Script, level, limits};

const RESUME: &str = "set innodb_lock_wait_timeout = 5, wait_timeout = 10";

pub(super) fn script(
    database: &Database,
    locks: &[i64],
    terms: Terms,
    is_group: bool,
    set_origin: &str,
) -> Script {
    let (wait, limit) = limits(terms.timeout);
    let (wait, limit) = (wait.as_secs().max(1), limit.as_secs() + 1);
    // A handler's own COMMIT, or any DDL, would record other messages as processed. XA refuses both.
    let (start, commit, roll_back) = match is_group.then(EventId::generate) {
        None => ("start transaction".to_owned(), "commit".to_owned(), "rollback".to_owned()),
        Some(id) => (
            format!("xa start '{id}'"),
            format!("xa end '{id}'; xa commit '{id}' one phase"),
            format!("xa end '{id}'; xa rollback '{id}'"),
        ),
    };
    Script {
        begin: format!(
            "set autocommit = 0, innodb_lock_wait_timeout = {wait}, lock_wait_timeout = {wait}, wait_timeout = {limit}; \
             {set_origin}set transaction isolation level {}; {start}; {}savepoint ferrybox",
            level(terms.isolation),
            mysql::lock(&database.qualified("lock"), locks, wait),
        ),
        commit_at_once: format!("release savepoint ferrybox; {commit}"),
        resume: format!("release savepoint ferrybox; {RESUME}"),
        undo: format!("rollback to savepoint ferrybox; {RESUME}"),
        commit,
        roll_back,
    }
}
