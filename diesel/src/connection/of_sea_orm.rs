use std::sync::Arc;

use ferrybox_core::Error;
use futures_util::future::BoxFuture;
use sea_orm::{DatabaseTransaction, DbErr, RuntimeErr};

use super::contract::Connection;
use super::operation::Operation;
use super::write_error::WriteError;
use crate::driver::sea_orm as driver;

#[derive(Debug)]
#[allow(unreachable_pub, reason = "it is only ever inferred")]
pub struct SeaOrm;

async fn run<T>(
    transaction: &DatabaseTransaction,
    operation: Result<Operation<T>, Error>,
) -> Result<T, WriteError> {
    let (statements, mut answer) = operation?.start(driver::dialect(transaction), false)?;
    for statement in &statements {
        let found = driver::run(transaction, statement).await;
        answer.add(statement, found.map_err(|cause| driver::failed(statement.attempted, cause))?);
    }
    Ok(answer.finish()?)
}

macro_rules! transactions {
    ($($holder:ty),+) => {$(
        impl Connection<SeaOrm> for $holder {
            type Output<'c, T: Send + 'static>
                = BoxFuture<'c, Result<T, WriteError>>
            where
                Self: 'c;

            fn run_operation<T: Send + 'static>(
                &mut self,
                operation: Result<Operation<T>, Error>,
            ) -> Self::Output<'_, T> {
                Box::pin(run(self, operation))
            }
        }
    )+};
}

// SeaORM gives its closures a shared reference.
transactions!(DatabaseTransaction, &DatabaseTransaction);

impl From<DbErr> for WriteError {
    fn from(cause: DbErr) -> Self {
        driver::failed("run the transaction", cause).into()
    }
}

impl From<WriteError> for DbErr {
    fn from(error: WriteError) -> Self {
        Self::Exec(RuntimeErr::SqlxError(Arc::new(error.into())))
    }
}
