//! SQLite.

use ferrybox_core::ErrorKind;
use ferrybox_core::internal::Blame;

use super::{Complaint, Engine, MESSAGE_COLUMNS, Rules};

const LOCKED: [&str; 2] = ["database is locked", "database table is locked"];
const FULL: &str = "database or disk is full";

/// For each connection that ferrybox opens.
#[cfg(feature = "sqlite")]
pub(crate) const SET_UP: &str = "pragma busy_timeout = 5000; pragma journal_mode = wal";

pub(super) static RULES: Rules = Rules {
    engine: Engine::Sqlite,
    migrations: [
        include_str!("../../migrations/sqlite/0001.sql"),
        include_str!("../../migrations/sqlite/0002.sql"),
    ],
    qualifier: |namespace| format!("{namespace}_"),
    message: MESSAGE_COLUMNS,
    clock: "cast(round((julianday('now') - 2440587.5) * 86400000) as integer) * 1000",
    // Its one writer holds every lock already.
    for_update: "",
    for_share: "",
    skip_locked: "",
    has_one_writer: true,
    has_horizon: true,
    begin: "begin immediate",
    after_end: "",
    check_transaction: None,
    begin_reading: None,
    has_strict_default: None,
    kind_of,
    blame: |complaint| match kind_of(complaint)? {
        ErrorKind::Contention => Some(Blame::Contention),
        ErrorKind::Unavailable => Some(Blame::Outage),
        _ => None,
    },
    is_aftermath: |_| false,
    blame_by_text: &[
        (LOCKED[0], Blame::Contention),
        (LOCKED[1], Blame::Contention),
        (FULL, Blame::Outage),
    ],
};

/// It has no SQLSTATE, and Diesel passes on little but the text. A trigger's own text may hold any
/// of these words, so only the start counts.
fn kind_of(Complaint { text, .. }: Complaint<'_>) -> Option<ErrorKind> {
    const BY_START: [(&[&str], ErrorKind); 5] = [
        (&LOCKED, ErrorKind::Contention),
        (&["no such table", "no such column"], ErrorKind::Schema),
        (
            &["file is not a database", "database disk image", "malformed database"],
            ErrorKind::Setup,
        ),
        (&["attempt to write a readonly"], ErrorKind::Denied),
        (&[FULL, "disk I/O error", "unable to open", "locking protocol"], ErrorKind::Unavailable),
    ];
    let says = |(starts, _): &(&[&str], _)| starts.iter().any(|start| text.starts_with(start));
    BY_START.into_iter().find(says).map(|(_, kind)| kind)
}
