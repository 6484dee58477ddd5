//! One connection of any driver, behind one interface.

use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;
use diesel::QueryResult;
use ferrybox_core::Error;
use futures_util::future::BoxFuture;

use super::watch::Watch;
use crate::statement::{Row, Statement};

/// Opens a connection that no pool counts.
pub(crate) type Connect =
    Arc<dyn Fn() -> BoxFuture<'static, Result<Box<dyn RawConnection>, Error>> + Send + Sync>;

/// Asks the server to stop whatever a connection is running.
pub(crate) type Cancel = Box<dyn Fn() -> BoxFuture<'static, ()> + Send + Sync>;

/// One connection. After a future of it is dropped unfinished, its statement may still run.
#[async_trait]
pub trait RawConnection: Send + 'static {
    /// Runs a statement, and returns all its rows.
    async fn run(&mut self, statement: Statement) -> QueryResult<Vec<Row>>;

    /// Runs plain SQL in one round trip.
    async fn batch(&mut self, sql: &str) -> QueryResult<()>;

    /// Runs plain SQL that begins a transaction.
    async fn begin(&mut self, sql: &str) -> QueryResult<()> {
        self.batch(sql).await
    }

    /// Does that, and then runs a statement. The statement may be sent before the SQL has ended, and
    /// so must do no harm if that fails.
    async fn begin_then(&mut self, sql: &str, statement: Statement) -> QueryResult<Vec<Row>> {
        self.begin(sql).await?;
        self.run(statement).await
    }

    /// Runs plain SQL that ends the transaction.
    async fn end(&mut self, sql: &str) -> QueryResult<()> {
        self.batch(sql).await
    }

    /// Whether only a transaction keeps this statement's parts on one connection of a pooler.
    fn needs_transaction_for(&self, _statement: &Statement) -> bool {
        false
    }

    /// Sends plain SQL, and where it can, does not wait for the answer.
    async fn batch_unanswered(&mut self, sql: &str) -> QueryResult<()> {
        self.batch(sql).await
    }

    /// `None` where a statement ends by itself at its call's deadline.
    fn canceller(&mut self) -> Option<Cancel>;

    /// `None` on a connection of the user's pool, whose instrumentation is theirs.
    fn watch(&mut self) -> Option<Watch>;

    /// The next notification's payload. `None` once the connection has ended.
    async fn notification(&mut self) -> Option<String> {
        None
    }

    /// Asks the server, where an idle connection does not notice by itself that it was closed.
    async fn is_alive(&mut self) -> bool {
        true
    }

    /// The client library's own connection, for a handler.
    fn as_any(&mut self) -> &mut dyn Any;

    /// How many transactions and savepoints the client library takes to be open. `None` if it is lost.
    fn depth(&mut self) -> Option<u32>;

    /// Whether it is closed, or was left in a transaction.
    fn is_broken(&mut self) -> bool;

    /// A statement's error that no savepoint has undone, on a database that would commit anyway.
    fn take_swallowed_error(&mut self) -> Option<String>;

    /// Tells the client library of a transaction that plain SQL began or ended, so that a handler's own
    /// becomes a savepoint.
    fn mark_transaction(&mut self, open: bool) -> QueryResult<()>;
}
