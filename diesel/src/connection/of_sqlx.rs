use ferrybox_core::Error;
use futures_util::future::BoxFuture;
use sqlx::pool::PoolConnection;

use super::contract::Connection;
use super::operation::Operation;
use super::write_error::WriteError;
use crate::driver::sqlx::{Run, errors};

#[derive(Debug)]
#[allow(unreachable_pub, reason = "it is only ever inferred")]
pub struct Sqlx;

async fn run<C: Run, T>(
    connection: &mut C,
    is_in_transaction: bool,
    operation: Result<Operation<T>, Error>,
) -> Result<T, WriteError> {
    let (statements, mut answer) = operation?.start(C::DIALECT, !is_in_transaction)?;
    for statement in &statements {
        let found = connection.run_statement(statement).await;
        answer.add(statement, found.map_err(|cause| errors::failed(statement.attempted, cause))?);
    }
    Ok(answer.finish()?)
}

macro_rules! connections_to {
    ($database:ty: $($holder:ty),+) => {$(
        impl Connection<Sqlx> for $holder {
            type Output<'c, T: Send + 'static>
                = BoxFuture<'c, Result<T, WriteError>>
            where
                Self: 'c;

            fn run_operation<T: Send + 'static>(
                &mut self,
                operation: Result<Operation<T>, Error>,
            ) -> Self::Output<'_, T> {
                let connection: &mut <$database as sqlx::Database>::Connection = self;
                let is_in_transaction = sqlx::Connection::is_in_transaction(connection);
                Box::pin(run(connection, is_in_transaction, operation))
            }
        }
    )+};
}

#[cfg(feature = "postgres")]
connections_to!(sqlx::Postgres: sqlx::PgConnection, sqlx::PgTransaction<'_>, PoolConnection<sqlx::Postgres>);
#[cfg(feature = "sqlite")]
connections_to!(sqlx::Sqlite: sqlx::SqliteConnection, sqlx::SqliteTransaction<'_>, PoolConnection<sqlx::Sqlite>);
#[cfg(any(feature = "mysql", feature = "mariadb"))]
connections_to!(sqlx::MySql: sqlx::MySqlConnection, sqlx::MySqlTransaction<'_>, PoolConnection<sqlx::MySql>);

impl From<sqlx::Error> for WriteError {
    fn from(cause: sqlx::Error) -> Self {
        errors::failed("run the transaction", cause).into()
    }
}

impl From<WriteError> for sqlx::Error {
    fn from(error: WriteError) -> Self {
        errors::to_sqlx(error.into())
    }
}
