//! The drain to Kafka from MySQL: through ferrybox, and through a bare loop on the same server.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use diesel::{ExpressionMethods, QueryDsl};
use diesel_async::{AsyncConnection, AsyncMysqlConnection, RunQueryDsl, SimpleAsyncConnection};
use ferrybox::{BoxError, Outbox};
use uuid::Uuid;

use super::backlog::{Backlog, FIRST_ID};
use super::bare::{BATCH, timed};
use super::{History, from_database};
use crate::brokers::{Destination, Row, destination};
use crate::cpu::{Cpu, Meter};
use crate::figures::Figures;
use crate::order::{KEYS, OrderPlaced};
use crate::size::Size;
use crate::stage::{database_in, variable};

const URL: &str = "MYSQL_URL";

diesel::table! {
    bench_outbox (seq) {
        seq -> BigInt,
        id -> Binary,
        time -> BigInt,
        #[sql_name = "type"]
        event_type -> Text,
        source -> Text,
        key -> Text,
        tenant -> Text,
        correlation_id -> Text,
        payload -> Binary,
    }
}

type Stored = (i64, Vec<u8>, i64, String, String, String, String, String, Vec<u8>);

async fn connect() -> Result<AsyncMysqlConnection, BoxError> {
    let mut conn = AsyncMysqlConnection::establish(&variable(URL)?).await?;
    // At repeatable read, the bare loop's deletes would wait for each other.
    conn.batch_execute("set session transaction isolation level read committed").await?;
    Ok(conn)
}

pub(crate) async fn run(size: Size, figures: &mut Figures) -> Result<(), BoxError> {
    let backlog = Backlog { events: size.events, keys: KEYS.min(size.events) };
    let ours = async |history| {
        fill(backlog).await?;
        from_database(URL, "kafka", backlog, history).await
    };
    // The first passes only warm the broker up.
    ours(History::Off).await?;
    fill(backlog).await?;
    bare(backlog).await?;
    for _ in 0..size.rounds {
        let plain = ours(History::Off).await?;
        fill(backlog).await?;
        let (bare, bare_cpu) = bare(backlog).await?;
        figures.add("mysql_kafka_per_second", plain.per_second);
        figures.add("mysql_kafka_bare_per_second", bare);
        figures.add("mysql_kafka_vs_bare", plain.per_second / bare);
        figures.add("mysql_kafka_default_per_second", ours(History::Kept).await?.per_second);
        plain.cpu.report("mysql_kafka", figures);
        bare_cpu.report("mysql_kafka_bare", figures);
    }
    let mut reader = connect().await?;
    let snapshot = "set transaction isolation level repeatable read; start transaction with consistent snapshot";
    let plain = ours(History::Off).await?.per_second;
    reader.batch_execute(snapshot).await?;
    figures.add("mysql_snapshot_pace", ours(History::Off).await?.per_second / plain);
    Ok(())
}

/// Publishes one order for each key, and repeats their rows.
async fn fill(Backlog { events, keys }: Backlog) -> Result<(), BoxError> {
    let (database, mut conn) = (database_in(URL)?, connect().await?);
    database.migrate().await?;
    conn.batch_execute("truncate bench_outbox; truncate bench_sent; truncate bench_retention")
        .await?;
    let outbox = Outbox::new("shop", &database);
    let orders = (0..keys).map(|number| OrderPlaced::new(number).enveloped());
    conn.transaction(async |conn| outbox.publish_all(conn, orders).await).await?;
    let model = "create temporary table model as select *, row_number() over (order by seq) - 1 as n from bench_outbox;
        truncate bench_outbox";
    conn.batch_execute(model).await?;
    for first in (0..events).step_by(keys as usize) {
        let insert = format!(
            "insert into bench_outbox (seq, lane, id, time, type, source, `key`, tenant, correlation_id, payload)
             select {first} + n + 1, lane, unhex(concat('{:016x}8', lpad(hex({first} + n), 15, '0'))), time + {first},
                 type, source, `key`, tenant, correlation_id, payload
             from model where {first} + n < {events}",
            FIRST_ID >> 64
        );
        conn.batch_execute(&insert).await?;
    }
    Ok(conn.batch_execute("flush tables bench_outbox for export; unlock tables").await?)
}

fn row(stored: Stored) -> Result<Row, BoxError> {
    let (seq, id, time, event_type, source, key, tenant, correlation_id, payload) = stored;
    let id = Uuid::from_slice(&id)?;
    Ok(Row { seq, id, time, event_type, source, key, tenant, correlation_id, payload })
}

/// Returns the events sent each second, and the CPU time of each.
async fn bare(backlog: Backlog) -> Result<(f64, Cpu), BoxError> {
    let destination: Arc<dyn Destination> = destination("kafka").await?.into();
    let first =
        row(bench_outbox::table.order(bench_outbox::seq).first(&mut connect().await?).await?)?;
    let meter = Meter::start(&variable(URL)?, &destination.url())?;
    let rate = timed(&destination, first, backlog.events, work).await?;
    let cpu = meter.stop(backlog.events)?;
    backlog.check_unordered(&*destination).await?;
    Ok((rate, cpu))
}

async fn work(
    destination: Arc<dyn Destination>,
    task: usize,
    cursor: Arc<AtomicI64>,
) -> Result<(), BoxError> {
    let mut conn = connect().await?;
    loop {
        let from = cursor.fetch_add(BATCH, Relaxed);
        let batch = bench_outbox::table.filter(bench_outbox::seq.between(from, from + BATCH - 1));
        let stored: Vec<Stored> = batch.load(&mut conn).await?;
        if stored.is_empty() {
            return Ok(());
        }
        destination.send(task, stored.into_iter().map(row).collect::<Result<_, _>>()?).await?;
        diesel::delete(batch).execute(&mut conn).await?;
    }
}
