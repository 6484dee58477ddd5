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

const TASKS: usize = 4;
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
        lane -> SmallInt,
    }
}

/// Those of a [`Row`].
pub(crate) type Columns = (
    outbox::seq,
    outbox::id,
    outbox::time,
    outbox::event_type,
    outbox::source,
    outbox::key,
    outbox::tenant,
    outbox::correlation_id,
    outbox::payload,
);

/// Returns the events sent each second.
pub(super) async fn drain(
    destination: &Arc<dyn Destination>,
    events: u64,
) -> Result<f64, BoxError> {
    let first: Row = outbox::table
        .select(Columns::default())
        .order(outbox::seq)
        .first(&mut connect().await?)
        .await?;
    let rate = timed(destination, first, events, work).await?;
    stage::expect_rows("outbox", 0).await?;
    Ok(rate)
}

/// Runs `work` in each task, from the first row on. Returns the events sent each second.
pub(super) async fn timed<F: Future<Output = Result<(), BoxError>> + Send + 'static>(
    destination: &Arc<dyn Destination>,
    first: Row,
    events: u64,
    work: fn(Arc<dyn Destination>, usize, Arc<AtomicI64>) -> F,
) -> Result<f64, BoxError> {
    let cursor = Arc::new(AtomicI64::new(first.seq));
    destination.send(0, vec![Row { id: WARM_UP, ..first }]).await?;

    let (started, mut tasks) = (Instant::now(), JoinSet::new());
    for task in 0..TASKS {
        tasks.spawn(work(destination.clone(), task, cursor.clone()));
    }
    tasks.join_all().await.into_iter().collect::<Result<(), _>>()?;
    Ok(per_second(events, started))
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
        let rows: Vec<Row> = batch.select(Columns::default()).load(&mut conn).await?;
        if rows.is_empty() {
            return Ok(());
        }
        destination.send(task, rows).await?;
        diesel::delete(batch).execute(&mut conn).await?;
    }
}
