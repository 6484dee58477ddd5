//! Whose fault it is that a handler's statement failed.

use diesel::result::{DatabaseErrorKind, Error as DieselError};
use ferrybox_core::internal::{Blame, causes};

use crate::dialect;
use crate::error::ask_dialects;

/// `None` unless the error comes from the database, and says more than that an earlier one has
/// aborted the transaction.
pub(crate) fn of_diesel(error: &DieselError) -> Option<Blame> {
    use DatabaseErrorKind::{ClosedConnection, SerializationFailure, UnableToSendCommand, Unknown};
    let DieselError::DatabaseError(kind, details) = error else { return None };
    if ask_dialects(error, |rules, complaint| (rules.is_aftermath)(complaint).then_some(()))
        .is_some()
    {
        return None;
    }
    Some(match kind {
        _ if *kind == Unknown || details.sqlstate().is_some() => {
            ask_dialects(error, |rules, complaint| (rules.blame)(complaint)).unwrap_or(Blame::Own)
        }
        ClosedConnection | UnableToSendCommand => Blame::Doubtful,
        SerializationFailure => Blame::Contention,
        _ => Blame::Own,
    })
}

/// The blame in an error of Diesel or sqlx anywhere under `error`.
///
/// `anyhow` and `#[error(transparent)]` hide its type, and leave only its text. That counts only if
/// `may_go_by_text`, since another system's error can have the same words.
pub fn blame_in(error: &(dyn std::error::Error + 'static), may_go_by_text: bool) -> Option<Blame> {
    let by_text = |text: String| {
        let mut known = dialect::ALL.iter().flat_map(|rules| rules.blame_by_text);
        let blame = known.find_map(|(start, blame)| text.starts_with(start).then_some(*blame));
        blame.or((text == "connection closed").then_some(Blame::Doubtful))
    };
    let by_type = |cause: &(dyn std::error::Error + 'static)| {
        #[cfg(feature = "sqlx")]
        if let Some(translated) = crate::driver::sqlx::errors::translate_any(cause) {
            return of_diesel(&translated);
        }
        of_diesel(cause.downcast_ref()?)
    };
    causes(error).find_map(by_type).or_else(|| {
        causes(error).filter(|_| may_go_by_text).find_map(|cause| by_text(cause.to_string()))
    })
}
