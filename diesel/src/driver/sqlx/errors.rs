//! Errors are judged in Diesel's form, whichever client met them.

use std::borrow::Cow;
use std::fmt;

use diesel::result::{DatabaseErrorInformation, DatabaseErrorKind, Error as DieselError, SqlState};
use ferrybox_core::internal::causes;
use ferrybox_core::{Error, ErrorKind};
use parking_lot::Mutex;
use sqlx::error::DatabaseError;

type AnyError = dyn std::error::Error + Send + Sync + 'static;

/// What a server said.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Said {
    message: String,
    state: Option<SqlState>,
}

fn of_server(said: &dyn DatabaseError) -> DieselError {
    let state = said.code().and_then(|code| code.parse().ok());
    let kind = match said.code().as_deref() {
        Some("40001") => DatabaseErrorKind::SerializationFailure,
        _ if said.is_unique_violation() => DatabaseErrorKind::UniqueViolation,
        _ => DatabaseErrorKind::Unknown,
    };
    DieselError::DatabaseError(kind, Box::new(Said { message: said.message().to_owned(), state }))
}

pub(crate) fn translate(error: &sqlx::Error) -> DieselError {
    use sqlx::Error::{
        Configuration, Database, Io, PoolClosed, PoolTimedOut, Protocol, Tls, WorkerCrashed,
    };
    let ours = |kind| {
        DieselError::QueryBuilderError(Error::new(kind, "use sqlx", error.to_string()).into())
    };
    match error {
        Database(said) => of_server(&**said),
        Io(_) | Protocol(_) | WorkerCrashed => DieselError::DatabaseError(
            DatabaseErrorKind::ClosedConnection,
            Box::new(error.to_string()),
        ),
        PoolTimedOut => ours(ErrorKind::Unavailable),
        Configuration(_) | Tls(_) | PoolClosed => ours(ErrorKind::Setup),
        _ => ours(ErrorKind::Invalid),
    }
}

/// `cause` in Diesel's form, if it is sqlx's. `anyhow` hides the outer error, and leaves the server's.
pub(crate) fn translate_any(cause: &(dyn std::error::Error + 'static)) -> Option<DieselError> {
    #[cfg(feature = "postgres")]
    if let Some(said) = cause.downcast_ref::<sqlx::postgres::PgDatabaseError>() {
        return Some(of_server(said));
    }
    #[cfg(feature = "sea-orm")]
    if let Some(sea_orm::RuntimeErr::SqlxError(inner)) = cause.downcast_ref() {
        return Some(translate(inner));
    }
    if let Some(said) = cause.downcast_ref::<Box<dyn DatabaseError>>() {
        return Some(of_server(&**said));
    }
    cause.downcast_ref().map(translate)
}

/// An error as we have judged it, and as sqlx gave it.
#[derive(Debug)]
struct Kept {
    judged: Error,
    original: Mutex<Option<sqlx::Error>>,
}

impl fmt::Display for Kept {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.judged.reason())
    }
}

impl std::error::Error for Kept {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.judged.source()
    }
}

/// Judges an error on the user's connection, and keeps a server's for [`to_sqlx`].
pub(crate) fn failed(attempted: &str, cause: sqlx::Error) -> Error {
    let judged = crate::error::failed(attempted, translate(&cause));
    // For missing tables, our advice is worth more than the type.
    if cause.as_database_error().is_none() || judged.kind() == ErrorKind::Schema {
        return judged;
    }
    Error::new(judged.kind(), attempted, Kept { judged, original: Mutex::new(Some(cause)) })
}

/// A server's error is given back as it came, for the user's retry loop.
pub(crate) fn to_sqlx(error: Error) -> sqlx::Error {
    let kept = causes(&error).find_map(|cause| cause.downcast_ref::<Kept>());
    if let Some(original) = kept.and_then(|kept| kept.original.lock().take()) {
        return original;
    }
    let state = causes(&error).find_map(|cause| match cause.downcast_ref()? {
        DieselError::DatabaseError(_, said) => said.sqlstate(),
        _ => None,
    });
    match state {
        Some(_) => sqlx::Error::Database(Box::new(Said { message: error.to_string(), state })),
        None if error.kind() == ErrorKind::Unavailable => {
            sqlx::Error::Io(std::io::Error::other(error))
        }
        None => sqlx::Error::InvalidArgument(error.to_string()),
    }
}

impl DatabaseErrorInformation for Said {
    fn message(&self) -> &str {
        &self.message
    }

    fn details(&self) -> Option<&str> {
        None
    }

    fn hint(&self) -> Option<&str> {
        None
    }

    fn table_name(&self) -> Option<&str> {
        None
    }

    fn column_name(&self) -> Option<&str> {
        None
    }

    fn constraint_name(&self) -> Option<&str> {
        None
    }

    fn statement_position(&self) -> Option<i32> {
        None
    }

    fn sqlstate(&self) -> Option<SqlState> {
        self.state
    }
}

impl DatabaseError for Said {
    fn message(&self) -> &str {
        &self.message
    }

    fn code(&self) -> Option<Cow<'_, str>> {
        Some(self.state?.to_string().into())
    }

    fn as_error(&self) -> &AnyError {
        self
    }

    fn as_error_mut(&mut self) -> &mut AnyError {
        self
    }

    fn into_error(self: Box<Self>) -> Box<AnyError> {
        self
    }

    fn kind(&self) -> sqlx::error::ErrorKind {
        sqlx::error::ErrorKind::Other
    }
}
