//! sqlx's connection to PostgreSQL.

use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;
use diesel::QueryResult;
use sqlx::pool::PoolConnection;
use sqlx::postgres::{PgConnectOptions, PgListener, PgTransactionManager};
use sqlx::{Acquire, AssertSqlSafe, Connection, Executor, PgConnection, Postgres, SqlSafeStr};
use sqlx_core::transaction::TransactionManager;

use super::errors::translate;
use super::values::Run;
use crate::driver::raw::{Cancel, RawConnection};
use crate::driver::watch::Watch;
use crate::statement::{Row, Statement};

pub(super) enum Held {
    Own(PgConnection),
    /// One of the user's pool, for a handler.
    Lent(PoolConnection<Postgres>, Arc<PgConnectOptions>),
    /// It is gone once it has lost its connection, since it would open another that hears nothing.
    Listening(Option<PgListener>),
}

pub(super) struct Sqlx {
    pub(super) held: Held,
    /// sqlx keeps the key that cancels a statement to itself. So a handler's transaction takes an
    /// advisory lock of this number, by which another connection finds it, also behind a pooler.
    mark: i64,
}

fn failed(error: sqlx::Error) -> diesel::result::Error {
    translate(&error)
}

impl Sqlx {
    pub(super) fn new(held: Held) -> Self {
        Self { held, mark: fastrand::i64(0..) }
    }

    async fn ready(&mut self) -> QueryResult<&mut PgConnection> {
        let connection = match &mut self.held {
            Held::Own(connection) => connection,
            Held::Lent(connection, _) => connection,
            Held::Listening(Some(listener)) => listener.acquire().await.map_err(failed)?,
            Held::Listening(None) => {
                return Err(failed(std::io::Error::other("it was closed").into()));
            }
        };
        // The error of a statement that a handler abandoned would be taken for the next one's.
        loop {
            match connection.flush().await {
                Err(sqlx::Error::Database(_)) => {}
                flushed => return flushed.map(|()| connection).map_err(failed),
            }
        }
    }
}

#[async_trait]
impl RawConnection for Sqlx {
    async fn run(&mut self, statement: Statement) -> QueryResult<Vec<Row>> {
        self.ready().await?.run_statement(&statement).await.map_err(failed)
    }

    async fn batch(&mut self, sql: &str) -> QueryResult<()> {
        self.ready().await?.execute(AssertSqlSafe(sql)).await.map(drop).map_err(failed)
    }

    /// A handler's own `begin` is a savepoint only if sqlx has begun the transaction.
    async fn begin(&mut self, sql: &str) -> QueryResult<()> {
        let Held::Lent(..) = self.held else { return self.batch(sql).await };
        let (begin, rest) = sql.split_once(';').unwrap_or((sql, ""));
        let sql = format!("{begin}; select pg_advisory_xact_lock_shared({}); {rest}", self.mark);
        let sql = Some(AssertSqlSafe(sql).into_sql_str());
        PgTransactionManager::begin(self.ready().await?, sql).await.map_err(failed)
    }

    /// sqlx forgets a transaction only by ending one, so it gets an empty one to end. That goes out
    /// with the ping by which the pool takes the connection back.
    async fn end(&mut self, sql: &str) -> QueryResult<()> {
        if self.depth() == Some(0) {
            return self.batch(sql).await;
        }
        self.batch(&format!("{sql}; begin")).await?;
        let connection = self.ready().await?;
        while PgTransactionManager::get_transaction_depth(connection) > 0 {
            PgTransactionManager::start_rollback(connection);
        }
        Ok(())
    }

    /// One that is not kept has no name, and is parsed and run in two steps.
    fn needs_transaction_for(&self, statement: &Statement) -> bool {
        statement.replans
    }

    fn canceller(&mut self) -> Option<Cancel> {
        let Held::Lent(_, options) = &self.held else { return None };
        let (options, mark) = (options.clone(), self.mark);
        Some(Box::new(move || {
            let options = options.clone();
            Box::pin(async move {
                if let Err(error) = cancel(&options, mark).await {
                    tracing::debug!(%error, "a statement could not be cancelled");
                }
            })
        }))
    }

    fn watch(&mut self) -> Option<Watch> {
        None
    }

    async fn notification(&mut self) -> Option<String> {
        let Held::Listening(listener) = &mut self.held else { return None };
        let heard = listener.as_mut()?.try_recv().await.ok().flatten();
        listener.take_if(|_| heard.is_none());
        Some(heard?.payload().to_owned())
    }

    async fn is_alive(&mut self) -> bool {
        let Ok(connection) = self.ready().await else { return false };
        connection.ping().await.is_ok()
    }

    fn as_any(&mut self) -> &mut dyn Any {
        match &mut self.held {
            Held::Own(connection) => connection,
            Held::Lent(connection, _) => &mut **connection,
            Held::Listening(listener) => listener,
        }
    }

    fn depth(&mut self) -> Option<u32> {
        let Held::Lent(connection, _) = &self.held else { return Some(0) };
        PgTransactionManager::get_transaction_depth(connection).try_into().ok()
    }

    fn is_broken(&mut self) -> bool {
        matches!(self.held, Held::Listening(None))
    }

    fn take_swallowed_error(&mut self) -> Option<String> {
        // The server aborts the transaction itself, and the next statement says so.
        None
    }

    fn mark_transaction(&mut self, _open: bool) -> QueryResult<()> {
        // `begin` and `end` have told sqlx.
        Ok(())
    }
}

async fn cancel(options: &PgConnectOptions, mark: i64) -> sqlx::Result<()> {
    let mut connection = PgConnection::connect_with(options).await?;
    // A role may cancel its own login's statements only as that login.
    let sql = format!(
        "select set_config('role', 'none', true); select pg_cancel_backend(pid) from pg_locks
         where locktype = 'advisory' and objsubid = 1 and classid = {}::oid and objid = {}::oid",
        mark >> 32,
        mark & 0xffff_ffff
    );
    connection.execute(AssertSqlSafe(sql)).await?;
    connection.close().await
}
