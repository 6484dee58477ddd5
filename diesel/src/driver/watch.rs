//! What a handler did on the connection that it was lent.

use std::fmt::Write;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use diesel::connection::InstrumentationEvent;
use ferrybox_core::internal::Blame;
use parking_lot::{Mutex, MutexGuard};

use crate::blame;

const ENDING: [&str; 4] = ["rollback", "abort", "commit", "end"];
const ORDINARY: [&str; 8] =
    ["select", "insert", "update", "delete", "with", "merge", "savepoint", "release"];

/// A connection's notes on the present call. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct Watch {
    notes: Arc<Mutex<Notes>>,
    settings: Arc<OnceLock<String>>,
}

#[derive(Debug, Default)]
pub(super) struct Notes {
    /// While it is lent, when the call's time is up.
    #[cfg_attr(not(feature = "sqlite"), allow(dead_code))]
    pub(super) deadline: Option<Instant>,
    pub(super) shares_transaction: bool,
    blame: Option<Blame>,
    may_have_ended: bool,
    may_have_set: bool,
    /// A statement whose future was dropped may still have run.
    unfinished: usize,
    /// Whether a handler has put instrumentation of its own in the place of ours.
    pub(super) is_cut_off: bool,
}

impl Watch {
    /// Starts one call. `shares_transaction` says that other messages are in its transaction.
    pub fn lend(&self, deadline: Instant, shares_transaction: bool) {
        let mut notes = self.notes();
        let (deadline, is_cut_off) = (Some(deadline), notes.is_cut_off);
        *notes = Notes { deadline, shares_transaction, is_cut_off, ..Notes::default() };
    }

    /// Whose fault it is that the call's last statement failed, leaving out rollbacks.
    pub fn blame(&self) -> Option<Blame> {
        self.notes().blame
    }

    /// Whether the call ran a statement that can end a shared transaction.
    pub fn may_have_ended(&self) -> bool {
        let notes = self.notes();
        notes.may_have_ended || notes.is_cut_off
    }

    /// Whether the text of a statement of the call, in a shared transaction, can change a setting.
    pub fn may_have_set(&self) -> bool {
        let notes = self.notes();
        notes.may_have_set || notes.unfinished > 0
    }

    /// Where to keep SQL that gives the connection its own settings back.
    pub fn settings(&self) -> &OnceLock<String> {
        &self.settings
    }

    pub(super) fn notes(&self) -> MutexGuard<'_, Notes> {
        self.notes.lock()
    }

    pub(super) fn on_event(&self, event: &InstrumentationEvent<'_>) {
        let mut notes = self.notes();
        notes.unfinished += usize::from(matches!(event, InstrumentationEvent::StartQuery { .. }));
        let InstrumentationEvent::FinishQuery { query, error, .. } = event else { return };
        notes.unfinished = notes.unfinished.saturating_sub(1);
        notes.blame = error.and_then(blame::of_diesel).or(notes.blame);
        if notes.blame.is_none() && !notes.shares_transaction {
            return;
        }
        let mut sql = FirstPiece(String::new());
        let _ = write!(sql, "{query}");
        let ends = first_words(&sql.0).any(|word| is_one_of(word, &ENDING));
        notes.may_have_set |= can_set(&sql.0);
        // A comment may stand before the word, and on SQLite an error may roll everything back.
        notes.may_have_ended |=
            ends || error.is_some() || sql.0.contains("--") || sql.0.contains("/*");
        if error.is_none() && !ends {
            notes.blame = None;
        }
    }
}

fn first_words(sql: &str) -> impl Iterator<Item = &str> {
    sql.split(';').filter_map(|statement| statement.split_whitespace().next())
}

fn is_one_of(word: &str, words: &[&str]) -> bool {
    words.iter().any(|one| word.eq_ignore_ascii_case(one))
}

/// Errs towards yes. Extensions name their setters as PostgreSQL names `set_config`.
fn can_set(sql: &str) -> bool {
    let is_setter = |name: &str| {
        name.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("set_"))
            || name.eq_ignore_ascii_case("pg_settings")
    };
    first_words(sql).any(|word| !is_one_of(word, &ORDINARY))
        || sql.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').any(is_setter)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_ordinary_statements_are_known_to_set_nothing() {
        for sql in [
            r#"UPDATE "assets" SET "asset_id" = $1, "reset_at" = $2"#,
            "with a as (select 1) insert into b select * from a;",
            "SAVEPOINT diesel_savepoint_1",
        ] {
            assert!(!can_set(sql), "{sql}");
        }
        for sql in [
            "set local role clerk",
            "select 1;SET LOCAL app.a = 1",
            r#"SELECT pg_catalog."set_config"($1, $2, true)"#,
            "select SET_CONFIG ('a.b', 'c', true)",
            "update pg_settings set setting = '1'",
            "/* why */ set local a.b = 1",
            "do $$ begin perform 1; end $$",
            "call enter(1)",
            "execute prepared",
        ] {
            assert!(can_set(sql), "{sql}");
        }
    }
}
