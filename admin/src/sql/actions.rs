//! The changes that an action makes to some rows. Each returns the rows that it changed.

use ferrybox_core::internal::QueueId;
use ferrybox_core::{Error, EventId, Message};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Postgres, Sqlite};
use ferrybox_diesel::internal::{FromRow, Row, Session, Statement};
use uuid::Uuid;

/// A matching row. Its queue is known if it belongs to the inbox.
pub(crate) struct Target {
    pub(crate) row: i64,
    pub(crate) id: EventId,
    pub(crate) subscription: Option<String>,
    pub(crate) queue: Option<QueueId>,
}

impl FromRow for Target {
    fn read(row: &mut Row) -> Option<Self> {
        let (number, id, subscription, queue) = row.take()?;
        Some(Self { row: number, id, subscription, queue })
    }
}

/// Some targets, and the transaction that changes them.
pub(crate) struct Batch<'a> {
    pub(crate) database: &'a Database,
    pub(crate) transaction: Session,
    pub(crate) targets: Vec<Target>,
}

impl Batch<'_> {
    /// With the targets as `$seqs` and `$ids`.
    fn sql(&self, template: impl Into<std::borrow::Cow<'static, str>>) -> Statement {
        let statement = self.database.sql("act on the messages", template);
        match self.database.engine() {
            Postgres | Sqlite => {
                let (seqs, ids): (Vec<_>, Vec<_>) =
                    self.targets.iter().map(|one| (one.row, one.id)).unzip();
                statement.bind("seqs", seqs).bind("ids", ids)
            }
        }
    }

    async fn change<T: FromRow>(&mut self, returning: &'static str) -> Result<Vec<T>, Error> {
        match self.database.engine() {
            Postgres | Sqlite => self.transaction.query(self.sql(returning)).await,
        }
    }

    /// Records dead letters as processed, so that their copies are skipped.
    pub(crate) async fn finish_dead(&mut self, note: &str) -> Result<(), Error> {
        let finish = match self.database.engine() {
            Postgres | Sqlite => {
                "update @processed set dead = false, at = {now}, note = $note where id {in $ids} and dead
                 and (id, subscription) in (select id, subscription from @dead where seq {in $seqs})"
            }
        };
        self.transaction.execute(self.sql(finish).bind("note", note)).await.map(drop)
    }

    pub(crate) async fn delete_dead(&mut self) -> Result<Vec<i64>, Error> {
        self.change("delete from @dead where seq {in $seqs} returning seq").await
    }

    /// Deletes dead letters, and forgets that their ids were seen.
    pub(crate) async fn take_dead(&mut self) -> Result<Vec<(Target, Message)>, Error> {
        let forget = match self.database.engine() {
            Postgres | Sqlite => {
                "delete from @processed where id {in $ids} and dead
                 and (id, subscription) in (select id, subscription from @dead where seq {in $seqs})"
            }
        };
        self.transaction.execute(self.sql(forget)).await?;
        let take = "delete from @dead where seq {in $seqs} returning seq, id, subscription, queue, {message}";
        self.change(take).await
    }

    pub(crate) async fn delete_unrouted(&mut self) -> Result<Vec<i64>, Error> {
        self.change("delete from @unrouted where seq {in $seqs} returning seq").await
    }

    pub(crate) async fn take_unrouted(&mut self) -> Result<Vec<(i64, Message)>, Error> {
        let take = "delete from @unrouted where seq {in $seqs} returning seq, {message}";
        self.change(take).await
    }

    /// Records waiting messages as processed.
    pub(crate) async fn finish_waiting(&mut self, note: &str) -> Result<(), Error> {
        let finish = match self.database.engine() {
            Postgres | Sqlite => {
                "insert into @processed (id, subscription, at, note)
                 select id, subscription, {now}, $note from @waiting where seq {in $seqs} on conflict do nothing"
            }
        };
        self.transaction.execute(self.sql(finish).bind("note", note)).await.map(drop)
    }

    pub(crate) async fn make_waiting_due(&mut self) -> Result<Vec<i64>, Error> {
        let update = "update @waiting set due_at = {now} where seq {in $seqs} returning seq";
        self.change(update).await
    }

    pub(crate) async fn delete_waiting(&mut self) -> Result<Vec<i64>, Error> {
        self.change("delete from @waiting where seq {in $seqs} returning seq").await
    }

    /// The relay that owns a hold must be the one to end it, so it is only ever made due.
    pub(crate) async fn make_holds_due(&mut self) -> Result<Vec<i64>, Error> {
        let update =
            "update @holds set due_at = {now} where seq {in $seqs} and active returning seq";
        self.change(update).await
    }

    pub(crate) async fn delete_pending(&mut self) -> Result<Vec<i64>, Error> {
        self.change("delete from @outbox where seq {in $seqs} and id {in $ids} returning seq").await
    }

    pub(crate) async fn make_delayed_due(&mut self) -> Result<Vec<i64>, Error> {
        let update = "update @delayed set due_at = {now} where id {in $ids} and seq {in $seqs} and due_at > {now} returning seq";
        self.change(update).await
    }

    pub(crate) async fn delete_delayed(&mut self) -> Result<Vec<i64>, Error> {
        self.change("delete from @delayed where id {in $ids} and seq {in $seqs} returning seq")
            .await
    }

    /// Makes the dead letter in `row` its target, with a new payload. The old one is kept for `action`.
    pub(crate) async fn edit_dead(
        &mut self,
        row: Option<i64>,
        action: Uuid,
        payload: &bytes::Bytes,
    ) -> Result<(), Error> {
        let database = self.database;
        let sql = |template| {
            database
                .sql("edit the dead letter", template)
                .bind("row", row)
                .bind("payload", payload.clone())
        };
        let lock =
            sql("select seq, id, subscription, queue from @dead where seq = $row {for_update}");
        self.targets = self.transaction.query(lock).await?;
        let keep = sql(
            "insert into @originals (action, at, id, subscription, payload, edited)
            select $action, {now}, id, subscription, payload, $payload from @dead where seq = $row",
        );
        let update = sql("update @dead set payload = $payload where seq = $row");
        self.transaction.execute_all(vec![keep.bind("action", action), update]).await
    }
}
