use diesel::result::{DatabaseErrorKind, Error as DieselError};
use ferrybox_core::internal::causes;
use ferrybox_core::{Error, ErrorKind};

pub(crate) const SQLITE_LOCKED: [&str; 2] = ["database is locked", "database table is locked"];
pub(crate) const SQLITE_FULL: &str = "database or disk is full";

/// PostgreSQL's code for the error, or for one underneath it.
pub fn sqlstate(error: &(dyn std::error::Error + 'static)) -> Option<String> {
    causes(error).find_map(|cause| match cause.downcast_ref()? {
        DieselError::DatabaseError(_, details) => Some(details.sqlstate()?.to_string()),
        _ => None,
    })
}

/// Whether a retry can help with a Diesel error, and why.
pub(crate) fn kind_of(error: &DieselError) -> ErrorKind {
    let (kind, details) = match error {
        DieselError::DatabaseError(kind, details) => (kind, details),
        DieselError::BrokenTransactionManager => return ErrorKind::Unavailable,
        DieselError::QueryBuilderError(ours) => {
            return ours.downcast_ref().map_or(ErrorKind::Invalid, Error::kind);
        }
        _ => return ErrorKind::Invalid,
    };
    if let Some(state) = details.sqlstate() {
        return kind_of_state(&state.to_string());
    }
    // SQLite has no SQLSTATE, and Diesel passes on little but the text.
    // A trigger's own text may hold any of these words, so only the start counts.
    let says = |text: &str| details.message().starts_with(text);
    match kind {
        DatabaseErrorKind::ClosedConnection | DatabaseErrorKind::UnableToSendCommand => {
            ErrorKind::Unavailable
        }
        DatabaseErrorKind::SerializationFailure => ErrorKind::Contention,
        DatabaseErrorKind::Unknown if SQLITE_LOCKED.into_iter().any(says) => ErrorKind::Contention,
        DatabaseErrorKind::Unknown if says("no such table") || says("no such column") => {
            ErrorKind::Schema
        }
        DatabaseErrorKind::Unknown
            if says("file is not a database")
                || says("database disk image")
                || says("malformed database") =>
        {
            ErrorKind::Setup
        }
        DatabaseErrorKind::Unknown if says("attempt to write a readonly") => ErrorKind::Denied,
        DatabaseErrorKind::Unknown
            if says(SQLITE_FULL)
                || says("disk I/O error")
                || says("unable to open")
                || says("locking protocol") =>
        {
            ErrorKind::Unavailable
        }
        _ => ErrorKind::Invalid,
    }
}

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

pub(crate) fn failed(attempted: &str, cause: DieselError) -> Error {
    match kind_of(&cause) {
        ErrorKind::Schema => Error::new(ErrorKind::Schema, attempted, NotMigrated(cause)),
        kind if is_poolers_mix_up(&cause) => Error::new(kind, attempted, BehindPooler(cause)),
        kind => Error::new(kind, attempted, cause),
    }
}

/// Whether a prepared statement is missing, or another client's has its name.
pub fn is_poolers_mix_up(error: &(dyn std::error::Error + 'static)) -> bool {
    matches!(sqlstate(error).as_deref(), Some("26000" | "42P05"))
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
