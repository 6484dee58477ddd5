//! MySQL and MariaDB.
//!
//! InnoDB locks every row that a write passes, and the optimizer scans a table that looks small. So
//! a statement that writes or locks finds its rows by a whole primary key, or goes from `{rows}` by a
//! `straight_join` and a named index. What decides on the rows is a plain read before it.

use ferrybox_core::ErrorKind;
use ferrybox_core::internal::Blame;

use super::{Complaint, Engine, Rules};

/// For each connection that ferrybox opens. At repeatable read, its locks on gaps would block
/// publishers. Errors are known by their English text, since Diesel drops their numbers.
#[cfg(any(feature = "mysql", feature = "mariadb"))]
pub(crate) const SET_UP: &str = "set session transaction isolation level read committed; \
    set autocommit = 1, completion_type = 0, lc_messages = 'en_US', innodb_lock_wait_timeout = 5, \
    max_sort_length = 4096, group_concat_max_len = 1000000, sql_safe_updates = 0, \
    sql_select_limit = 18446744073709551615";

/// Under these, our statements mean something else. Handlers share the session, so they are refused
/// and not changed.
#[cfg(any(feature = "mysql", feature = "mariadb"))]
pub(crate) const UNFIT_MODES: [&str; 3] = ["ORACLE", "EMPTY_STRING_IS_NULL", "HIGH_NOT_PRECEDENCE"];

/// An insert that draws a number replaces the caller's `last_insert_id()`. These go around one.
pub const SAVE_INSERT_ID: &str = "set @_ferrybox_insert_id = last_insert_id()";
/// See [`SAVE_INSERT_ID`].
pub const RESTORE_INSERT_ID: &str = "do last_insert_id(@_ferrybox_insert_id)";

const LOCK_WAIT: &str = "Lock wait timeout exceeded";
const CHANGED: &str = "Record has changed since last read";
/// What the drivers say, with no state, when a connection has broken.
const LOST: [&str; 7] = [
    "Input/output error",
    "Driver error: `Connection to the server is closed",
    "Driver error: `Packet out of order",
    "Lost connection to",
    "MySQL server has gone away",
    "Server has gone away",
    "The client was disconnected",
];

pub(super) static RULES: Rules = Rules {
    engine: Engine::Mysql,
    migrations: ["", include_str!("../../migrations/mysql/0002.sql")],
    qualifier: |namespace| format!("{namespace}_"),
    message: "id, time, type, source, `key`, tenant, correlation_id, causation_id, attributes, payload",
    clock: "timestampdiff(microsecond, '1970-01-01', utc_timestamp(6))",
    for_update: "for update",
    for_share: "lock in share mode",
    skip_locked: "for update skip locked",
    has_one_writer: false,
    has_horizon: false,
    begin: "set wait_timeout = 10; start transaction",
    after_end: "; do release_all_locks(); set wait_timeout = default",
    check_transaction: Some("call @check_transaction()"),
    begin_reading: None,
    has_strict_default: None,
    kind_of,
    blame,
    is_aftermath: |complaint| {
        complaint.state == Some("XAE07") && complaint.text.contains("ROLLBACK ONLY")
    },
    blame_by_text: &[
        (LOCK_WAIT, Blame::Contention),
        (CHANGED, Blame::Contention),
        ("Deadlock found when trying to get lock", Blame::Contention),
        ("Connection was killed", Blame::Doubtful),
    ],
};

/// The standard's states, such as `40001` and the class `08`, mean what they do on PostgreSQL.
fn kind_of(Complaint { state, text }: Complaint<'_>) -> Option<ErrorKind> {
    let starts = |starts: &[&str]| starts.iter().any(|start| text.starts_with(start));
    let has = |parts: &[&str]| parts.iter().any(|part| text.contains(part));
    Some(match state {
        _ if starts(&["Got a packet bigger than", "Input/output error: packet too large"]) => {
            ErrorKind::Invalid
        }
        None | Some("HY000") if starts(&LOST) => ErrorKind::Unavailable,
        Some("HY000") if starts(&[LOCK_WAIT, CHANGED]) => ErrorKind::Contention,
        Some("HY000") if is_out_of_room(text) || has(&["read-only option", "during COMMIT"]) => {
            ErrorKind::Unavailable
        }
        Some("HY000")
            if starts(&["Cannot execute statement: impossible to write to binary log"]) =>
        {
            ErrorKind::Setup
        }
        Some("HY000") if starts(&["You do not have the SUPER privilege"]) => ErrorKind::Denied,
        Some("70100") if starts(&["Query execution was interrupted"]) => ErrorKind::Contention,
        Some("70100") => ErrorKind::Unavailable,
        Some("XA102") => ErrorKind::Contention,
        Some("42S02" | "42S22") => ErrorKind::Schema,
        Some("42000") if starts(&["PROCEDURE "]) && text.ends_with("does not exist") => {
            ErrorKind::Schema
        }
        Some("42000") if starts(&["Access denied"]) || has(&["command denied to user"]) => {
            ErrorKind::Denied
        }
        Some("42000") if starts(&["Unknown database"]) => ErrorKind::Setup,
        Some("42000") if has(&["max_prepared_stmt_count", "max_user_connections"]) => {
            ErrorKind::Unavailable
        }
        _ => return None,
    })
}

fn is_out_of_room(text: &str) -> bool {
    text.starts_with("Disk full") || text.starts_with("The table ") && text.ends_with(" is full")
}

fn blame(complaint: Complaint<'_>) -> Option<Blame> {
    Some(match kind_of(complaint)? {
        // Its own statement ran for too long.
        _ if complaint.text.starts_with("Query execution was interrupted") => Blame::Own,
        ErrorKind::Contention => Blame::Contention,
        ErrorKind::Unavailable if is_out_of_room(complaint.text) => Blame::Outage,
        ErrorKind::Unavailable => Blame::Doubtful,
        _ => Blame::Own,
    })
}

/// Statements that take these locks in order. Only a row's lock ends with its transaction, so these
/// are the session's, and `after_end` releases them.
pub fn lock(procedure: &str, keys: &[i64], seconds: u64) -> String {
    keys.iter().map(|key| format!("call {procedure}({key}, {seconds}); ")).collect()
}

/// Bytes in hexadecimal, which needs no escaping under any `sql_mode`.
pub fn hex(bytes: &[u8]) -> String {
    let digit = |half: u8| char::from(b"0123456789abcdef"[usize::from(half)]);
    bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]).collect()
}
