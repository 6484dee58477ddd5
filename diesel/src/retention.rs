use std::sync::Arc;
use std::time::Duration;

use ferrybox_core::Error;
use ferrybox_core::internal::{LoopHandle, Stage, Wiring};
use tokio::time::Instant;

use crate::Database;
use crate::clock::micros;

/// Rows that are deleted once they are old enough.
#[derive(Clone, Copy, Debug)]
pub struct Expiry {
    /// The table.
    pub table: &'static str,
    /// A condition that ends in the column that holds a row's time. An index must serve it.
    pub time: &'static str,
    /// How long a row is kept.
    pub keep: Duration,
}

/// What any node cleans up after all of them.
const HOUSEKEEPING: [Expiry; 3] = [
    Expiry { table: "actions", time: "at", keep: Duration::from_secs(90 * 86_400) },
    Expiry { table: "samples", time: "at", keep: Duration::from_secs(3600) },
    Expiry { table: "nodes", time: "gone and expires_at", keep: Duration::from_secs(3600) },
];

impl Expiry {
    /// Deletes one batch, and says how many rows it had. Rows that another node is deleting are
    /// left to it, so cleaners never wait for each other.
    pub async fn delete_batch(&self, database: &Database, batch: usize) -> Result<usize, Error> {
        let Self { table, time, keep } = self;
        let delete = format!(
            "delete from @{table} where {{row_address}} {{among}}
                 select {{row_address}} from @{table} where {time} < {{now}} - $1
                 limit $2 {{skip_locked}}
             {{end_among}} returning 1"
        );
        let mut transaction = database.transaction().await?;
        let delete = database.sql("delete expired rows", delete).bind(micros(*keep)).bind(batch);
        let deleted = transaction.execute(delete).await?;
        transaction.commit().await?;
        Ok(deleted)
    }
}

/// The positions of those that have anything to delete. Asking spares an idle node a transaction
/// for each.
async fn overdue(database: &Database, expiries: &[Expiry]) -> Result<Vec<usize>, Error> {
    let probe = |(position, Expiry { table, time, keep }): (usize, &Expiry)| {
        let keep = micros(*keep);
        format!(
            "select {position} where exists (select 1 from @{table} where {time} < {{now}} - {keep})"
        )
    };
    let probes: Vec<_> = expiries.iter().enumerate().map(probe).collect();
    database.read(database.sql("look for expired rows", probes.join(" union all "))).await
}

/// Runs a loop that deletes expired rows, in bounded batches.
pub fn spawn_cleaner(wiring: &Wiring, name: String, database: &Database, expiries: Vec<Expiry>) {
    let expiries: Arc<[Expiry]> = expiries.into_iter().chain(HOUSEKEEPING).collect();
    let (database, settings) = (database.clone(), wiring.settings.retention.clone());
    wiring.supervisor.spawn(name, Stage::Consumers, move |handle| {
        clean(database.clone(), expiries.clone(), settings.batch, settings.interval, handle)
    });
}

async fn clean(
    database: Database,
    expiries: Arc<[Expiry]>,
    batch: usize,
    interval: Duration,
    handle: LoopHandle,
) -> Result<(), Error> {
    database.check_schema().await?;
    handle.up();
    while !handle.is_stopping() {
        let (started, mut more) = (Instant::now(), false);
        let overdue = overdue(&database, &expiries).await?;
        let overdue = overdue.into_iter().filter_map(|position| expiries.get(position));
        for expiry in overdue.take_while(|_| !handle.is_stopping()) {
            more |= expiry.delete_batch(&database, batch).await? >= batch;
        }
        // Resting as long as it worked leaves the database to live traffic half of the time.
        handle.sleep(if more { started.elapsed() } else { interval }).await;
    }
    Ok(())
}
