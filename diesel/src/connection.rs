//! Runs our statements on a connection that the user owns, inside their transaction.

use std::fmt;

use diesel::connection::{LoadConnection, TransactionManagerStatus};
use diesel::result::DatabaseErrorKind;
use diesel_async::AsyncConnection;
use ferrybox_core::{Error, ErrorKind};
use futures_util::future::BoxFuture;

use crate::Dialect;
use crate::driver::run_on;
use crate::error::failed;
use crate::statement::{Row, Statement};

/// Why a write in the user's transaction failed.
///
/// It converts to and from Diesel's error, so `?` works in a transaction of either error type. A
/// serialization failure stays one, for your retry loop; anything else is a `QueryBuilderError`.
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

    /// The Diesel error underneath, if the database is what failed.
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

type Finish<T> = Box<dyn FnOnce(Vec<Row>) -> Result<T, Error> + Send>;

/// Statements for the user's connection, and what to make of the rows of those that are
/// [answering](Statement::answering).
pub struct Operation<T> {
    dialect: Dialect,
    statements: Vec<Statement>,
    needs_transaction: bool,
    finish: Finish<T>,
}

impl<T> Operation<T> {
    /// An operation on a database of this dialect.
    pub fn new(
        dialect: Dialect,
        statements: Vec<Statement>,
        finish: impl FnOnce(Vec<Row>) -> Result<T, Error> + Send + 'static,
    ) -> Self {
        Self { dialect, statements, needs_transaction: false, finish: Box::new(finish) }
    }

    /// Whether to refuse a connection that is not in a transaction.
    #[must_use]
    pub fn needs_transaction(mut self, needs: bool) -> Self {
        self.needs_transaction = needs;
        let check = self.dialect.rules().check_transaction.filter(|_| needs);
        if let Some((check, first)) = check.zip(self.statements.first()) {
            let check = Statement::new(first.vocabulary.clone(), first.attempted, check.into());
            self.statements.insert(0, check);
        }
        self
    }

    /// The same statements, with another result.
    pub fn map<U>(self, map: impl FnOnce(T) -> U + Send + 'static) -> Operation<U>
    where
        T: 'static,
    {
        let Self { dialect, statements, needs_transaction, finish } = self;
        let finish = Box::new(|rows| finish(rows).map(map));
        Operation { dialect, statements, needs_transaction, finish }
    }

    /// Runs it in a transaction of its own.
    pub async fn commit(self, database: &crate::Database) -> Result<T, Error> {
        let mut transaction = database.transaction().await?;
        let mut rows = Vec::new();
        for statement in self.statements {
            let answers = statement.answers;
            rows.extend(transaction.rows(statement).await?.into_iter().filter(|_| answers));
        }
        let result = (self.finish)(rows)?;
        transaction.commit().await?;
        Ok(result)
    }

    fn check(&self, dialect: Dialect, status: &mut TransactionManagerStatus) -> Result<(), Error> {
        let reason = if dialect != self.dialect {
            format!("the connection is to {dialect:?}, and the outbox is on {:?}", self.dialect)
        } else if self.needs_transaction && matches!(status.transaction_depth(), Ok(None)) {
            "the connection is not in a transaction, so nothing would tie the event to your \
             writes; use `connection.transaction(..)`, or `Outbox::allow_outside_transaction`"
                .to_owned()
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorKind::Setup, "write to the outbox", reason))
    }
}

impl<T> fmt::Debug for Operation<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Operation").finish_non_exhaustive()
    }
}

/// A Diesel connection that an outbox can write to: `AsyncPgConnection`, `PgConnection`,
/// their like for SQLite, MySQL and MariaDB, or any of them checked out of a pool.
///
/// `M` only tells these apart, and is always inferred.
#[diagnostic::on_unimplemented(
    message = "an outbox cannot write to `{Self}`",
    note = "pass `&mut` a Diesel connection to PostgreSQL, SQLite, MySQL or MariaDB, sync or async",
    note = "check that ferrybox's feature for that database is on, and that it uses the same Diesel version"
)]
pub trait Connection<M> {
    /// `Result<T, WriteError>` on a sync connection, and a future of that on an async one.
    type Output<'c, T: Send + 'static>
    where
        Self: 'c;

    #[doc(hidden)]
    fn run_operation<T: Send + 'static>(
        &mut self,
        operation: Result<Operation<T>, Error>,
    ) -> Self::Output<'_, T>;
}

#[derive(Debug)]
pub struct Blocking<DB>(DB);
#[derive(Debug)]
pub struct Async<DB>(DB);

macro_rules! connections_to {
    ($backend:ty, $dialect:expr) => {
        #[diagnostic::do_not_recommend]
        impl<C: LoadConnection<Backend = $backend>> Connection<Blocking<$backend>> for C {
            type Output<'c, T: Send + 'static>
                = Result<T, WriteError>
            where
                C: 'c;

            fn run_operation<T: Send + 'static>(
                &mut self,
                operation: Result<Operation<T>, Error>,
            ) -> Result<T, WriteError> {
                use diesel::RunQueryDsl;
                use diesel::connection::TransactionManager;
                let operation = operation?;
                operation
                    .check($dialect, C::TransactionManager::transaction_manager_status_mut(self))?;
                let mut rows = Vec::new();
                for statement in &operation.statements {
                    let found = run_on!(self, statement).map_err(|cause| failed(statement.attempted, cause))?;
                    rows.extend(found.into_iter().filter(|_| statement.answers));
                }
                Ok((operation.finish)(rows)?)
            }
        }

        #[diagnostic::do_not_recommend]
        impl<C: AsyncConnection<Backend = $backend>> Connection<Async<$backend>> for C {
            type Output<'c, T: Send + 'static>
                = BoxFuture<'c, Result<T, WriteError>>
            where
                C: 'c;

            fn run_operation<T: Send + 'static>(
                &mut self,
                operation: Result<Operation<T>, Error>,
            ) -> Self::Output<'_, T> {
                use diesel_async::{RunQueryDsl, TransactionManager};
                Box::pin(async move {
                    let operation = operation?;
                    operation.check(
                        $dialect,
                        C::TransactionManager::transaction_manager_status_mut(self),
                    )?;
                    let mut rows = Vec::new();
                    for statement in &operation.statements {
                        let found = run_on!(self, statement, .await);
                        let found = found.map_err(|cause| failed(statement.attempted, cause))?;
                        rows.extend(found.into_iter().filter(|_| statement.answers));
                    }
                    Ok((operation.finish)(rows)?)
                })
            }
        }
    };
}

#[cfg(feature = "postgres")]
connections_to!(diesel::pg::Pg, Dialect::Postgres);
#[cfg(feature = "sqlite")]
connections_to!(diesel::sqlite::Sqlite, Dialect::Sqlite);
#[cfg(feature = "mysql")]
connections_to!(diesel::mysql::Mysql, Dialect::Mysql);
#[cfg(feature = "mariadb")]
connections_to!(diesel::mariadb::Mariadb, Dialect::Mysql);
