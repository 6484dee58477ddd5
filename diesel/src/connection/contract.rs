use ferrybox_core::Error;

use super::operation::Operation;

/// A connection that an outbox can write to: `AsyncPgConnection`, `PgConnection`,
/// their like for SQLite, MySQL and MariaDB, or any of them checked out of a pool. With those
/// features, it is also a connection or a transaction of sqlx, or a transaction of SeaORM.
///
/// `M` only tells these apart, and is always inferred.
#[diagnostic::on_unimplemented(
    message = "an outbox cannot write to `{Self}`",
    note = "pass `&mut` a Diesel connection to PostgreSQL, SQLite, MySQL or MariaDB, sync or async",
    note = "for a transaction of sqlx or SeaORM, turn on ferrybox's feature `sqlx` or `sea-orm`",
    note = "check that ferrybox's feature for that database is on, and that it uses the same version of your client"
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
