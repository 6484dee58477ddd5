//! Deletes expired rows, oldest first.

pub(crate) mod stated;

use std::time::Duration;

use ferrybox_core::Error;

use crate::Database;
use crate::clock::micros;
use crate::dialect::Engine::{Mysql, Postgres, Sqlite};

/// Rows that are deleted once they are old enough.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Expiring {
    table: &'static str,
    /// Its primary key on MySQL, where a row has no other address.
    key: &'static str,
    /// A condition that an index serves, together with `time`.
    indexed: &'static str,
    time: &'static str,
    /// A further condition, which may test the sweep's `$names`.
    spared_unless: &'static str,
}

const fn by_age(table: &'static str, key: &'static str) -> Expiring {
    Expiring { table, key, indexed: "true", time: "at", spared_unless: "true" }
}

const fn sent(of_kind: &'static str) -> Expiring {
    Expiring { indexed: of_kind, ..by_age("sent", "kind, at, seq") }
}

impl Expiring {
    /// In the order of the kinds of message.
    pub(crate) const SENT: [Self; 3] = [sent("kind = 0"), sent("kind = 1"), sent("kind = 2")];
    pub(crate) const UNROUTED: Self = by_age("unrouted", "seq");
    pub(crate) const ACTIONS: Self = by_age("actions", "seq");
    pub(crate) const ACTED_ON: Self = by_age("acted_on", "action, number");
    pub(crate) const ORIGINALS: Self = by_age("originals", "action");
    pub(crate) const FAILURES: Self = by_age("failures", "id, subscription, slot");
    pub(crate) const TRENDS: Self = by_age("trends", "id");
    pub(crate) const SAMPLES: Self = by_age("samples", "seq");
    pub(crate) const NODES: Self =
        Self { indexed: "gone", time: "expires_at", ..by_age("nodes", "id") };
    /// A subscription that has stated nothing runs an older version, which cleans up after itself.
    pub(crate) const ALL_IDS: Self = Self {
        indexed: "not dead",
        spared_unless: "subscription not in (select name from @subscriptions where has_inbox
            and name not in (select stated_by from @retention where what = 'processed'))",
        ..by_age("processed", "id, subscription")
    };
    pub(crate) const OWN_IDS: Self =
        Self { spared_unless: "subscription {in $names}", ..Self::ALL_IDS };
    pub(crate) const SPENT_SAGAS: Self = Self {
        time: "spent_at",
        spared_unless: "not exists (select 1 from @saga_messages kept where kept.instance = expired.instance)",
        ..by_age("sagas", "instance")
    };
    pub(crate) const SPENT_REMINDERS: Self = Self {
        time: "due_at",
        spared_unless: "not exists (select 1 from @delayed where id = expired.id)",
        ..by_age("reminders", "name")
    };
}

pub(crate) struct Sweep {
    pub(crate) rows: Expiring,
    pub(crate) keep: Duration,
    pub(crate) names: Vec<String>,
    /// The time to go on from. Starting over would step over every row deleted so far.
    pub(crate) from: i64,
}

/// The positions of the sweeps that may have anything to delete.
pub(crate) async fn overdue(database: &Database, sweeps: &[Sweep]) -> Result<Vec<usize>, Error> {
    let probe = |(index, Sweep { rows, keep, from, .. }): (usize, &Sweep)| {
        let (Expiring { table, indexed, time, .. }, keep) = (rows, micros(*keep));
        format!(
            "select case when exists (select 1 from @{table} where {indexed} and {time} >= {from}
                 and {time} < {{now}} - {keep}) then {index} end"
        )
    };
    let probes: Vec<_> = sweeps.iter().enumerate().map(probe).collect();
    let probes = database.sql("look for expired rows", probes.join(" union all "));
    Ok(database.read::<Option<usize>>(probes).await?.into_iter().flatten().collect())
}

impl Sweep {
    /// Goes through up to `batch` rows, and says whether there are more. Rows that another node is
    /// deleting are left to it, so cleaners never wait for each other.
    pub(crate) async fn step(&mut self, database: &Database, batch: usize) -> Result<bool, Error> {
        let Expiring { table, key, indexed, time, spared_unless } = self.rows;
        let sql = |template| database.sql("delete expired rows", template).bind("from", self.from);
        let mut transaction = database.transaction().await?;
        if database.engine() == Postgres {
            transaction.batch("plan a query", "set local enable_bitmapscan = off").await?;
        }
        let bounds = format!(
            "select {{now}} - $keep - 1, (
                 select {time} from @{table} where {indexed} and {time} >= $from and {time} < {{now}} - $keep
                 order by {time} limit 1 offset $skipped)"
        );
        let bounds =
            sql(bounds).bind("keep", micros(self.keep)).bind("skipped", batch.saturating_sub(1));
        let (latest, batch_end): (i64, Option<i64>) =
            transaction.query(bounds).await?.pop().unwrap_or_default();
        let until = batch_end.unwrap_or(latest);
        let expired = format!(
            "from @{table} expired where {indexed} and {time} between $from and $until and {spared_unless}
             order by {time} limit $batch {{skip_locked}}"
        );
        let delete = match database.engine() {
            // An array is computed once, and leads PostgreSQL straight to the rows.
            Postgres => {
                format!("delete from @{table} where ctid = any(array(select ctid {expired}))")
            }
            Sqlite => format!("delete from @{table} where rowid in (select rowid {expired})"),
            Mysql => {
                let same: Vec<_> =
                    key.split(", ").map(|column| format!("t.{column} = due.{column}")).collect();
                format!(
                    "delete t from (select {key} {expired}) due straight_join @{table} t force index (primary) on {}",
                    same.join(" and ")
                )
            }
        };
        let delete =
            sql(delete).bind("until", until).bind("batch", batch).bind("names", self.names.clone());
        let deleted = transaction.execute(delete).await?;
        transaction.commit().await?;
        // After a full batch, more rows may have that same time.
        self.from = self.from.max(until + i64::from(deleted < batch));
        Ok(batch_end.is_some())
    }
}
