//! What every scenario starts from: a schema of its own.

use std::time::{Duration, Instant};

use diesel_async::{AsyncConnection, AsyncPgConnection, SimpleAsyncConnection};
use ferrybox::{BoxError, Database, InMemory, Inbox, Outbox, Service, ServiceBuilder};

pub(crate) type Figures = Result<Vec<(String, f64)>, BoxError>;

const PATIENCE: Duration = Duration::from_secs(300);

#[derive(Clone, Copy)]
pub(crate) struct Size {
    pub(crate) rows: usize,
    pub(crate) seconds: usize,
}

impl Size {
    pub(crate) fn named(name: &str) -> Option<Self> {
        let (rows, seconds) = match name {
            "full" => (1_000_000, 30),
            "quick" => (100_000, 10),
            "tiny" => (1000, 1),
            _ => return None,
        };
        Some(Self { rows, seconds })
    }
}

pub(crate) struct Stage {
    pub(crate) size: Size,
    pub(crate) database: Database,
    pub(crate) outbox: Outbox,
    url: String,
}

impl Stage {
    pub(crate) async fn new(size: Size) -> Result<Self, BoxError> {
        let url = std::env::var("FERRYBOX_TEST_POSTGRES_URL")
            .map_err(|_| "FERRYBOX_TEST_POSTGRES_URL is not set; run scripts/bench")?;
        let namespace = format!("bench{}", std::process::id());
        let database = Database::builder().namespace(&namespace).url(&url)?;
        database.migrate().await?;
        Ok(Self { size, outbox: Outbox::new("bench", &database), database, url })
    }

    pub(crate) fn service(&self) -> ServiceBuilder {
        Service::builder("bench", InMemory::new())
            .outbox(self.outbox.clone())
            .inbox(Inbox::new(&self.database))
    }

    pub(crate) async fn connect(&self) -> Result<AsyncPgConnection, BoxError> {
        Ok(AsyncPgConnection::establish(&self.url).await?)
    }

    /// Runs SQL in which `@` stands for the schema.
    pub(crate) async fn run(&self, sql: &str) -> Result<(), BoxError> {
        let sql = sql.replace('@', &format!("{}.", self.database.namespace()));
        Ok(self.connect().await?.batch_execute(&sql).await?)
    }

    /// Stores `rows` messages over 10,000 keys, each with its number `n` as the correlation id.
    /// `columns` are the table's own, and `values` may use `n` and `now`.
    pub(crate) async fn fill(
        &self,
        table: &str,
        (columns, values): (&str, &str),
        rows: usize,
        payload_bytes: usize,
    ) -> Result<(), BoxError> {
        self.run(&format!(
            "insert into @{table} ({columns}, id, time, type, source, key, tenant, correlation_id, payload)
             select {values}, gen_random_uuid(), now, 'bench.stored', 'bench', n % 10000,
                 'tenant' || n % 100, n, payload
             from generate_series(1, {rows}) n,
                 (select (extract(epoch from now()) * 1e6)::bigint now,
                     convert_to('\"' || repeat('x', {payload_bytes} - 2) || '\"', 'UTF8') payload) fixed
             order by n"
        ))
        .await?;
        // Rows that have been stored for a while are vacuumed already.
        self.run(&format!("vacuum analyze @{table}")).await
    }

    pub(crate) async fn fill_outbox(
        &self,
        rows: usize,
        payload_bytes: usize,
    ) -> Result<(), BoxError> {
        self.fill("outbox", ("lane", "@lane_of((n % 10000)::text, null)"), rows, payload_bytes)
            .await
    }

    pub(crate) async fn clear(&self) -> Result<(), BoxError> {
        self.run(&format!("drop schema {} cascade", self.database.namespace())).await
    }
}

pub(crate) async fn until(what: &str, holds: impl Fn() -> bool) -> Result<(), BoxError> {
    let started = Instant::now();
    while !holds() {
        if started.elapsed() > PATIENCE {
            return Err(format!("gave up waiting until {what}").into());
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}
