//! What every scenario starts from: the schema `bench`, freshly migrated.

use std::time::{Duration, Instant};

use diesel::sql_types::BigInt;
use diesel_async::{AsyncConnection, AsyncPgConnection, RunQueryDsl, SimpleAsyncConnection};
use ferrybox::{BoxError, Database, InMemory, Inbox, Outbox, Service, ServiceBuilder};

use crate::size::Size;

const NAMESPACE: &str = "bench";
const PATIENCE: Duration = Duration::from_secs(300);

/// `FERRYBOX_TEST_<name>`.
pub(crate) fn variable(name: &str) -> Result<String, BoxError> {
    let name = format!("FERRYBOX_TEST_{name}");
    std::env::var(&name).map_err(|_| format!("{name} is not set; run scripts/bench").into())
}

/// The database's URL, for sessions with this setting.
pub(crate) fn url_with(setting: &str, value: &str) -> Result<String, BoxError> {
    let url = variable("POSTGRES_URL")?;
    let separator = if url.contains('?') { '&' } else { '?' };
    Ok(format!("{url}{separator}options=-c{setting}%3D{value}"))
}

/// The database's URL, for sessions that run as on a server without `pg_stat_statements`.
pub(crate) fn url_without_counting() -> Result<String, BoxError> {
    url_with("pg_stat_statements.track", "none")
}

/// Connections of its own to the scenario's tables, as a separate node would have.
pub(crate) fn database() -> Result<Database, BoxError> {
    database_in("POSTGRES_URL")
}

/// The same on the server whose URL this variable has.
pub(crate) fn database_in(url: &str) -> Result<Database, BoxError> {
    let mut url = variable(url)?;
    if url.starts_with("mysql:") && !url.contains('?') {
        // Diesel's own connections, which the bare loop uses, have no TLS either.
        url += "?ssl_mode=disabled";
    }
    Ok(Database::builder().namespace(NAMESPACE).url(&url)?)
}

pub(crate) async fn connect() -> Result<AsyncPgConnection, BoxError> {
    Ok(AsyncPgConnection::establish(&variable("POSTGRES_URL")?).await?)
}

/// Runs SQL in which `@` stands for the schema.
pub(crate) async fn run(sql: &str) -> Result<(), BoxError> {
    Ok(connect().await?.batch_execute(&sql.replace('@', &format!("{NAMESPACE}."))).await?)
}

/// Runs a query for one number.
pub(crate) async fn number(sql: &str) -> Result<u64, BoxError> {
    let sql = format!("({})::bigint", sql.replace('@', &format!("{NAMESPACE}.")));
    let select = diesel::select(diesel::dsl::sql::<BigInt>(&sql));
    Ok(select.get_result::<i64>(&mut connect().await?).await?.try_into()?)
}

pub(crate) async fn expect_rows(table: &str, wanted: u64) -> Result<(), BoxError> {
    match number(&format!("select count(*) from @{table}")).await? {
        found if found == wanted => Ok(()),
        found => Err(format!("{table} has {found} rows, and should have {wanted}").into()),
    }
}

/// The statements that the server has run, with each BEGIN, SET and COMMIT, but for this one.
pub(crate) async fn statements() -> Result<u64, BoxError> {
    number("select coalesce(sum(calls), 0) from pg_stat_statements where query not like '%pg_stat_statements%'")
        .await
}

pub(crate) struct Stage {
    pub(crate) size: Size,
    pub(crate) database: Database,
    pub(crate) outbox: Outbox,
}

impl Stage {
    pub(crate) async fn fresh(size: Size) -> Result<Self, BoxError> {
        let database = database()?;
        let stage = Self { size, outbox: Outbox::new("shop", &database), database };
        run("create extension if not exists pg_stat_statements").await?;
        stage.reset().await?;
        Ok(stage)
    }

    /// Starts over with empty tables, and nothing left to write from earlier work.
    pub(crate) async fn reset(&self) -> Result<(), BoxError> {
        self.clear().await?;
        self.database.migrate().await?;
        run("checkpoint").await
    }

    pub(crate) async fn clear(&self) -> Result<(), BoxError> {
        run(&format!("drop schema if exists {NAMESPACE} cascade")).await
    }

    pub(crate) fn service(&self) -> ServiceBuilder {
        Service::builder("shop", InMemory::new())
            .outbox(self.outbox.clone())
            .inbox(Inbox::new(&self.database))
    }
}

/// Stores `rows` messages over 10,000 keys, each with its number `n` as the correlation id.
/// `columns` are the table's own, and `values` may use `n` and `now`.
pub(crate) async fn fill(
    table: &str,
    (columns, values): (&str, &str),
    rows: usize,
    payload_bytes: usize,
) -> Result<(), BoxError> {
    run(&format!(
        "insert into @{table} ({columns}, id, time, type, source, key, tenant, correlation_id, payload)
         select {values}, gen_random_uuid(), now, 'bench.stored', 'bench', n % 10000,
             'tenant' || n % 100, n, payload
         from generate_series(0, {rows} - 1) n,
             (select (extract(epoch from now()) * 1e6)::bigint now,
                 convert_to('\"' || repeat('x', {payload_bytes} - 2) || '\"', 'UTF8') payload) fixed
         order by n"
    ))
    .await?;
    // Rows that have been stored for a while are vacuumed already.
    run(&format!("vacuum analyze @{table}")).await
}

pub(crate) async fn fill_outbox(rows: usize, payload_bytes: usize) -> Result<(), BoxError> {
    fill("outbox", ("lane", "@lane_of((n % 10000)::text, null)"), rows, payload_bytes).await
}

pub(crate) async fn until(what: &str, holds: impl Fn() -> bool) -> Result<(), BoxError> {
    let started = Instant::now();
    while !holds() {
        if started.elapsed() > PATIENCE {
            return Err(format!("gave up waiting until {what}").into());
        }
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    Ok(())
}

pub(crate) fn per_second(count: u64, since: Instant) -> f64 {
    count as f64 / since.elapsed().as_secs_f64()
}
