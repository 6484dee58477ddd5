//! What a handler did on the connection that it was lent.

use std::fmt::Write;
use std::sync::Arc;
use std::time::Instant;

use diesel::connection::InstrumentationEvent;
use ferrybox_core::internal::Blame;
use parking_lot::{Mutex, MutexGuard};

use crate::blame;

/// A connection's notes on the present call. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct Watch(Arc<Mutex<Notes>>);

#[derive(Debug, Default)]
pub(super) struct Notes {
    /// While it is lent, when the call's time is up.
    pub(super) deadline: Option<Instant>,
    pub(super) shares_transaction: bool,
    blame: Option<Blame>,
    may_have_ended: bool,
}

impl Watch {
    /// Starts one call. `shares_transaction` says that other messages are in its transaction.
    pub fn lend(&self, deadline: Instant, shares_transaction: bool) {
        *self.notes() = Notes { deadline: Some(deadline), shares_transaction, ..Notes::default() };
    }

    /// Whose fault it is that the call's last statement failed, leaving out rollbacks.
    pub fn blame(&self) -> Option<Blame> {
        self.notes().blame
    }

    /// Whether the call ran a statement that can end a shared transaction.
    pub fn may_have_ended(&self) -> bool {
        self.notes().may_have_ended
    }

    pub(super) fn notes(&self) -> MutexGuard<'_, Notes> {
        self.0.lock()
    }

    pub(super) fn on_event(&self, event: &InstrumentationEvent<'_>) {
        let InstrumentationEvent::FinishQuery { query, error, .. } = event else { return };
        let mut notes = self.notes();
        notes.blame = error.and_then(blame::of_diesel).or(notes.blame);
        if notes.blame.is_none() && !notes.shares_transaction {
            return;
        }
        let mut sql = FirstPiece(String::new());
        let _ = write!(sql, "{query}");
        let ends = sql.0.split(';').filter_map(|one| one.split_whitespace().next()).any(|word| {
            ["rollback", "abort", "commit", "end"].iter().any(|end| word.eq_ignore_ascii_case(end))
        });
        // A comment may stand before the word, and on SQLite an error may roll everything back.
        notes.may_have_ended |=
            ends || error.is_some() || sql.0.contains("--") || sql.0.contains("/*");
        if error.is_none() && !ends {
            notes.blame = None;
        }
    }
}

/// A statement's error that no savepoint has undone, on a database that would commit anyway.
#[cfg(any(feature = "sqlite", feature = "mysql", feature = "mariadb"))]
#[derive(Default)]
pub(super) struct Swallowed(Arc<Mutex<Option<String>>>);

#[cfg(any(feature = "sqlite", feature = "mysql", feature = "mariadb"))]
impl Swallowed {
    /// What tells it, and `watch`, of each statement.
    pub(super) fn instrumentation(
        &self,
        watch: &Watch,
    ) -> impl FnMut(InstrumentationEvent<'_>) + use<> {
        let (seen, watch, mut before_savepoints) = (self.0.clone(), watch.clone(), Vec::new());
        move |event| {
            watch.on_event(&event);
            match event {
                InstrumentationEvent::FinishQuery { error: Some(error), .. } => {
                    seen.lock().get_or_insert_with(|| error.to_string());
                }
                InstrumentationEvent::BeginTransaction { .. } => {
                    before_savepoints.push(seen.lock().clone())
                }
                InstrumentationEvent::CommitTransaction { .. } => drop(before_savepoints.pop()),
                InstrumentationEvent::RollbackTransaction { .. } => {
                    *seen.lock() = before_savepoints.pop().flatten()
                }
                _ => {}
            }
        }
    }

    pub(super) fn take(&self) -> Option<String> {
        self.0.lock().take()
    }
}

/// Takes a query's SQL, and stops before its values are formatted.
struct FirstPiece(String);

impl Write for FirstPiece {
    fn write_str(&mut self, text: &str) -> std::fmt::Result {
        self.0.push_str(text);
        Err(std::fmt::Error)
    }
}
