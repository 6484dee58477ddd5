use diesel::result::{DatabaseErrorKind, Error as DieselError};
use ferrybox_core::internal::causes;
use ferrybox_core::{Error, ErrorKind};

use crate::dialect::{self, Complaint, Rules, postgres};

/// The SQLSTATE of the error, or for one underneath it.
pub fn sqlstate(error: &(dyn std::error::Error + 'static)) -> Option<String> {
    causes(error).find_map(|cause| match cause.downcast_ref()? {
        DieselError::DatabaseError(_, details) => Some(details.sqlstate()?.to_string()),
        _ => None,
    })
}

/// The first answer that any dialect has about a server's error. An error does not say whose it is.
pub(crate) fn ask_dialects<T>(
    error: &DieselError,
    ask: impl Fn(&Rules, Complaint<'_>) -> Option<T>,
) -> Option<T> {
    let DieselError::DatabaseError(_, details) = error else { return None };
    let state = details.sqlstate().map(|state| state.to_string());
    let complaint = Complaint { state: state.as_deref(), text: details.message() };
    dialect::ALL.iter().find_map(|rules| ask(rules, complaint))
}

/// Whether a retry can help with a Diesel error, and why.
pub(crate) fn kind_of(error: &DieselError) -> ErrorKind {
    use DatabaseErrorKind::{ClosedConnection, SerializationFailure, UnableToSendCommand, Unknown};
    match error {
        DieselError::BrokenTransactionManager => ErrorKind::Unavailable,
        DieselError::QueryBuilderError(ours) => {
            ours.downcast_ref().map_or(ErrorKind::Invalid, Error::kind)
        }
        DieselError::DatabaseError(kind, details)
            if *kind == Unknown || details.sqlstate().is_some() =>
        {
            ask_dialects(error, |rules, complaint| (rules.kind_of)(complaint))
                .unwrap_or(ErrorKind::Invalid)
        }
        DieselError::DatabaseError(ClosedConnection | UnableToSendCommand, _) => {
            ErrorKind::Unavailable
        }
        DieselError::DatabaseError(SerializationFailure, _) => ErrorKind::Contention,
        _ => ErrorKind::Invalid,
    }
}

/// Whether a row was refused because its key is taken.
pub(crate) fn is_duplicate(error: &Error) -> bool {
    let is_one = |cause: &DieselError| {
        matches!(cause, DieselError::DatabaseError(DatabaseErrorKind::UniqueViolation, _))
    };
    causes(error).any(|cause| cause.downcast_ref().is_some_and(is_one))
}

pub(crate) fn failed(attempted: &str, cause: DieselError) -> Error {
    match kind_of(&cause) {
        ErrorKind::Schema => Error::new(ErrorKind::Schema, attempted, NotMigrated(cause)),
        kind if is_poolers_mix_up(&cause) => Error::new(kind, attempted, BehindPooler(cause)),
        kind => Error::new(kind, attempted, cause),
    }
}

/// Whether a prepared statement is missing, or another client's has its name.
pub fn is_poolers_mix_up(error: &(dyn std::error::Error + 'static)) -> bool {
    sqlstate(error).is_some_and(|state| postgres::POOLERS_MIX_UPS.contains(&state.as_str()))
}

#[derive(Debug, thiserror::Error)]
#[error("{0}; behind PgBouncer, use version 1.21 or later and set max_prepared_statements")]
struct BehindPooler(#[source] DieselError);

#[derive(Debug, thiserror::Error)]
#[error("{0}; if the tables are missing, call `Database::migrate` or run `ferrybox migrate`")]
struct NotMigrated(#[source] DieselError);

#[cfg(test)]
mod tests {
    use super::*;
    use crate::WriteError;

    #[test]
    fn a_passing_fault_stays_one_through_diesels_error_and_back() {
        let of_kind = |kind| {
            DieselError::from(WriteError::from(DieselError::DatabaseError(
                kind,
                Box::new(String::new()),
            )))
        };
        let lost_race = of_kind(DatabaseErrorKind::SerializationFailure);
        assert!(matches!(
            lost_race,
            DieselError::DatabaseError(DatabaseErrorKind::SerializationFailure, _)
        ));
        assert_eq!(WriteError::from(lost_race).kind(), ErrorKind::Contention);
        assert_eq!(
            WriteError::from(of_kind(DatabaseErrorKind::ClosedConnection)).kind(),
            ErrorKind::Unavailable
        );
    }
}
