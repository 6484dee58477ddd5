use diesel::connection::LoadConnection;
use diesel_async::AsyncConnection;
use ferrybox_core::Error;
use futures_util::future::BoxFuture;

use super::contract::Connection;
use super::operation::Operation;
use super::write_error::WriteError;
use crate::Dialect;
use crate::driver::{depth, run_on};
use crate::error::failed;
use crate::statement::Row;

#[derive(Debug)]
#[allow(dead_code, unreachable_pub, reason = "with no database feature, nothing names it")]
pub struct Blocking<DB>(DB);
#[derive(Debug)]
#[allow(dead_code, unreachable_pub, reason = "with no database feature, nothing names it")]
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
                let status = C::TransactionManager::transaction_manager_status_mut(self);
                let (statements, mut answer) = operation?.start($dialect, depth(status) == Some(0))?;
                for statement in &statements {
                    let found = run_on!(self, statement);
                    answer.add(statement, found.map_err(|cause| failed(statement.attempted, cause))?);
                }
                Ok(answer.finish()?)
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
                    let status = C::TransactionManager::transaction_manager_status_mut(self);
                    let (statements, mut answer) = operation?.start($dialect, depth(status) == Some(0))?;
                    for statement in &statements {
                        let found = run_on!(self, statement, .await);
                        answer.add(statement, found.map_err(|cause| failed(statement.attempted, cause))?);
                    }
                    Ok(answer.finish()?)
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
