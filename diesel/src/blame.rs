//! Whose fault it is that a handler's statement failed.
//!
//! It is stricter than [`kind_of`], which judges our own statements: a handler can cause almost any
//! state, and only those that say something about the server are excused.

use diesel::result::{DatabaseErrorKind, Error as DieselError};
use ferrybox_core::ErrorKind;
use ferrybox_core::internal::{Blame, causes};

use crate::error::{SQLITE_FULL, SQLITE_LOCKED, kind_of, sqlstate};

/// How the databases' messages start, in English.
const BY_TEXT: [(&str, Blame); 9] = [
    ("canceling statement due to lock timeout", Blame::Contention),
    ("could not obtain lock on", Blame::Contention),
    ("could not serialize access", Blame::Contention),
    ("deadlock detected", Blame::Contention),
    (SQLITE_LOCKED[0], Blame::Contention),
    (SQLITE_LOCKED[1], Blame::Contention),
    ("could not extend file", Blame::Outage),
    (SQLITE_FULL, Blame::Outage),
    ("terminating connection", Blame::Doubtful),
];

/// `None` unless the error comes from the database, and says more than that an earlier one has
/// aborted the transaction.
pub(crate) fn of_diesel(error: &DieselError) -> Option<Blame> {
    let DieselError::DatabaseError(kind, _) = error else { return None };
    let Some(state) = sqlstate(error) else {
        return Some(match (kind, kind_of(error)) {
            (DatabaseErrorKind::ClosedConnection | DatabaseErrorKind::UnableToSendCommand, _) => {
                Blame::Doubtful
            }
            (_, ErrorKind::Contention) => Blame::Contention,
            (_, ErrorKind::Unavailable) => Blame::Outage,
            _ => Blame::Own,
        });
    };
    Some(match (state.as_str(), state.get(..2).unwrap_or_default()) {
        ("25P02", _) => return None,
        ("55P03" | "40P01" | "40001", _) => Blame::Contention,
        ("53100" | "53300", _) => Blame::Outage,
        ("25006" | "25P03" | "26000" | "42P05" | "53000" | "53200", _) => Blame::Doubtful,
        ("57P01" | "57P02" | "57P03" | "57P05", _) | (_, "08" | "58") => Blame::Doubtful,
        _ => Blame::Own,
    })
}

/// The blame in a Diesel error anywhere under `error`.
///
/// `anyhow` and `#[error(transparent)]` hide its type, and leave only its text. That counts only if
/// `may_go_by_text`, since another system's error can have the same words.
pub fn blame_in(error: &(dyn std::error::Error + 'static), may_go_by_text: bool) -> Option<Blame> {
    let by_text = |text: String| match text.as_str() {
        "connection closed" => Some(Blame::Doubtful),
        _ => {
            BY_TEXT.into_iter().find_map(|(start, blame)| text.starts_with(start).then_some(blame))
        }
    };
    causes(error).find_map(|cause| of_diesel(cause.downcast_ref()?)).or_else(|| {
        causes(error).filter(|_| may_go_by_text).find_map(|cause| by_text(cause.to_string()))
    })
}
