//! Whether a number in the outbox still means the same row, and which numbers may still commit.
//!
//! A crash, a failover, a restore or a `TRUNCATE` can give numbers out again. Each ends the outbox's
//! *life*, and with it all that a relay has in memory.

use ferrybox_core::{Error, ErrorKind};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::Session;

const LOOKING: &str = "look at the outbox";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Life(pub(crate) i64);

impl Life {
    /// The present life, and the last number drawn.
    pub(crate) async fn read(database: &Database) -> Result<(Self, i64), Error> {
        let life =
            if database.engine() == Postgres { "@start_outbox_life()" } else { life_sql(database) };
        let select = format!("select {life}, {}", top_sql(database));
        let mut transaction = database.transaction().await?;
        let found = transaction.query(database.sql(LOOKING, select)).await?.pop();
        transaction.commit().await?;
        let (life, top) = found.unwrap_or_default();
        Ok((Self(life), top))
    }

    /// Fails if it has ended.
    pub(crate) async fn check(
        self,
        database: &Database,
        transaction: &mut Session,
    ) -> Result<(), Error> {
        let present = database.sql(LOOKING, format!("select {}", life_sql(database)));
        if transaction.query::<i64>(present).await? == [self.0] { Ok(()) } else { Err(has_ended()) }
    }
}

pub(super) fn life_sql(database: &Database) -> &'static str {
    match database.engine() {
        Postgres => "(select @outbox_life())",
        Sqlite => "0",
        // InnoDB keeps its counter through a crash, but another server has its own.
        Mysql => "crc32(concat_ws(' ', @@hostname, @@port, @@server_id))",
    }
}

pub(super) fn top_sql(database: &Database) -> &'static str {
    match database.engine() {
        Postgres => "@outbox_top()",
        Sqlite => "coalesce((select seq from sqlite_sequence where name = '@outbox'), 0)",
        // Nothing tells which numbers can still commit. With this top, none is ever settled.
        Mysql => "0",
    }
}

/// The error on which a relay starts over.
pub(crate) fn has_ended() -> Error {
    let reason = "its server was restarted or replaced, or its numbers were set back";
    Error::new(ErrorKind::Unavailable, "go on reading the outbox", reason)
}

/// A transaction that has drawn a number.
pub(crate) struct Publisher {
    /// `None` once it is prepared, which takes its name away.
    pub(crate) name: Option<String>,
    /// `None` until it has written.
    pub(crate) xid: Option<i64>,
}

/// A lock has 32 bits of its transaction's id, and a snapshot all 64. The lowest id that a
/// transaction holds is its own, and the others are those of its savepoints.
const OPEN_PUBLISHERS: &str = "select case when max(pid) is not null then virtualtransaction end,
        min(next + ((transactionid::text::bigint - next + 2147483648) & 4294967295) - 2147483648)
    from pg_locks, (select pg_snapshot_xmax(pg_current_snapshot())::text::bigint as next) snapshot
    where granted and (locktype = 'transactionid' and mode = 'ExclusiveLock'
        or relation = '@outbox_seq_seq'::regclass and mode = 'RowExclusiveLock'
            and database = (select oid from pg_database where datname = current_database()))
    group by virtualtransaction having bool_or(relation is not null)";

/// On PostgreSQL.
pub(crate) async fn open_publishers(database: &Database) -> Result<Vec<Publisher>, Error> {
    let select = database.sql("find the open publishers", OPEN_PUBLISHERS);
    let found = database.query_prepared(select).await?;
    Ok(found.into_iter().map(|(name, xid)| Publisher { name, xid }).collect())
}
