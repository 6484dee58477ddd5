//! Whether a number in the outbox still means the same row.
//!
//! A crash, a failover, a restore or a `TRUNCATE` can give numbers out again. Each ends the outbox's
//! *life*, and with it all that a relay has in memory.

use ferrybox_core::{Error, ErrorKind};
use ferrybox_diesel::Database;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Life(pub(super) i64);

impl Life {
    /// The present life, and the last number drawn.
    pub(super) async fn read(database: &Database) -> Result<(Self, i64), Error> {
        let life = database.choose("@start_outbox_life()", "0");
        let select = format!("select {life}, {}", top_sql(database));
        let mut transaction = database.transaction().await?;
        let found = transaction.query(database.sql("look at the outbox", select)).await?.pop();
        transaction.commit().await?;
        let (life, top) = found.unwrap_or_default();
        Ok((Self(life), top))
    }
}

pub(super) fn life_sql(database: &Database) -> &'static str {
    database.choose("(select @outbox_life())", "0")
}

pub(super) fn top_sql(database: &Database) -> &'static str {
    let of_sqlite = "coalesce((select seq from sqlite_sequence where name = '@outbox'), 0)";
    database.choose("@outbox_top()", of_sqlite)
}

/// The error on which a relay starts over.
pub(super) fn has_ended() -> Error {
    let reason = "its server was restarted or replaced, or its numbers were set back";
    Error::new(ErrorKind::Unavailable, "go on reading the outbox", reason)
}
