use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use deadpool::managed::{self, Metrics, Object, PoolError, RecycleError, RecycleResult};
use ferrybox_core::internal::TypeName;
use ferrybox_core::{Error, ErrorKind};

use super::raw::{Connect, RawConnection};
use crate::dialect::Dialect;

pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
pub(crate) const CONNECTING: &str = "connect to the database";

/// A connection that has rested this long is asked whether it is still open, and gets this long to say.
const ASKED_AFTER: Duration = Duration::from_millis(500);
const ANSWER_TIME: Duration = Duration::from_secs(2);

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

    async fn recycle(
        &self,
        connection: &mut Self::Type,
        metrics: &Metrics,
    ) -> RecycleResult<Error> {
        let is_usable = !connection.is_broken()
            && (metrics.last_used() < ASKED_AFTER
                || tokio::time::timeout(ANSWER_TIME, connection.is_alive()).await == Ok(true));
        if is_usable { Ok(()) } else { Err(RecycleError::message("closed")) }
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
    /// Opens a connection that hears notifications.
    pub(crate) listen: Connect,
    /// The user's pool, where handlers should use it.
    pub(crate) handlers: Option<Arc<dyn Source>>,
    /// The file that a migration creates.
    pub(crate) file: Option<std::path::PathBuf>,
    /// The servers that a URL named.
    pub(crate) address: Option<String>,
}

impl Driver {
    pub(super) fn new(dialect: Dialect, connection_type: TypeName, connect: Connect) -> Self {
        let listen = connect.clone();
        Self {
            dialect,
            connection_type,
            connect,
            listen,
            handlers: None,
            file: None,
            address: None,
        }
    }
}

ferrybox_core::opaque_debug!(Driver);

/// A pool that ferrybox can run on: diesel-async's deadpool or bb8, or sqlx's `PgPool`, each behind its feature.
#[diagnostic::on_unimplemented(
    message = "ferrybox cannot run on `{Self}`",
    note = "pass a clone of a diesel-async deadpool or bb8 pool, and turn on the `deadpool` or `bb8` feature of ferrybox",
    note = "or pass a clone of a sqlx `PgPool`, and turn on the `sqlx` feature",
    note = "with any other pool, use `Database::new(url)`"
)]
pub trait Pool {
    #[doc(hidden)]
    fn into_driver(self) -> Driver;
}
