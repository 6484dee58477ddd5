//! What the two services agree on.

use std::sync::Arc;

use diesel_async::pooled_connection::AsyncDieselConnectionManager;
use diesel_async::{AsyncPgConnection, SimpleAsyncConnection};
use ferrybox::{BoxError, Database, Event, Settings, Transport};
use serde::{Deserialize, Serialize};

pub(crate) type Pool = diesel_async::pooled_connection::deadpool::Pool<AsyncPgConnection>;

#[derive(Serialize, Deserialize, Event)]
#[event(name = "shop.order_placed", key = customer)]
pub(crate) struct OrderPlaced {
    pub(crate) customer: String,
    /// Counts each customer's orders from 1.
    pub(crate) number: i32,
}

/// Reads `DATABASE_URL`, `FERRYBOX_TRANSPORT` and any other `FERRYBOX_*` setting, and creates the
/// service's own `tables`.
pub(crate) async fn set_up(
    tables: &str,
) -> Result<(Pool, Database, Settings, Arc<dyn Transport>), BoxError> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let url = std::env::var("DATABASE_URL").map_err(|_| "set DATABASE_URL to a postgres:// URL")?;
    let pool = Pool::builder(AsyncDieselConnectionManager::new(url)).max_size(16).build()?;
    let database = Database::from_pool(pool.clone())?;
    database.migrate().await?;
    pool.get().await?.batch_execute(tables).await?;
    let settings = Settings::from_env()?;
    let transport = ferrybox::transport_from_url(settings.transport.as_str())?;
    Ok((pool, database, settings, transport))
}
