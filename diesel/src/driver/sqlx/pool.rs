//! Runs on a sqlx pool that the user has made.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use ferrybox_core::internal::TypeName;
use ferrybox_core::{Error, ErrorKind};
use sqlx::postgres::PgListener;
use sqlx::{Connection, PgConnection, PgPool};

use super::errors::translate;
use super::postgres::{Held, Sqlx};
use crate::dialect::Dialect;
use crate::driver::pools::{CONNECTING, Checkout, Driver, Pool, Source};
use crate::driver::raw::{Connect, RawConnection};
use crate::error::failed;

/// sqlx tries again in silence for this long.
const OPENING_TIME: Duration = Duration::from_secs(5);

impl Pool for PgPool {
    fn into_driver(self) -> Driver {
        let connect =
            opening(&self, |single| async move { Ok(Held::Own(single.acquire().await?.detach())) });
        let listen = opening(&self, |single| async move {
            let mut listener = PgListener::connect_with(&single).await?;
            listener.eager_reconnect(false);
            Ok(Held::Listening(Some(listener)))
        });
        let driver = Driver::new(Dialect::Postgres, TypeName::of::<PgConnection>(), connect);
        Driver { listen, handlers: Some(Arc::new(self)), ..driver }
    }
}

/// Each connection comes from a pool of its own with the user's options, so `after_connect` runs for it.
fn opening<F>(users: &PgPool, open: fn(PgPool) -> F) -> Connect
where
    F: Future<Output = sqlx::Result<Held>> + Send + 'static,
{
    let users = users.clone();
    Arc::new(move || {
        let users = users.clone();
        Box::pin(async move {
            let options = users.options().clone().min_connections(0).max_connections(1);
            let options =
                options.idle_timeout(None).max_lifetime(None).acquire_timeout(OPENING_TIME);
            match open(options.connect_lazy_with((*users.connect_options()).clone())).await {
                Ok(held) => Ok(Box::new(Sqlx::new(held)) as Box<dyn RawConnection>),
                Err(sqlx::Error::PoolTimedOut) => Err(why_not(&users).await),
                Err(error) => Err(failed(CONNECTING, translate(&error))),
            }
        })
    })
}

/// A pool that has timed out does not tell its cause.
async fn why_not(pool: &PgPool) -> Error {
    match PgConnection::connect_with(&pool.connect_options()).await {
        Err(error) => failed(CONNECTING, translate(&error)),
        Ok(connection) => {
            drop(connection.close().await);
            let reason = "the server was away just now, or the pool's `after_connect` fails";
            Error::new(ErrorKind::Unavailable, CONNECTING, reason)
        }
    }
}

#[async_trait]
impl Source for PgPool {
    fn max_size(&self) -> usize {
        self.options().get_max_connections() as usize
    }

    async fn checkout(&self) -> Result<Box<dyn Checkout>, Error> {
        match self.acquire().await {
            Ok(lent) => Ok(Box::new(Sqlx::new(Held::Lent(lent, self.connect_options())))),
            Err(busy @ sqlx::Error::PoolTimedOut) if self.size() as usize >= self.max_size() => {
                Err(Error::new(ErrorKind::Contention, CONNECTING, busy))
            }
            Err(error) => Err(failed(CONNECTING, translate(&error))),
        }
    }
}

impl Checkout for Sqlx {
    fn connection(&mut self) -> &mut dyn RawConnection {
        self
    }

    fn discard(self: Box<Self>) {
        if let Held::Lent(lent, _) = self.held {
            drop(lent.detach());
        }
    }
}
