//! diesel-async's connections to MySQL and MariaDB. The two types differ only in their name.

mod url;
mod values;

use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;
use diesel::QueryResult;
use diesel_async::pooled_connection::PoolableConnection;
use diesel_async::{
    AnsiTransactionManager, AsyncConnection, RunQueryDsl, SimpleAsyncConnection, TransactionManager,
};
use ferrybox_core::internal::TypeName;
use ferrybox_core::{Error, ErrorKind};
use url::Target;

use super::fragment::{depth, mark, run_on};
use super::pools::{CONNECTING, Driver};
use super::raw::{Cancel, RawConnection};
use super::watch::{Swallowed, Watch};
use crate::dialect::{self, Dialect};
use crate::error::failed;
use crate::statement::{Row, Statement};

/// The server goes on after a failed statement, so a swallowed error has to be seen as it happens.
struct Watched<C> {
    connection: C,
    swallowed: Swallowed,
    watch: Watch,
}

fn check_modes(modes: &str) -> Result<(), Error> {
    let Some(mode) = modes.split(',').find(|mode| dialect::mysql::UNFIT_MODES.contains(mode))
    else {
        return Ok(());
    };
    let reason = format!(
        "its sql_mode has {mode}, under which ferrybox does not work; remove that on the server, or \
         in the `custom_setup` of a pool for `Database::from_pool`"
    );
    Err(Error::new(ErrorKind::Setup, CONNECTING, reason))
}

macro_rules! driver_for {
    ($module:ident, $connection:ty) => {
        pub(crate) mod $module {
            use super::*;

            pub(crate) fn driver<F>(open: impl Fn() -> F + Send + Sync + 'static) -> Driver
            where
                F: Future<Output = Result<$connection, Error>> + Send + 'static,
            {
                let connect = move || {
                    let opening = open();
                    Box::pin(async { watched(opening.await?).await }) as _
                };
                Driver::new(Dialect::Mysql, TypeName::of::<$connection>(), Arc::new(connect))
            }

            pub(crate) fn from_url(url: &str) -> Result<Driver, Error> {
                let invalid = |reason| Error::new(ErrorKind::Setup, "use the database URL", reason);
                let target = Arc::new(Target::new(url).map_err(invalid)?);
                let address = Some(target.address());
                let driver = driver(move || {
                    let target = target.clone();
                    async move {
                        let opened = <$connection>::try_from(target.connect().await?).await;
                        opened.map_err(|cause| Error::new(ErrorKind::Unavailable, CONNECTING, cause))
                    }
                });
                Ok(Driver { address, ..driver })
            }

            async fn watched(mut connection: $connection) -> Result<Box<dyn RawConnection>, Error> {
                let set_up = connection.batch_execute(dialect::mysql::SET_UP).await;
                set_up.map_err(|cause| failed(CONNECTING, cause))?;
                let modes = diesel::dsl::sql::<diesel::sql_types::Text>("select @@sql_mode");
                let modes = modes.get_result::<String>(&mut connection).await;
                check_modes(&modes.map_err(|cause| failed(CONNECTING, cause))?)?;
                let (swallowed, watch) = (Swallowed::default(), Watch::default());
                connection.set_instrumentation(swallowed.instrumentation(&watch));
                Ok(Box::new(Watched { connection, swallowed, watch }))
            }

            #[async_trait]
            impl RawConnection for Watched<$connection> {
                async fn run(&mut self, statement: Statement) -> QueryResult<Vec<Row>> {
                    run_on!(&mut self.connection, &statement, .await)
                }

                async fn batch(&mut self, sql: &str) -> QueryResult<()> {
                    self.connection.batch_execute(sql).await
                }

                async fn is_alive(&mut self) -> bool {
                    self.connection.batch_execute("do 0").await.is_ok()
                }

                fn canceller(&mut self) -> Option<Cancel> {
                    let token = self.connection.cancel_token();
                    Some(Box::new(move || {
                        let token = token.clone();
                        Box::pin(async move {
                            if let Err(error) = token.cancel_query().await {
                                tracing::debug!(%error, "a statement could not be cancelled");
                            }
                        })
                    }))
                }

                fn watch(&mut self) -> Option<Watch> {
                    Some(self.watch.clone())
                }

                fn as_any(&mut self) -> &mut dyn Any {
                    &mut self.connection
                }

                fn depth(&mut self) -> Option<u32> {
                    depth(AnsiTransactionManager::transaction_manager_status_mut(&mut self.connection))
                }

                fn mark_transaction(&mut self, open: bool) -> QueryResult<()> {
                    mark(AnsiTransactionManager::transaction_manager_status_mut(&mut self.connection), open)
                }

                fn is_broken(&mut self) -> bool {
                    PoolableConnection::is_broken(&mut self.connection)
                }

                fn take_swallowed_error(&mut self) -> Option<String> {
                    self.swallowed.take()
                }
            }
        }
    };
}

#[cfg(feature = "mysql")]
driver_for!(to_mysql, diesel_async::AsyncMysqlConnection);
#[cfg(feature = "mariadb")]
driver_for!(to_mariadb, diesel_async::AsyncMariadbConnection);
