//! The least that any relay must do: four tasks read 1,000 rows, send and delete them. It has no
//! leases, order or retries, and its cursor would skip a late commit.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Instant;

use diesel::{ExpressionMethods, QueryDsl};
use diesel_async::RunQueryDsl;
use ferrybox::BoxError;
use tokio::task::JoinSet;

use super::backlog::WARM_UP;
use crate::brokers::{Destination, Row};
use crate::stage::{self, connect, per_second};

pub(super) const TASKS: usize = 4;
pub(super) const BATCH: i64 = 1000;

diesel::table! {
    bench.outbox (seq) {
        seq -> BigInt,
        id -> Uuid,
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

/// Returns the events sent each second.
pub(super) async fn drain(
    destination: &Arc<dyn Destination>,
    events: u64,
) -> Result<f64, BoxError> {
    let first: Row = outbox::table.order(outbox::seq).first(&mut connect().await?).await?;
    let cursor = Arc::new(AtomicI64::new(first.seq));
    destination.send(0, vec![Row { id: WARM_UP, ..first }]).await?;

    let started = Instant::now();
    let mut tasks = JoinSet::new();
    for task in 0..TASKS {
        tasks.spawn(work(destination.clone(), task, cursor.clone()));
    }
    tasks.join_all().await.into_iter().collect::<Result<(), _>>()?;
    let rate = per_second(events, started);
    stage::expect_rows("outbox", 0).await?;
    Ok(rate)
}

async fn work(
    destination: Arc<dyn Destination>,
    task: usize,
    cursor: Arc<AtomicI64>,
) -> Result<(), BoxError> {
    let mut conn = connect().await?;
    loop {
        let from = cursor.fetch_add(BATCH, Relaxed);
        let batch = outbox::table.filter(outbox::seq.between(from, from + BATCH - 1));
        let rows: Vec<Row> = batch.load(&mut conn).await?;
        if rows.is_empty() {
            return Ok(());
        }
        destination.send(task, rows).await?;
        diesel::delete(batch).execute(&mut conn).await?;
    }
}
