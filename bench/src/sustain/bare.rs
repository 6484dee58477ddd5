//! The same path written by hand: the same batches, inbox row and insert. It has no order, retries,
//! leases or history, and acknowledges a message before it is handled.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use diesel::sql_types::{Array, BigInt, Binary, Text};
use diesel::{ExpressionMethods, IntoSql, QueryDsl};
use diesel_async::{AsyncConnection, AsyncPgConnection, RunQueryDsl};
use ferrybox::{BoxError, Envelope};
use tokio::sync::{Mutex, mpsc};
use tokio::task::JoinSet;
use uuid::Uuid;

use super::flow::Job;
use super::load::{Pace, Shape, drive};
use crate::brokers::{Arrival, Destination, Row, destination};
use crate::drain::{Columns, outbox};
use crate::handle::{CREATE_OWN_INBOX, TASKS, own_inbox};
use crate::order::{OrderPlaced, insert_invoice};
use crate::stage::{self, connect};

/// These are ferrybox's defaults too.
const READ: i64 = 1000;
const PAUSE: Duration = Duration::from_millis(2);
const BATCH: usize = 256;
const BATCH_WAIT: Duration = Duration::from_millis(10);
const PREFETCH: usize = 2048;
/// A read starts this far behind the last, for late commits. After this many empty ones, it starts over.
const LOOKING_BACK: (i64, u32) = (100, 50);

const INSERT: &str =
    "insert into bench.outbox (lane, id, time, type, source, key, tenant, correlation_id, payload)
    select 0, id, time, 'shop.order_placed', 'shop', key, 'acme', id, payload
    from unnest($1, $2, $3, $4) given (id, time, key, payload)";

diesel::define_sql_function!(fn unnest(ids: Array<diesel::sql_types::Uuid>) -> diesel::sql_types::Uuid);

pub(super) async fn flow(job: &Job) -> Result<Pace, BoxError> {
    stage::run(CREATE_OWN_INBOX).await?;
    let destination: Arc<dyn Destination> = destination(&job.transport).await?.into();
    let (sender, arrivals) = mpsc::channel(PREFETCH);
    let (arrivals, arrived) = (Arc::new(Mutex::new(arrivals)), Arc::new(AtomicU64::new(0)));
    let mut tasks = JoinSet::new();
    tasks.spawn(relay(destination.clone()));
    let source = destination.clone();
    tasks.spawn(async move { source.feed(sender).await });
    for _ in 0..TASKS {
        tasks.spawn(handle(job.shape, arrivals.clone(), arrived.clone()));
    }
    let url = destination.url();
    let pace = tokio::select! {
        pace = drive((job.shape, job.length), &url, publish, || arrived.load(Relaxed)) => pace?,
        Some(ended) = tasks.join_next() => return Err(ended?.err().unwrap_or("a task ended".into())),
    };
    tasks.shutdown().await;
    stage::expect_rows("invoices", pace.events).await.map(|()| pace)
}

async fn publish(
    conn: &mut AsyncPgConnection,
    orders: Vec<Envelope<OrderPlaced>>,
) -> Result<(), BoxError> {
    let ids: Vec<_> = orders.iter().map(|order| order.id().as_uuid()).collect();
    let times: Vec<_> = orders.iter().map(|order| order.time().as_microsecond()).collect();
    let keys: Vec<_> = orders.iter().map(|order| order.customer.as_str()).collect();
    let payloads = orders.iter().map(|order| serde_json::to_vec(&**order));
    let payloads = payloads.collect::<Result<Vec<_>, _>>()?;
    // Diesel prepares this form once, but takes only one row in it.
    if let ([id], [time], [key], [payload]) = (&*ids, &*times, &*keys, &*payloads) {
        let row = (
            outbox::lane.eq(0),
            outbox::id.eq(id),
            outbox::time.eq(time),
            outbox::event_type.eq("shop.order_placed"),
            outbox::source.eq("shop"),
            outbox::key.eq(key),
            outbox::tenant.eq("acme"),
            outbox::correlation_id.eq(id.to_string()),
            outbox::payload.eq(payload),
        );
        return Ok(diesel::insert_into(outbox::table).values(row).execute(conn).await.map(drop)?);
    }
    let insert = diesel::sql_query(INSERT)
        .bind::<Array<diesel::sql_types::Uuid>, _>(ids)
        .bind::<Array<BigInt>, _>(times)
        .bind::<Array<Text>, _>(keys)
        .bind::<Array<Binary>, _>(payloads);
    Ok(insert.execute(conn).await.map(drop)?)
}

async fn relay(destination: Arc<dyn Destination>) -> Result<(), BoxError> {
    let (mut conn, mut after, mut empty_reads) = (connect().await?, 0, 0);
    diesel::sql_query("set enable_seqscan = off").execute(&mut conn).await?;
    loop {
        let next = outbox::table.filter(outbox::seq.gt(after)).order(outbox::seq).limit(READ);
        let rows: Vec<Row> = next.select(Columns::default()).load(&mut conn).await?;
        let seqs: Vec<_> = rows.iter().map(|row| row.seq).collect();
        let Some(last) = seqs.last() else {
            empty_reads += 1;
            after = if empty_reads == LOOKING_BACK.1 { 0 } else { after };
            tokio::time::sleep(PAUSE).await;
            continue;
        };
        (after, empty_reads) = (last - LOOKING_BACK.0, 0);
        destination.send(0, rows).await?;
        diesel::delete(outbox::table.filter(outbox::seq.eq_any(seqs))).execute(&mut conn).await?;
    }
}

async fn handle(
    shape: Shape,
    arrivals: Arc<Mutex<mpsc::Receiver<Arrival>>>,
    arrived: Arc<AtomicU64>,
) -> Result<(), BoxError> {
    let (mut conn, most) = (connect().await?, if shape == Shape::Plain { 1 } else { BATCH });
    loop {
        let (mut batch, mut arrivals) = (Vec::new(), arrivals.lock().await);
        arrivals.recv_many(&mut batch, most).await;
        let filling = async {
            while let room @ 1.. = most - batch.len()
                && arrivals.recv_many(&mut batch, room).await > 0
            {}
        };
        let _ = tokio::time::timeout(BATCH_WAIT, filling).await;
        drop(arrivals);
        let count = conn.transaction(async |conn| bill_once(conn, &batch).await).await?;
        arrived.fetch_add(count, Relaxed);
    }
}

/// Says how many were new.
async fn bill_once(conn: &mut AsyncPgConnection, batch: &[Arrival]) -> Result<u64, BoxError> {
    let ids: Vec<_> = batch.iter().map(|(id, _)| *id).collect();
    let rows = diesel::select((unnest(ids), "bill".into_sql::<Text>()));
    let insert = diesel::insert_into(own_inbox::table).values(rows);
    let insert = insert.into_columns((own_inbox::id, own_inbox::handler)).on_conflict_do_nothing();
    let new: Vec<Uuid> = insert.returning(own_inbox::id).load(conn).await?;
    let new = HashSet::<Uuid>::from_iter(new);
    for (_, payload) in batch.iter().filter(|(id, _)| new.contains(id)) {
        insert_invoice(conn, &serde_json::from_slice(payload)?).await?;
    }
    Ok(new.len() as u64)
}
