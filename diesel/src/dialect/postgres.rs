//! PostgreSQL.

use ferrybox_core::ErrorKind;
use ferrybox_core::internal::Blame;

use super::{Complaint, Engine, MESSAGE_COLUMNS, Rules};

/// Our own transactions never scan a table, whatever its statistics say.
macro_rules! begin {
    () => {
        "begin isolation level read committed; \
         set local enable_seqscan = off; set local jit = off; set local lock_timeout = '5s'; \
         set local idle_in_transaction_session_timeout = '10s'"
    };
}

pub(super) static RULES: Rules = Rules {
    engine: Engine::Postgres,
    migrations: [
        include_str!("../../migrations/postgres/0001.sql"),
        include_str!("../../migrations/postgres/0002.sql"),
    ],
    qualifier: |namespace| format!("\"{namespace}\"."),
    message: MESSAGE_COLUMNS,
    clock: "(date_part('epoch', statement_timestamp()) * 1000000)::bigint",
    for_update: "for update",
    for_share: "for share",
    skip_locked: "for update skip locked",
    has_one_writer: false,
    has_horizon: true,
    begin: begin!(),
    after_end: "",
    check_transaction: None,
    // With stale statistics, a bitmap scan and a sort can look cheaper than stopping at a limit.
    begin_reading: Some(concat!(begin!(), "; set local enable_bitmapscan = off")),
    has_strict_default: Some(
        "select 1 where current_setting('default_transaction_isolation') not like 'read %'",
    ),
    kind_of: |complaint| complaint.state.map(kind_of_state),
    blame,
    is_aftermath: |complaint| complaint.state == Some(ABORTED),
    blame_by_text: &[
        ("canceling statement due to lock timeout", Blame::Contention),
        ("could not obtain lock on", Blame::Contention),
        ("could not serialize access", Blame::Contention),
        ("deadlock detected", Blame::Contention),
        ("could not extend file", Blame::Outage),
        ("terminating connection", Blame::Doubtful),
    ],
};

/// The state of a statement in a transaction that an earlier error has aborted.
pub const ABORTED: &str = "25P02";

/// A prepared statement is missing, or another client's has its name.
pub(crate) const POOLERS_MIX_UPS: [&str; 2] = ["26000", "42P05"];

pub(crate) fn kind_of_state(state: &str) -> ErrorKind {
    match (state, state.get(..2).unwrap_or_default()) {
        ("55P03" | "40P01" | "40001" | "57014", _) => ErrorKind::Contention,
        ("42P01" | "3F000" | "42883" | "42703", _) => ErrorKind::Schema,
        ("42501", _) | (_, "28") => ErrorKind::Denied,
        ("3D000", _) => ErrorKind::Setup,
        // A standby after a failover, a frozen transaction that was ended, or a pooler's mix-up.
        ("25006" | "25P03" | "42P05", _) => ErrorKind::Unavailable,
        (_, "08" | "26" | "40" | "53" | "55" | "57" | "58" | "72" | "F0" | "XX") => {
            ErrorKind::Unavailable
        }
        // A trigger can raise any state that it likes.
        _ => ErrorKind::Invalid,
    }
}

fn blame(Complaint { state, .. }: Complaint<'_>) -> Option<Blame> {
    Some(match (state?, state?.get(..2).unwrap_or_default()) {
        ("55P03" | "40P01" | "40001", _) => Blame::Contention,
        ("53100" | "53300", _) => Blame::Outage,
        ("25006" | "25P03" | "26000" | "42P05" | "53000" | "53200", _) => Blame::Doubtful,
        ("57P01" | "57P02" | "57P03" | "57P05", _) | (_, "08" | "58") => Blame::Doubtful,
        _ => Blame::Own,
    })
}

/// An expression that takes these locks in order, until the transaction ends.
pub fn lock(keys: &[i64]) -> String {
    match keys {
        [key] => format!("pg_advisory_xact_lock({key})"),
        keys => format!(
            "(select count(pg_advisory_xact_lock(key)) from unnest('{{{}}}'::bigint[]) key)",
            keys.iter().map(i64::to_string).collect::<Vec<_>>().join(",")
        ),
    }
}

/// Text as a constant in plain SQL, less any NUL.
pub fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''").replace('\0', ""))
}
