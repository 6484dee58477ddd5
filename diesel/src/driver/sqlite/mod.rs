//! Diesel's connection to SQLite, on a thread of its own.

mod values;

use std::any::Any;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Instant;

use async_trait::async_trait;
use diesel::connection::SimpleConnection;
use diesel::sql_types::{Nullable, Text};
use diesel::sqlite::{CommitDecision, ProgressDecision};
use diesel::{QueryResult, RunQueryDsl, SqliteConnection};
use diesel_async::sync_connection_wrapper::SyncConnectionWrapper;
use diesel_async::{AsyncConnection, TransactionManager};
use ferrybox_core::internal::TypeName;
use ferrybox_core::{Error, ErrorKind};
use futures_util::future::BoxFuture;

use super::fragment::{depth, mark, run_on};
use super::pools::{CONNECTING, Driver};
use super::raw::{Cancel, RawConnection};
use super::watch::{Swallowed, Watch};
use crate::cause::Cause;
use crate::dialect::{self, Dialect};
use crate::error::failed;
use crate::statement::{Row, Statement};

/// The connection that handlers get on SQLite.
pub type AsyncSqliteConnection = SyncConnectionWrapper<SqliteConnection>;

diesel::define_sql_function! {
    /// SQLite has no regular expressions to do this with.
    fn ferrybox_has_cause(error: Nullable<Text>, cause: Text) -> Bool;
}

type Manager = <AsyncSqliteConnection as AsyncConnection>::TransactionManager;

pub(crate) fn driver<F>(open: impl Fn() -> F + Send + Sync + 'static) -> Driver
where
    F: Future<Output = Result<AsyncSqliteConnection, Error>> + Send + 'static,
{
    let connect = move || {
        let opening = open();
        Box::pin(async {
            Ok(Box::new(Watched::new(opening.await?).await?) as Box<dyn RawConnection>)
        }) as _
    };
    Driver::new(Dialect::Sqlite, TypeName::of::<AsyncSqliteConnection>(), Arc::new(connect))
}

pub(crate) fn from_path(path: &str) -> Result<Driver, Error> {
    if path.is_empty() || path.contains(":memory:") || path.contains("mode=memory") {
        let reason =
            "each connection would get a database of its own; use a file, if only a temporary one";
        return Err(Error::new(ErrorKind::Setup, "use an in-memory SQLite database", reason));
    }
    let file = (!path.starts_with("file:")).then(|| PathBuf::from(path));
    let target = Arc::new((path.to_owned(), file.clone()));
    let driver = driver(move || {
        let target = target.clone();
        async move {
            let opening = tokio::task::spawn_blocking(move || open(&target.0, target.1.as_deref()));
            let opened = opening
                .await
                .map_err(|cause| Error::new(ErrorKind::Unavailable, CONNECTING, cause))?;
            opened.map(SyncConnectionWrapper::new)
        }
    });
    Ok(Driver { file, ..driver })
}

fn open(path: &str, file: Option<&std::path::Path>) -> Result<SqliteConnection, Error> {
    let attempted = format!("open the SQLite database {path:?}");
    // Opening would create the file, and hide a mistyped path.
    if let Some(missing) = file.filter(|file| !file.exists()) {
        let whole = std::path::absolute(missing).unwrap_or_else(|_| missing.to_owned());
        let reason = format!(
            "there is no such file as {whole:?}; if that path is right, `Database::migrate` or \
             `ferrybox migrate` creates it"
        );
        return Err(Error::new(ErrorKind::Setup, attempted, reason));
    }
    // A process that is out of file descriptors may soon have some again.
    let is_file = file.is_some_and(std::path::Path::is_file);
    let kind = if is_file { ErrorKind::Unavailable } else { ErrorKind::Setup };
    diesel::Connection::establish(path).map_err(|cause| Error::new(kind, attempted, cause))
}

/// SQLite goes on after a failed statement, so a swallowed error has to be seen as it happens.
struct Watched {
    connection: AsyncSqliteConnection,
    swallowed: Swallowed,
    watch: Watch,
}

/// SQLite's instructions between two looks at the deadline.
const STEPS_BETWEEN_LOOKS: NonZeroU32 = NonZeroU32::new(100_000).expect("it is not zero");

/// Stops a handler's statement at its deadline. That can roll its transaction back, so nothing that
/// it writes afterwards may commit. Nor may it commit for other messages.
fn guard(connection: &mut SqliteConnection, watch: Watch) {
    let (timed, interrupted) = (watch.clone(), Arc::new(AtomicBool::new(false)));
    let noted = interrupted.clone();
    connection.on_progress(STEPS_BETWEEN_LOOKS, move || {
        if timed.notes().deadline.is_none_or(|deadline| Instant::now() < deadline) {
            return ProgressDecision::Continue;
        }
        noted.store(true, SeqCst);
        ProgressDecision::Interrupt
    });
    connection.on_commit(move || {
        let notes = watch.notes();
        let is_lent = notes.deadline.is_some();
        interrupted.fetch_and(is_lent, SeqCst);
        match is_lent && (notes.shares_transaction || interrupted.load(SeqCst)) {
            true => CommitDecision::Rollback,
            false => CommitDecision::Proceed,
        }
    });
}

impl Watched {
    async fn new(mut connection: AsyncSqliteConnection) -> Result<Self, Error> {
        let (swallowed, watch) = (Swallowed::default(), Watch::default());
        connection.set_instrumentation(swallowed.instrumentation(&watch));
        let guarding = watch.clone();
        let mut watched = Self { connection, swallowed, watch };
        let guarded = watched.blocking(|connection| {
            guard(connection, guarding);
            let has_cause = |error: Option<String>, cause: String| {
                error.is_some_and(|error| Cause::new(&cause).matches(&error))
            };
            ferrybox_has_cause_utils::register_impl(connection, has_cause)
        });
        guarded.await.map_err(|cause| failed(CONNECTING, cause))?;
        let setup = watched.batch(dialect::sqlite::SET_UP).await;
        setup.map_err(|cause| failed(CONNECTING, cause))?;
        Ok(watched)
    }

    async fn blocking<R: Send + 'static>(
        &mut self,
        task: impl FnOnce(&mut SqliteConnection) -> QueryResult<R> + Send + 'static,
    ) -> QueryResult<R> {
        let watch = self.watch.clone();
        let mut running = Detached(Some(self.connection.spawn_blocking(move |connection| {
            // Only now is it sure that no statement of a handler still runs.
            *watch.notes() = Default::default();
            task(connection)
        })));
        let result = match &mut running.0 {
            Some(running) => running.await,
            None => Err(diesel::result::Error::BrokenTransactionManager),
        };
        running.0 = None;
        result
    }
}

/// Dropping diesel-async's future blocks until the statement ends, or panics on a single-threaded
/// runtime. Leaking its small handle lets the statement finish alone, and the connection close.
struct Detached<R>(Option<BoxFuture<'static, R>>);

impl<R> Drop for Detached<R> {
    fn drop(&mut self) {
        std::mem::forget(self.0.take());
    }
}

#[async_trait]
impl RawConnection for Watched {
    async fn run(&mut self, statement: Statement) -> QueryResult<Vec<Row>> {
        self.blocking(move |connection| run_on!(connection, &statement)).await
    }

    async fn batch(&mut self, sql: &str) -> QueryResult<()> {
        let sql = sql.to_owned();
        self.blocking(move |connection| connection.batch_execute(&sql)).await
    }

    fn canceller(&mut self) -> Option<Cancel> {
        None
    }

    fn watch(&mut self) -> Option<Watch> {
        Some(self.watch.clone())
    }

    fn as_any(&mut self) -> &mut dyn Any {
        &mut self.connection
    }

    fn depth(&mut self) -> Option<u32> {
        depth(Manager::transaction_manager_status_mut(&mut self.connection))
    }

    fn mark_transaction(&mut self, open: bool) -> QueryResult<()> {
        mark(Manager::transaction_manager_status_mut(&mut self.connection), open)
    }

    fn is_broken(&mut self) -> bool {
        Manager::is_broken_transaction_manager(&mut self.connection)
    }

    fn take_swallowed_error(&mut self) -> Option<String> {
        self.swallowed.take()
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    #[test]
    fn a_file_that_is_there_and_does_not_open_is_an_outage() {
        let kind = |file: &str| {
            open("/no/such/folder/a.sqlite", Some(Path::new(file))).err().map(|error| error.kind())
        };
        assert_eq!(kind("Cargo.toml"), Some(ErrorKind::Unavailable));
        assert_eq!(kind("missing.sqlite"), Some(ErrorKind::Setup));
    }
}
