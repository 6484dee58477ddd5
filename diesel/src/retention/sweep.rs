//! Deletes one kind of expired rows, oldest first.

use std::time::Duration;

use ferrybox_core::Error;

use crate::Database;
use crate::clock::micros;

/// Rows that are deleted once they are old enough.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Expiring {
    pub(super) table: &'static str,
    /// A condition that an index serves, together with `time`.
    pub(super) indexed: &'static str,
    pub(super) time: &'static str,
    /// A further condition, which may test the sweep's `names` as `$4`.
    pub(super) spared_unless: &'static str,
}

impl Expiring {
    pub(super) const fn new(
        table: &'static str,
        indexed: &'static str,
        time: &'static str,
    ) -> Self {
        Self { table, indexed, time, spared_unless: "true" }
    }
}

pub(super) struct Sweep {
    pub(super) rows: Expiring,
    pub(super) keep: Duration,
    pub(super) names: Vec<String>,
    /// The time to go on from. Starting over would step over every row deleted so far.
    pub(super) from: i64,
}

impl Sweep {
    /// A query that has a row if there may be anything to delete.
    pub(super) fn probe(&self) -> String {
        let (Expiring { table, indexed, time, .. }, keep) = (self.rows, micros(self.keep));
        format!(
            "select 1 from @{table} where {indexed} and {time} >= {} and {time} < {{now}} - {keep}",
            self.from
        )
    }

    /// Goes through up to `batch` rows, and says whether there are more. Rows that another node is
    /// deleting are left to it, so cleaners never wait for each other.
    pub(super) async fn step(&mut self, database: &Database, batch: usize) -> Result<bool, Error> {
        let Expiring { table, indexed, time, spared_unless } = self.rows;
        let sql =
            |template| database.sql("delete expired rows", template).bind(self.from).bind(batch);
        let mut transaction = database.transaction().await?;
        transaction
            .batch("plan a query", database.choose("set local enable_bitmapscan = off", ""))
            .await?;
        let bounds = format!(
            "select {{now}} - $3 - 1, (
                 select {time} from @{table} where {indexed} and {time} >= $1 and {time} < {{now}} - $3
                 order by {time} limit 1 offset $2 - 1)"
        );
        let bounds = transaction.query(sql(bounds).bind(micros(self.keep))).await?.pop();
        let (latest, batch_end): (i64, Option<i64>) = bounds.unwrap_or_default();
        let until = batch_end.unwrap_or(latest);
        let delete = format!(
            "delete from @{table} where {{row_address}} {{among}}
                 select {{row_address}} from @{table} expired
                 where {indexed} and {time} between $1 and $3 and {spared_unless}
                 order by {time} limit $2 {{skip_locked}}
             {{end_among}} returning 1"
        );
        let deleted = transaction.execute(sql(delete).bind(until).bind(self.names.clone())).await?;
        transaction.commit().await?;
        // After a full batch, more rows may have that same time.
        self.from = self.from.max(until + i64::from(deleted < batch));
        Ok(batch_end.is_some())
    }
}
