//! Runs on a pool that the user has made.

// Most of it is for PostgreSQL.
#![cfg_attr(not(feature = "postgres"), allow(unused_imports))]

use std::sync::Arc;

use async_trait::async_trait;
use diesel::ConnectionError;
use diesel_async::pooled_connection::{AsyncDieselConnectionManager, PoolError};
use ferrybox_core::{Error, ErrorKind};

use super::pools::{CONNECTING, Checkout, Driver, Pool, Source};
use super::raw::RawConnection;

type Manager<C> = AsyncDieselConnectionManager<C>;

fn not_connected(error: PoolError) -> Error {
    let kind = match error {
        PoolError::ConnectionError(ConnectionError::CouldntSetupConfiguration(cause)) => {
            return crate::error::failed(CONNECTING, cause);
        }
        PoolError::ConnectionError(ConnectionError::InvalidConnectionUrl(_)) => ErrorKind::Setup,
        _ => ErrorKind::Unavailable,
    };
    Error::new(kind, CONNECTING, error)
}

/// Where a handler's connection must be watched for errors, only the pool's settings are used.
#[allow(unused_macros, reason = "PostgreSQL alone has no use for it")]
macro_rules! settings_only {
    ($pool:ty, $($driver:ident)::+, |$it:ident| $open:expr) => {
        impl Pool for $pool {
            fn into_driver(self) -> Driver {
                crate::driver::$($driver)::+::driver(move || {
                    let $it = self.clone();
                    async move { $open.await.map_err(not_connected) }
                })
            }
        }
    };
}

/// Implements [`Pool`] for a pool of each backend. `$open` opens a connection with its settings.
macro_rules! pools {
    ($pool:ident, |$it:ident| $open:expr) => {
        #[cfg(feature = "postgres")]
        impl Pool for $pool<diesel_async::AsyncPgConnection> {
            fn into_driver(self) -> Driver {
                let handlers = Some(Arc::new(self.clone()) as Arc<dyn Source>);
                let driver = crate::driver::postgres::driver(move || {
                    let $it = self.clone();
                    async move { $open.await.map_err(not_connected) }
                });
                Driver { handlers, ..driver }
            }
        }

        #[cfg(feature = "mysql")]
        settings_only!($pool<diesel_async::AsyncMysqlConnection>, mysql::to_mysql, |$it| $open);
        #[cfg(feature = "mariadb")]
        settings_only!($pool<diesel_async::AsyncMariadbConnection>, mysql::to_mariadb, |$it| $open);
        #[cfg(feature = "sqlite")]
        settings_only!($pool<crate::driver::sqlite::AsyncSqliteConnection>, sqlite, |$it| $open);
    };
}

#[cfg(feature = "deadpool")]
mod of_deadpool {
    use deadpool::managed::{self, Manager as _, Object, TimeoutType};

    use super::*;

    type Deadpool<C> = managed::Pool<Manager<C>>;

    pools!(Deadpool, |pool| pool.manager().create());

    #[cfg(feature = "postgres")]
    #[async_trait]
    impl Source for Deadpool<diesel_async::AsyncPgConnection> {
        fn max_size(&self) -> usize {
            self.status().max_size
        }

        async fn checkout(&self) -> Result<Box<dyn Checkout>, Error> {
            match self.get().await {
                Ok(object) => Ok(Box::new(object)),
                Err(managed::PoolError::Backend(error)) => Err(not_connected(error)),
                Err(busy @ managed::PoolError::Timeout(TimeoutType::Wait)) => {
                    Err(Error::new(ErrorKind::Contention, CONNECTING, busy))
                }
                Err(other) => Err(Error::new(ErrorKind::Unavailable, CONNECTING, other)),
            }
        }
    }

    #[cfg(feature = "postgres")]
    impl Checkout for Object<Manager<diesel_async::AsyncPgConnection>> {
        fn connection(&mut self) -> &mut dyn RawConnection {
            &mut **self
        }

        fn discard(self: Box<Self>) {
            // deadpool would notice only at the next checkout, and keep the locks until then.
            drop(Object::take(*self));
        }
    }
}

#[cfg(feature = "bb8")]
mod of_bb8 {
    use super::*;

    type Bb8<C> = bb8::Pool<Manager<C>>;

    pools!(Bb8, |pool| pool.dedicated_connection());

    #[cfg(feature = "postgres")]
    #[async_trait]
    impl Source for Bb8<diesel_async::AsyncPgConnection> {
        fn max_size(&self) -> usize {
            self.config().max_size as usize
        }

        async fn checkout(&self) -> Result<Box<dyn Checkout>, Error> {
            match self.get_owned().await {
                Ok(connection) => Ok(Box::new(connection)),
                Err(bb8::RunError::User(error)) => Err(not_connected(error)),
                Err(other) => Err(Error::new(ErrorKind::Unavailable, CONNECTING, other)),
            }
        }
    }

    #[cfg(feature = "postgres")]
    impl Checkout for bb8::PooledConnection<'static, Manager<diesel_async::AsyncPgConnection>> {
        fn connection(&mut self) -> &mut dyn RawConnection {
            &mut **self
        }

        fn discard(mut self: Box<Self>) {
            // bb8 closes a connection that comes back in this state.
            use diesel_async::{AnsiTransactionManager, TransactionManager};
            AnsiTransactionManager::transaction_manager_status_mut(&mut **self).set_in_error();
        }
    }
}
