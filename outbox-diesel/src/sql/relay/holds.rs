//! Rows whose send failed.

use std::collections::HashMap;
use std::time::Duration;

use ferrybox_core::Error;
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::{Rows, Session, Statement, micros, wait_of};

use super::Row;

/// A row to hold, with its attempts so far, its wait and its error.
pub(crate) type Hold<'r> = (&'r Row, u32, Duration, String);

/// The holds in some lanes, which the transaction must keep from other relays.
pub(crate) struct Holds<'a> {
    pub(crate) database: &'a Database,
    pub(crate) transaction: &'a mut Session,
    pub(crate) lanes: Vec<i64>,
}

impl Holds<'_> {
    fn sql(&self, template: &'static str) -> Statement {
        self.database.sql("update the held rows", template).bind("lanes", self.lanes.clone())
    }

    /// The attempts of those of these rows that have a hold.
    pub(crate) async fn attempts(&mut self, seqs: Vec<i64>) -> Result<HashMap<i64, u32>, Error> {
        let select = self.sql("select seq, attempts from @holds where seq {in $seqs}");
        Ok(self.transaction.query(select.bind("seqs", seqs)).await?.into_iter().collect())
    }

    pub(crate) async fn store(&mut self, holds: Vec<Hold<'_>>) -> Result<(), Error> {
        let mut rows = Rows::new("seq, lane, key, attempts, wait, error");
        for (row, attempts, wait, error) in
            holds.into_iter().filter(|(row, ..)| self.lanes.contains(&row.lane))
        {
            let (key, wait) = (row.message.key().into(), micros(wait).into());
            rows.push([row.seq.into(), row.lane.into(), key, attempts.into(), wait, error.into()]);
        }
        let upsert = self.sql(match self.database.engine() {
            Postgres | Sqlite => {
                "insert into @holds (seq, lane, key, active, attempts, error, since, due_at)
                 select seq, lane, key, true, attempts, error, {now}, {now} + wait from {rows} where true
                 on conflict (seq) do update
                 set active = true, attempts = excluded.attempts, error = excluded.error, due_at = excluded.due_at"
            }
            Mysql => {
                "insert into @holds (seq, lane, `key`, active, attempts, error, since, due_at)
                 values {each}($seq, $lane, $key, true, $attempts, $error, {now}, {now} + $wait){comma}
                 on duplicate key update
                     active = true, attempts = values(attempts), error = values(error), due_at = values(due_at)"
            }
        });
        self.transaction.execute(upsert.rows(rows)).await.map(drop)
    }

    /// Ends those that are due, and returns the key and the row of each.
    pub(crate) async fn release_due(&mut self) -> Result<Vec<(Option<String>, i64)>, Error> {
        match self.database.engine() {
            Postgres | Sqlite => {
                let update = "update @holds set active = false
                    where active and due_at <= {now} and lane {in $lanes} returning key, seq";
                self.transaction.query(self.sql(update)).await
            }
            Mysql => {
                let select = "select `key`, seq from @holds where active and due_at <= {now} and lane {in $lanes}";
                let due: Vec<(Option<String>, i64)> =
                    self.transaction.query(self.sql(select)).await?;
                let update = "update {rows} straight_join @holds h force index (primary) on h.seq = r.seq set h.active = false";
                let update =
                    self.sql(update).rows(Rows::of("seq", due.iter().map(|(_, seq)| *seq)));
                self.transaction.execute(update).await.map(|_| due)
            }
        }
    }

    /// Deletes the ended ones whose rows are gone.
    pub(crate) async fn tidy(&mut self) -> Result<(), Error> {
        let delete = match self.database.engine() {
            Postgres | Sqlite => self.sql(
                "delete from @holds as h where not active and lane {in $lanes}
                 and (select 1 from @outbox where seq = h.seq) is null",
            ),
            Mysql => {
                let select = "select seq from @holds h where not active and lane {in $lanes}
                    and (select 1 from @outbox where seq = h.seq) is null";
                let spent: Vec<i64> = self.transaction.query(self.sql(select)).await?;
                let delete = "delete h from {rows} straight_join @holds h force index (primary) on h.seq = r.seq";
                self.sql(delete).rows(Rows::of("seq", spent))
            }
        };
        self.transaction.execute(delete).await.map(drop)
    }

    /// Whether there is any, active or not; and when the next active one is due.
    pub(crate) async fn survey(&mut self) -> Result<(bool, Option<Duration>), Error> {
        let select = "select count(*) > 0, min(case when active then due_at end) - {now} from @holds where lane {in $lanes}";
        let (any, next_due): (bool, Option<i64>) =
            self.transaction.query(self.sql(select)).await?.pop().unwrap_or_default();
        Ok((any, next_due.map(wait_of)))
    }
}
