//! diesel-async's connection to PostgreSQL.

pub(crate) mod libpq;
mod values;

use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;
use diesel::QueryResult;
use diesel::connection::{Instrumentation, InstrumentationEvent, get_default_instrumentation};
use diesel_async::pooled_connection::PoolableConnection;
use diesel_async::{
    AnsiTransactionManager, AsyncConnection, AsyncPgConnection, RunQueryDsl, SimpleAsyncConnection,
    TransactionManager,
};
use ferrybox_core::internal::TypeName;
use ferrybox_core::{Error, ErrorKind};
use futures_util::{FutureExt, StreamExt};

use self::libpq::{Target, TlsOptions};
use super::fragment::{depth, mark, run_on};
use super::pools::Driver;
use super::raw::{Cancel, RawConnection};
use super::watch::Watch;
use crate::dialect::Dialect;
use crate::statement::{Row, Statement};

pub(crate) fn driver<F>(open: impl Fn() -> F + Send + Sync + 'static) -> Driver
where
    F: Future<Output = Result<AsyncPgConnection, Error>> + Send + 'static,
{
    let connect = move || {
        let opening = open();
        Box::pin(async { Ok(Box::new(opening.await?) as Box<dyn RawConnection>) }) as _
    };
    Driver::new(Dialect::Postgres, TypeName::of::<AsyncPgConnection>(), Arc::new(connect))
}

pub(crate) fn from_url(url: &str) -> Result<Driver, Error> {
    let invalid = |cause| Error::new(ErrorKind::Setup, "use the database URL", cause);
    let target = Arc::new(Target::new(url).map_err(invalid)?);
    let address = Some(target.address());
    let driver = driver(move || {
        let target = target.clone();
        async move {
            let mut connection = target.connect().await?;
            let (tls, default) = (target.tls.clone(), get_default_instrumentation());
            connection.set_instrumentation(Own { watch: Watch::default(), tls, default });
            Ok(connection)
        }
    });
    Ok(Driver { address, ..driver })
}

/// What a connection that ferrybox opened carries with it, as its instrumentation.
struct Own {
    watch: Watch,
    tls: Arc<TlsOptions>,
    default: Option<Box<dyn Instrumentation>>,
}

impl Instrumentation for Own {
    fn on_connection_event(&mut self, event: InstrumentationEvent<'_>) {
        self.watch.on_event(&event);
        self.default.on_connection_event(event);
    }
}

impl Drop for Own {
    fn drop(&mut self) {
        self.watch.notes().is_cut_off = true;
    }
}

#[async_trait]
impl RawConnection for AsyncPgConnection {
    async fn run(&mut self, statement: Statement) -> QueryResult<Vec<Row>> {
        run_on!(self, &statement, .await)
    }

    async fn batch(&mut self, sql: &str) -> QueryResult<()> {
        self.batch_execute(sql).await
    }

    async fn begin_then(&mut self, sql: &str, statement: Statement) -> QueryResult<Vec<Row>> {
        let (mut first, mut second) = (&*self, &*self);
        // Each is sent when it is first polled, and `join` polls in order.
        let loading = async { run_on!(&mut second, &statement, .await) };
        let (ran, rows) = futures_util::future::join(first.batch_execute(sql), loading).await;
        ran.and(rows)
    }

    async fn batch_unanswered(&mut self, sql: &str) -> QueryResult<()> {
        // It is sent when it is first polled, and the driver drops an answer that nobody awaits.
        tokio::task::unconstrained(self.batch_execute(sql)).now_or_never().unwrap_or(Ok(()))
    }

    fn canceller(&mut self) -> Option<Cancel> {
        let token = self.cancel_token();
        // A pool does not tell its TLS settings. The request holds nothing but the key to cancel with.
        let own = self.instrumentation().downcast_ref::<Own>();
        let tls = own.map(|own| own.tls.clone()).unwrap_or_default();
        Some(Box::new(move || {
            let (token, tls) = (token.clone(), tls.connector());
            Box::pin(async move {
                if let Ok(tls) = tls
                    && let Err(error) = token.cancel_query(tls).await
                {
                    tracing::debug!(%error, "a statement could not be cancelled");
                }
            })
        }))
    }

    fn watch(&mut self) -> Option<Watch> {
        Some(self.instrumentation().downcast_ref::<Own>()?.watch.clone())
    }

    async fn notification(&mut self) -> Option<String> {
        let notification = std::pin::pin!(self.notifications_stream()).next().await;
        Some(notification?.ok()?.payload)
    }

    fn as_any(&mut self) -> &mut dyn Any {
        self
    }

    fn depth(&mut self) -> Option<u32> {
        depth(AnsiTransactionManager::transaction_manager_status_mut(self))
    }

    fn mark_transaction(&mut self, open: bool) -> QueryResult<()> {
        mark(AnsiTransactionManager::transaction_manager_status_mut(self), open)
    }

    fn is_broken(&mut self) -> bool {
        PoolableConnection::is_broken(self)
    }

    fn take_swallowed_error(&mut self) -> Option<String> {
        // The server aborts the transaction itself, and the next statement says so.
        None
    }
}
