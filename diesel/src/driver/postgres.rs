use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;
use diesel::QueryResult;
use diesel::connection::TransactionManagerStatus;
use diesel_async::pooled_connection::PoolableConnection;
use diesel_async::{
    AnsiTransactionManager, AsyncPgConnection, RunQueryDsl, SimpleAsyncConnection,
    TransactionManager,
};
use ferrybox_core::internal::{TypeName, describe};
use ferrybox_core::{Error, ErrorKind};
use futures_util::StreamExt;

use super::RawConnection;
use super::pools::{CONNECTING, Driver};
use super::postgres_tls::TlsOptions;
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
    let target = Arc::new((config, tls));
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
            AsyncPgConnection::try_from_client_and_connection(client, connection)
                .await
                .map_err(|cause| Error::new(ErrorKind::Unavailable, CONNECTING, cause))
        }
    }))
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
