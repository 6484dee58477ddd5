//! A handler's transaction on PostgreSQL.

use std::time::Duration;

use ferrybox_core::internal::Terms;
use ferrybox_diesel::internal::postgres;

use super::script::{Script, level, limits};

/// Once the handler is done, the transaction is ours, and gets our role and settings.
const RESUME: &str = "select set_config('role', current_setting('ferrybox.role'), true); \
    set local enable_seqscan = off; set local jit = off; \
    set local lock_timeout = '5s'; set local statement_timeout = 0; \
    set local idle_in_transaction_session_timeout = '10s'";
/// A handler's own COMMIT would record other messages as processed. A commit runs this cursor, and so
/// fails, unless the cursor has been closed.
const GUARD: &str = "declare ferrybox_guard cursor with hold for \
    select ('a handler may not commit for other messages ' || random())::int; ";
/// Fails if the transaction with that cursor has ended.
pub(super) const CHECK_GUARD: &str = "move 0 in ferrybox_guard; ";

pub(super) fn set_limits(timeout: Duration) -> String {
    let (wait, limit) = limits(timeout);
    format!(
        "set local lock_timeout = {}; set local idle_in_transaction_session_timeout = {1}; \
         set local statement_timeout = {1};",
        wait.as_millis().max(1),
        limit.as_millis()
    )
}

pub(super) fn script(locks: &[i64], terms: Terms, is_group: bool, set_origin: &str) -> Script {
    let (guard, close) = if is_group { (GUARD, "close ferrybox_guard; ") } else { ("", "") };
    Script {
        begin: format!(
            "begin isolation level {}; {} set local enable_seqscan = off; \
             select {}, set_config('ferrybox.role', current_setting('role'), true); \
             {guard}savepoint ferrybox; {set_origin}",
            level(terms.isolation),
            set_limits(terms.timeout),
            postgres::lock(locks),
        ),
        // COMMIT alone reports success for a transaction that an error has aborted.
        commit_at_once: format!("{close}release ferrybox; commit"),
        // Deferred triggers run first, with the handler's role and settings.
        resume: format!("{close}set constraints all immediate; release ferrybox; {RESUME}"),
        undo: format!("rollback to ferrybox; {RESUME}"),
        commit: "commit".to_owned(),
        roll_back: "rollback".to_owned(),
    }
}
