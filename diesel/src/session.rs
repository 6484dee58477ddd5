use std::time::Duration;

use diesel::QueryResult;
use ferrybox_core::{Error, ErrorKind};
use tokio::sync::OwnedMutexGuard;

use crate::driver::RawConnection;
use crate::driver::pools::Checkout;
use crate::error::{failed, is_duplicate};
use crate::shares::Share;
use crate::statement::{FromRow, Row, Statement, decode};

/// How long one of our own statements may take before its connection is given up as stalled.
const STATEMENT_DEADLINE: Duration = Duration::from_secs(30);

/// How long SQL may wait behind a statement that a handler abandoned, before that is cancelled.
const CANCEL_AFTER: Duration = Duration::from_millis(250);
/// How long it may then take for the connection to answer.
const CANCEL_TIME: Duration = Duration::from_secs(3);

/// A checked-out connection.
///
/// It goes back to its pool only if it is dropped between statements and outside a transaction.
/// Otherwise it is closed and its statement cancelled, so every method is safe to cancel.
pub struct Session {
    checkout: Option<Box<dyn Checkout>>,
    in_transaction: bool,
    reusable: bool,
    /// Whether its last statement has had no answer.
    is_waiting: bool,
    /// Whether it is closed at the end, however that comes.
    is_tainted: bool,
    /// Whether a statement by itself must ask for read committed.
    pub(crate) has_strict_default: bool,
    deadline: Duration,
    /// Follows whatever ends a transaction.
    after_end: &'static str,
    /// SQLite's turn to write.
    _turn: Option<OwnedMutexGuard<()>>,
    pub(crate) share: Option<Share>,
}

impl Session {
    pub(crate) fn new(
        checkout: Box<dyn Checkout>,
        turn: Option<OwnedMutexGuard<()>>,
        after_end: &'static str,
    ) -> Self {
        let (checkout, deadline) = (Some(checkout), STATEMENT_DEADLINE);
        Self {
            checkout,
            in_transaction: false,
            reusable: true,
            is_waiting: false,
            is_tainted: false,
            has_strict_default: false,
            deadline,
            after_end,
            _turn: turn,
            share: None,
        }
    }

    /// Sets how long each statement may take.
    pub fn set_deadline(&mut self, deadline: Duration) {
        self.deadline = deadline;
    }

    /// The connection itself.
    pub fn connection(&mut self) -> Option<&mut dyn RawConnection> {
        self.checkout.as_mut().map(|checkout| checkout.connection())
    }

    async fn guarded<T>(
        &mut self,
        attempted: &str,
        work: impl for<'c> FnOnce(
            &'c mut dyn RawConnection,
        ) -> futures_util::future::BoxFuture<'c, QueryResult<T>>,
    ) -> Result<T, Error> {
        let unavailable = |reason: String| Error::new(ErrorKind::Unavailable, attempted, reason);
        let (deadline, was_reusable) =
            (self.deadline, std::mem::replace(&mut self.reusable, false));
        self.is_waiting |= was_reusable;
        let connection = self.connection().filter(|_| was_reusable);
        let connection =
            connection.ok_or_else(|| unavailable("the connection was given up".to_owned()))?;
        let result = tokio::time::timeout(deadline, work(connection))
            .await
            .map_err(|_| unavailable(format!("the database did not answer in {deadline:?}")))?
            .map_err(|cause| failed(attempted, cause));
        self.is_waiting = false;
        self.reusable = !result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unavailable);
        result
    }

    pub(crate) async fn rows(&mut self, statement: Statement) -> Result<Vec<Row>, Error> {
        let is_wrapped = self.has_strict_default
            || self
                .connection()
                .is_some_and(|connection| connection.needs_transaction_for(&statement));
        if self.in_transaction || !is_wrapped {
            return self.guarded(statement.attempted, |connection| connection.run(statement)).await;
        }
        // Our reads would make the user's serializable transactions fail. A session's setting would
        // reach other clients of a pooler.
        self.in_transaction = true;
        let rows = self.guarded(statement.attempted, |connection| {
            connection.begin_then("begin isolation level read committed", statement)
        });
        let rows = rows.await;
        let ended = self.end("commit").await;
        rows.and_then(|rows| ended.map(|()| rows))
    }

    /// Runs a statement, and reads its rows.
    pub async fn query<T: FromRow>(&mut self, statement: Statement) -> Result<Vec<T>, Error> {
        decode(statement.attempted, self.rows(statement).await?)
    }

    /// Runs a statement, and says how many rows it returned or changed.
    pub async fn execute(&mut self, statement: Statement) -> Result<usize, Error> {
        Ok(self.rows(statement).await?.len())
    }

    /// Runs a plain insert, and says for each of its rows whether its key was free. It is for a
    /// database on which a duplicate undoes only its own statement.
    pub async fn insert_new(&mut self, insert: Statement) -> Result<Vec<bool>, Error> {
        const AT_ONCE: usize = 1000;
        let mut are_new = Vec::new();
        for part in insert.split(AT_ONCE).collect::<Vec<_>>() {
            let count = part.rows.len();
            match self.rows(part.clone()).await {
                Ok(_) => are_new.resize(are_new.len() + count, true),
                Err(error) if !is_duplicate(&error) => return Err(error),
                Err(_) if count == 1 => are_new.push(false),
                Err(_) => {
                    for one in part.split(1).collect::<Vec<_>>() {
                        are_new.extend(Box::pin(self.insert_new(one)).await?);
                    }
                }
            }
        }
        Ok(are_new)
    }

    /// Runs each statement in turn.
    pub async fn execute_all(&mut self, statements: Vec<Statement>) -> Result<(), Error> {
        for statement in statements {
            self.rows(statement).await?;
        }
        Ok(())
    }

    /// Runs plain SQL in one round trip.
    pub async fn batch(&mut self, attempted: &str, sql: impl Into<String>) -> Result<(), Error> {
        let sql = sql.into();
        self.guarded(attempted, |connection| Box::pin(async move { connection.batch(&sql).await }))
            .await
    }

    /// Sends plain SQL, and may return before the answer. An error then aborts the transaction.
    pub async fn batch_unanswered(&mut self, attempted: &str, sql: String) -> Result<(), Error> {
        self.guarded(attempted, |connection| {
            Box::pin(async move { connection.batch_unanswered(&sql).await })
        })
        .await
    }

    /// Runs plain SQL on a connection that a handler may have left running a statement, and cancels
    /// that. `None` if no answer comes.
    pub async fn batch_after_handler(
        &mut self,
        attempted: &str,
        sql: String,
    ) -> Option<Result<(), Error>> {
        let Some(cancel) = self.connection().and_then(|connection| connection.canceller()) else {
            return Some(self.batch(attempted, sql).await);
        };
        let mut has_cancelled = false;
        let cancelling = async {
            loop {
                tokio::time::sleep(CANCEL_AFTER).await;
                has_cancelled = true;
                cancel().await;
            }
        };
        let answer = tokio::select! {
            biased;
            answer = self.batch(attempted, sql) => Some(answer),
            _ = tokio::time::timeout(CANCEL_TIME, cancelling) => None,
        };
        // A cancellation may still be on its way, and must not meet the connection's next user.
        self.is_tainted |= has_cancelled;
        answer
    }

    /// Has the connection closed at the end.
    pub fn taint(&mut self) {
        self.is_tainted = true;
    }

    /// Runs SQL that begins a transaction.
    pub async fn begin(&mut self, sql: impl Into<String>) -> Result<(), Error> {
        self.in_transaction = true;
        let sql = sql.into();
        self.guarded("begin a transaction", |connection| {
            Box::pin(async move { connection.begin(&sql).await })
        })
        .await
    }

    /// Runs SQL that begins a transaction and then a query, in one round trip where it can. The
    /// query must do nothing if it finds itself outside that transaction.
    pub async fn begin_with<T: FromRow>(
        &mut self,
        sql: String,
        query: Statement,
    ) -> Result<Vec<T>, Error> {
        self.in_transaction = true;
        let attempted = query.attempted;
        let rows = self.guarded(attempted, |connection| {
            Box::pin(async move { connection.begin_then(&sql, query).await })
        });
        decode(attempted, rows.await?)
    }

    /// Runs SQL that ends the transaction.
    pub async fn end(&mut self, sql: &str) -> Result<(), Error> {
        let sql = [sql, self.after_end].concat();
        self.guarded("commit", |connection| Box::pin(async move { connection.end(&sql).await }))
            .await?;
        self.in_transaction = false;
        Ok(())
    }

    /// Commits.
    pub async fn commit(mut self) -> Result<(), Error> {
        self.end("commit").await
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let Some(mut checkout) = self.checkout.take() else { return };
        // The server notices a closed connection only once its statement has ended.
        if (self.in_transaction || self.is_waiting)
            && let Some(cancel) = checkout.connection().canceller()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(async move { tokio::time::timeout(CANCEL_TIME, cancel()).await });
        }
        if self.in_transaction || !self.reusable || self.is_tainted {
            checkout.discard();
        }
    }
}

ferrybox_core::opaque_debug!(Session);
