//! Gives sqlx's connection the calls of diesel-async's, so that one suite runs on both.

#![allow(async_fn_in_trait, reason = "each trait has one implementation")]

use ferrybox::WriteError;
use ferrybox::sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use ferrybox::sqlx::{self, AssertSqlSafe, Connection, Executor, PgConnection, PgPool};

/// A pool as a user would have one.
pub fn pool(url: &str) -> PgPool {
    // PgBouncer refuses that parameter.
    let options = url.parse::<PgConnectOptions>().unwrap().extra_float_digits(None);
    PgPoolOptions::new().max_connections(16).connect_lazy_with(options)
}

pub trait SimpleAsyncConnection {
    async fn batch_execute(&mut self, sql: &str) -> sqlx::Result<()>;
}

impl SimpleAsyncConnection for PgConnection {
    async fn batch_execute(&mut self, sql: &str) -> sqlx::Result<()> {
        self.execute(AssertSqlSafe(sql)).await.map(drop)
    }
}

pub trait AsyncConnection: Sized {
    async fn establish(url: &str) -> sqlx::Result<Self>;

    async fn transaction<T, E, F>(&mut self, work: F) -> Result<T, E>
    where
        E: From<WriteError>,
        F: AsyncFnOnce(&mut Self) -> Result<T, E>;
}

impl AsyncConnection for PgConnection {
    async fn establish(url: &str) -> sqlx::Result<Self> {
        Self::connect(url).await
    }

    async fn transaction<T, E, F>(&mut self, work: F) -> Result<T, E>
    where
        E: From<WriteError>,
        F: AsyncFnOnce(&mut Self) -> Result<T, E>,
    {
        let mut transaction = self.begin().await.map_err(WriteError::from)?;
        let result = work(&mut transaction).await;
        let ended = match result {
            Ok(_) => transaction.commit().await,
            Err(_) => transaction.rollback().await,
        };
        ended.map_err(WriteError::from)?;
        result
    }
}
