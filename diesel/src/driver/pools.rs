use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use deadpool::managed::{self, Metrics, Object, PoolError, RecycleError, RecycleResult};
use ferrybox_core::internal::TypeName;
use ferrybox_core::{Error, ErrorKind};

use super::{Connect, RawConnection};
use crate::Dialect;

pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
pub(crate) const CONNECTING: &str = "connect to the database";

/// Lends connections.
#[async_trait]
pub(crate) trait Source: Send + Sync {
    async fn checkout(&self) -> Result<Box<dyn Checkout>, Error>;

    /// The most that it opens.
    fn max_size(&self) -> usize;
}

/// A lent connection. Dropping it gives it back.
pub(crate) trait Checkout: Send {
    fn connection(&mut self) -> &mut dyn RawConnection;

    /// Whether this is its first use.
    fn is_new(&self) -> bool {
        false
    }

    /// Closes it now, which ends its transaction and frees its locks.
    fn discard(self: Box<Self>);
}

/// A pool of ferrybox's own, which opens connections as they are needed.
pub(crate) struct OwnPool(managed::Pool<Connector>);

pub(crate) struct Connector(Connect);

impl managed::Manager for Connector {
    type Type = Box<dyn RawConnection>;
    type Error = Error;

    async fn create(&self) -> Result<Self::Type, Error> {
        connect(&self.0).await
    }

    async fn recycle(&self, connection: &mut Self::Type, _: &Metrics) -> RecycleResult<Error> {
        if connection.is_broken() { Err(RecycleError::message("closed")) } else { Ok(()) }
    }
}

pub(crate) async fn connect(connect: &Connect) -> Result<Box<dyn RawConnection>, Error> {
    tokio::time::timeout(CONNECT_TIMEOUT, connect()).await.map_err(|_| {
        Error::new(ErrorKind::Unavailable, CONNECTING, format!("no answer in {CONNECT_TIMEOUT:?}"))
    })?
}

impl OwnPool {
    pub(crate) fn new(connect: &Connect, size: usize) -> Result<Self, Error> {
        let pool = managed::Pool::builder(Connector(connect.clone())).max_size(size).build();
        pool.map(Self).map_err(|cause| Error::new(ErrorKind::Setup, "build a pool", cause))
    }
}

#[async_trait]
impl Source for OwnPool {
    fn max_size(&self) -> usize {
        self.0.status().max_size
    }

    async fn checkout(&self) -> Result<Box<dyn Checkout>, Error> {
        match self.0.get().await {
            Ok(object) => Ok(Box::new(object)),
            Err(PoolError::Backend(error)) => Err(error),
            Err(other) => Err(Error::new(ErrorKind::Unavailable, CONNECTING, other)),
        }
    }
}

impl Checkout for Object<Connector> {
    fn connection(&mut self) -> &mut dyn RawConnection {
        &mut ***self
    }

    fn is_new(&self) -> bool {
        Object::metrics(self).recycled.is_none()
    }

    fn discard(self: Box<Self>) {
        drop(Object::take(*self));
    }
}

/// What a database needs to reach its server.
pub struct Driver {
    pub(crate) dialect: Dialect,
    pub(crate) connection_type: TypeName,
    pub(crate) connect: Connect,
    /// The user's pool, where handlers should use it.
    pub(crate) handlers: Option<Arc<dyn Source>>,
    /// The file that a migration creates.
    pub(crate) file: Option<std::path::PathBuf>,
    /// The servers that a URL named.
    pub(crate) address: Option<String>,
}

ferrybox_core::opaque_debug!(Driver);

/// A diesel-async pool that ferrybox can run on: deadpool or bb8, each behind its feature.
#[diagnostic::on_unimplemented(
    message = "ferrybox cannot run on `{Self}`",
    note = "pass a clone of a diesel-async deadpool or bb8 pool, and turn on the `deadpool` or `bb8` feature of ferrybox",
    note = "with any other pool, use `Database::new(url)`"
)]
pub trait Pool {
    #[doc(hidden)]
    fn into_driver(self) -> Driver;
}

#[cfg(any(feature = "deadpool", feature = "bb8"))]
mod users {
    use diesel::ConnectionError;
    use diesel_async::pooled_connection::{AsyncDieselConnectionManager, PoolError};

    use super::*;

    type Manager<C> = AsyncDieselConnectionManager<C>;

    fn not_connected(error: PoolError) -> Error {
        let kind = match error {
            PoolError::ConnectionError(ConnectionError::CouldntSetupConfiguration(cause)) => {
                return crate::error::failed(CONNECTING, cause);
            }
            PoolError::ConnectionError(ConnectionError::InvalidConnectionUrl(_)) => {
                ErrorKind::Setup
            }
            _ => ErrorKind::Unavailable,
        };
        Error::new(kind, CONNECTING, error)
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

            // SQLite runs one handler at a time, on a connection that must be watched for errors,
            // so only the pool's settings are used.
            #[cfg(feature = "sqlite")]
            impl Pool for $pool<crate::AsyncSqliteConnection> {
                fn into_driver(self) -> Driver {
                    crate::driver::sqlite::driver(move || {
                        let $it = self.clone();
                        async move { $open.await.map_err(not_connected) }
                    })
                }
            }
        };
    }

    #[cfg(feature = "deadpool")]
    mod of_deadpool {
        use deadpool::managed::{Manager as _, TimeoutType};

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
                self.connection().status().set_in_error();
            }
        }
    }
}
