use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;
use diesel::QueryResult;
use diesel::connection::{
    Instrumentation, InstrumentationEvent, TransactionManagerStatus, get_default_instrumentation,
};
use diesel_async::pooled_connection::PoolableConnection;
use diesel_async::{
    AnsiTransactionManager, AsyncConnection, AsyncPgConnection, RunQueryDsl, SimpleAsyncConnection,
    TransactionManager,
};
use ferrybox_core::internal::{TypeName, describe};
use ferrybox_core::{Error, ErrorKind};
use futures_util::{FutureExt, StreamExt};

use super::pools::{CONNECTING, Driver};
use super::postgres_tls::TlsOptions;
use super::{Cancel, RawConnection, Watch};
use crate::Dialect;
use crate::error::kind_of_state;
use crate::sql::{Row, Statement};

pub(crate) fn driver<F>(open: impl Fn() -> F + Send + Sync + 'static) -> Driver
where
    F: Future<Output = Result<AsyncPgConnection, Error>> + Send + 'static,
{
    Driver {
        dialect: Dialect::Postgres,
        connection_type: TypeName::of::<AsyncPgConnection>(),
        connect: Arc::new(move || {
            let opening = open();
            Box::pin(async { Ok(Box::new(opening.await?) as Box<dyn RawConnection>) })
        }),
        handlers: None,
        file: None,
    }
}

pub(crate) fn from_url(url: &str) -> Result<Driver, Error> {
    let invalid = |cause| Error::new(ErrorKind::Setup, "use the database URL", cause);
    let (url, tls) = TlsOptions::take_from(url).map_err(invalid)?;
    let mut config: tokio_postgres::Config =
        url.parse().map_err(|cause| invalid(Box::new(cause)))?;
    config.ssl_mode(tls.negotiation());
    if config.get_application_name().is_none() {
        config.application_name("ferrybox");
    }
    let target = Arc::new((config, Arc::new(tls)));
    // A bad certificate file should fail now, not at the first connection.
    target.1.connector().map_err(invalid)?;
    Ok(driver(move || {
        let target = target.clone();
        async move {
            // The files are read each time, so that a renewed certificate is picked up.
            let tls = target
                .1
                .connector()
                .map_err(|cause| Error::new(ErrorKind::Unavailable, CONNECTING, cause))?;
            let (client, connection) = target.0.connect(tls).await.map_err(not_connected)?;
            let mut connection =
                AsyncPgConnection::try_from_client_and_connection(client, connection)
                    .await
                    .map_err(|cause| Error::new(ErrorKind::Unavailable, CONNECTING, cause))?;
            let (tls, default) = (target.1.clone(), get_default_instrumentation());
            connection.set_instrumentation(Own { watch: Watch::default(), tls, default });
            Ok(connection)
        }
    }))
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

fn not_connected(cause: tokio_postgres::Error) -> Error {
    let text = describe(&cause);
    let kind = match cause.code() {
        Some(state) => kind_of_state(state.code()),
        None if text.contains("password missing") || text.contains("peer certificate") => {
            ErrorKind::Denied
        }
        None if text.contains("invalid configuration") || text.contains("does not support TLS") => {
            ErrorKind::Setup
        }
        None => ErrorKind::Unavailable,
    };
    Error::new(kind, CONNECTING, cause)
}

#[async_trait]
impl RawConnection for AsyncPgConnection {
    async fn run(&mut self, statement: Statement) -> QueryResult<Vec<Row>> {
        match statement.executions().next() {
            Some(execution) => execution.load(self).await,
            None => Ok(Vec::new()),
        }
    }

    async fn batch(&mut self, sql: &str) -> QueryResult<()> {
        self.batch_execute(sql).await
    }

    async fn batch_then(&mut self, sql: &str, statement: Statement) -> QueryResult<Vec<Row>> {
        let Some(execution) = statement.executions().next() else {
            return self.batch(sql).await.map(|()| Vec::new());
        };
        let (mut first, mut second) = (&*self, &*self);
        // Each is sent when it is first polled, and `join` polls in order.
        let loading = async { execution.load(&mut second).await };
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

    fn status(&mut self) -> &mut TransactionManagerStatus {
        AnsiTransactionManager::transaction_manager_status_mut(self)
    }

    fn is_broken(&mut self) -> bool {
        PoolableConnection::is_broken(self)
    }

    fn take_swallowed_error(&mut self) -> Option<String> {
        // The server aborts the transaction itself, and the next statement says so.
        None
    }
}
