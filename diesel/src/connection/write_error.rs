use std::fmt;

use diesel::result::DatabaseErrorKind;
use ferrybox_core::{Error, ErrorKind};

/// Why a write in the user's transaction failed.
///
/// It converts to and from Diesel's error, so `?` works in a transaction of either error type. A
/// serialization failure stays one, for your retry loop; anything else is a `QueryBuilderError`.
/// With those features, it does the same for sqlx's error and SeaORM's, where a server's error keeps its code.
#[derive(Clone, thiserror::Error)]
#[error(transparent)]
pub struct WriteError(#[from] Error);

impl WriteError {
    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind()
    }

    /// Whether the same transaction may succeed later.
    pub fn is_transient(&self) -> bool {
        self.0.is_transient()
    }

    /// The Diesel error underneath, if the database is what failed. An error of sqlx is given in this form too.
    pub fn diesel(&self) -> Option<&diesel::result::Error> {
        ferrybox_core::internal::causes(self).find_map(|cause| cause.downcast_ref())
    }
}

impl fmt::Debug for WriteError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl From<WriteError> for Error {
    fn from(error: WriteError) -> Self {
        error.0
    }
}

impl From<diesel::result::Error> for WriteError {
    fn from(cause: diesel::result::Error) -> Self {
        Self(Error::new(crate::error::kind_of(&cause), "run the transaction", cause))
    }
}

impl From<WriteError> for diesel::result::Error {
    fn from(error: WriteError) -> Self {
        match error.diesel() {
            Some(Self::DatabaseError(kind @ DatabaseErrorKind::SerializationFailure, _)) => {
                Self::DatabaseError(*kind, Box::new(error.to_string()))
            }
            _ => Self::QueryBuilderError(Box::new(error.0)),
        }
    }
}
