//! The plain SQL around one handler's transaction.

use std::time::Duration;

use ferrybox_core::Isolation;

const LONGEST_LOCK_WAIT: Duration = Duration::from_secs(5);
/// The server's limits come this much after the handler's own time-out, which normally acts first.
const MARGIN: Duration = Duration::from_secs(2);

/// Each has the savepoint `ferrybox` around the handler's work.
pub(crate) struct Script {
    pub(crate) begin: String,
    /// Commits straight after the handler. It must fail if that has ended or aborted the transaction.
    pub(crate) commit_at_once: String,
    /// Or takes the transaction back for more of our own statements, and fails likewise.
    pub(crate) resume: String,
    /// Undoes the handler's work, and takes the transaction back.
    pub(crate) undo: String,
    pub(crate) commit: String,
    pub(crate) roll_back: String,
}

/// For a call with this time-out: how long it may wait for a lock, and how long it may take.
pub(super) fn limits(timeout: Duration) -> (Duration, Duration) {
    ((timeout / 2).min(LONGEST_LOCK_WAIT), timeout + MARGIN)
}

pub(super) fn level(isolation: Isolation) -> &'static str {
    match isolation {
        Isolation::Serializable => "serializable",
        Isolation::RepeatableRead => "repeatable read",
        _ => "read committed",
    }
}
