//! The changes that an action makes to some rows. Each returns the rows that it changed.

use ferrybox_core::internal::QueueId;
use ferrybox_core::{Error, EventId, Message};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::{FromRow, Row, Rows, Session, Statement};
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

/// A change on MySQL, which has no `returning`: its rows are read and locked first.
struct Locked {
    /// The targets' rows as `m`.
    join: &'static str,
    condition: &'static str,
    columns: &'static str,
    /// What it sets; with nothing, it deletes.
    set: Option<&'static str>,
}

const fn rows_in(join: &'static str) -> Locked {
    Locked { join, condition: "true", columns: "m.seq", set: None }
}

const DEAD: Locked = rows_in("@dead m force index (primary) on m.seq = r.target");
const UNROUTED: Locked = rows_in("@unrouted m force index (primary) on m.seq = r.target");
const WAITING: Locked = rows_in("@waiting m force index (by_seq) on m.seq = r.target");
const HOLDS: Locked = rows_in("@holds m force index (primary) on m.seq = r.target");
const OUTBOX: Locked =
    rows_in("@outbox m force index (primary) on m.seq = r.target and m.id = unhex(r.target_id)");
const DELAYED: Locked =
    rows_in("@delayed m force index (primary) on m.id = unhex(r.target_id) and m.seq = r.target");
const MAKE_DUE: Option<&str> = Some("m.due_at = {now}");

impl Batch<'_> {
    /// With the targets as `$seqs` and `$ids`, or on MySQL as `{rows}`.
    fn sql(&self, template: impl Into<std::borrow::Cow<'static, str>>) -> Statement {
        let statement = self.database.sql("act on the messages", template);
        match self.database.engine() {
            Postgres | Sqlite => {
                let (seqs, ids): (Vec<_>, Vec<_>) =
                    self.targets.iter().map(|one| (one.row, one.id)).unzip();
                statement.bind("seqs", seqs).bind("ids", ids)
            }
            Mysql => {
                let mut rows = Rows::new("target, target_id");
                self.targets.iter().for_each(|one| rows.push([one.row.into(), one.id.into()]));
                statement.rows(rows)
            }
        }
    }

    async fn change<T: FromRow>(
        &mut self,
        returning: &'static str,
        on_mysql: Locked,
    ) -> Result<Vec<T>, Error> {
        match self.database.engine() {
            Postgres | Sqlite => self.transaction.query(self.sql(returning)).await,
            Mysql => {
                let Locked { join, condition, columns, set } = on_mysql;
                let lock = format!(
                    "select {columns} from {{rows}} straight_join {join} where {condition} for update"
                );
                let changed = self.transaction.query(self.sql(lock)).await?;
                let change = match set {
                    Some(set) => {
                        format!("update {{rows}} straight_join {join} set {set} where {condition}")
                    }
                    None => {
                        format!("delete m from {{rows}} straight_join {join} where {condition}")
                    }
                };
                self.transaction.execute(self.sql(change)).await.map(|_| changed)
            }
        }
    }

    /// Records dead letters as processed, so that their copies are skipped.
    pub(crate) async fn finish_dead(&mut self, note: &str) -> Result<(), Error> {
        let finish = match self.database.engine() {
            Postgres | Sqlite => {
                "update @processed set dead = false, at = {now}, note = $note where id {in $ids} and dead
                 and (id, subscription) in (select id, subscription from @dead where seq {in $seqs})"
            }
            Mysql => {
                "update {rows} straight_join @dead m force index (primary) on m.seq = r.target
                 straight_join @processed p force index (primary) on p.id = m.id and p.subscription = m.subscription
                 set p.dead = false, p.at = {now}, p.note = $note where p.dead"
            }
        };
        self.transaction.execute(self.sql(finish).bind("note", note)).await.map(drop)
    }

    pub(crate) async fn delete_dead(&mut self) -> Result<Vec<i64>, Error> {
        self.change("delete from @dead where seq {in $seqs} returning seq", DEAD).await
    }

    /// Deletes dead letters, and forgets that their ids were seen.
    pub(crate) async fn take_dead(&mut self) -> Result<Vec<(Target, Message)>, Error> {
        let forget = match self.database.engine() {
            Postgres | Sqlite => {
                "delete from @processed where id {in $ids} and dead
                 and (id, subscription) in (select id, subscription from @dead where seq {in $seqs})"
            }
            Mysql => {
                "delete p from {rows} straight_join @dead m force index (primary) on m.seq = r.target
                 straight_join @processed p force index (primary) on p.id = m.id and p.subscription = m.subscription
                 where p.dead"
            }
        };
        self.transaction.execute(self.sql(forget)).await?;
        let take = "delete from @dead where seq {in $seqs} returning seq, id, subscription, queue, {message}";
        self.change(take, Locked { columns: "seq, id, subscription, queue, {message}", ..DEAD })
            .await
    }

    pub(crate) async fn delete_unrouted(&mut self) -> Result<Vec<i64>, Error> {
        self.change("delete from @unrouted where seq {in $seqs} returning seq", UNROUTED).await
    }

    pub(crate) async fn take_unrouted(&mut self) -> Result<Vec<(i64, Message)>, Error> {
        let take = "delete from @unrouted where seq {in $seqs} returning seq, {message}";
        self.change(take, Locked { columns: "seq, {message}", ..UNROUTED }).await
    }

    /// Records waiting messages as processed.
    pub(crate) async fn finish_waiting(&mut self, note: &str) -> Result<(), Error> {
        let finish = match self.database.engine() {
            Postgres | Sqlite => {
                "insert into @processed (id, subscription, at, note)
                 select id, subscription, {now}, $note from @waiting where seq {in $seqs} on conflict do nothing"
            }
            Mysql => {
                "insert into @processed (id, subscription, at, note)
                 select m.id, m.subscription, {now}, $note from @waiting m where m.seq = $target
                 on duplicate key update at = at"
            }
        };
        self.transaction.execute(self.sql(finish).bind("note", note)).await.map(drop)
    }

    pub(crate) async fn make_waiting_due(&mut self) -> Result<Vec<i64>, Error> {
        let update = "update @waiting set due_at = {now} where seq {in $seqs} returning seq";
        self.change(update, Locked { set: MAKE_DUE, ..WAITING }).await
    }

    pub(crate) async fn delete_waiting(&mut self) -> Result<Vec<i64>, Error> {
        self.change("delete from @waiting where seq {in $seqs} returning seq", WAITING).await
    }

    /// The relay that owns a hold must be the one to end it, so it is only ever made due.
    pub(crate) async fn make_holds_due(&mut self) -> Result<Vec<i64>, Error> {
        let update =
            "update @holds set due_at = {now} where seq {in $seqs} and active returning seq";
        self.change(update, Locked { condition: "m.active", set: MAKE_DUE, ..HOLDS }).await
    }

    pub(crate) async fn delete_pending(&mut self) -> Result<Vec<i64>, Error> {
        self.change(
            "delete from @outbox where seq {in $seqs} and id {in $ids} returning seq",
            OUTBOX,
        )
        .await
    }

    pub(crate) async fn make_delayed_due(&mut self) -> Result<Vec<i64>, Error> {
        let update = "update @delayed set due_at = {now} where id {in $ids} and seq {in $seqs} and due_at > {now} returning seq";
        self.change(update, Locked { condition: "m.due_at > {now}", set: MAKE_DUE, ..DELAYED })
            .await
    }

    pub(crate) async fn delete_delayed(&mut self) -> Result<Vec<i64>, Error> {
        self.change(
            "delete from @delayed where id {in $ids} and seq {in $seqs} returning seq",
            DELAYED,
        )
        .await
    }

    /// Makes the dead letter in `row` its target, with a new payload. The old one is kept for `action`,
    /// with the names of its `masked` fields.
    pub(crate) async fn edit_dead(
        &mut self,
        row: Option<i64>,
        action: Uuid,
        masked: Option<&str>,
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
            "insert into @originals (action, at, id, subscription, type, masked, payload, edited)
            select $action, {now}, id, subscription, type, $masked, payload, $payload
            from @dead where seq = $row",
        );
        let keep = keep.bind("action", action).bind("masked", masked.map(str::to_owned));
        let update = sql("update @dead set payload = $payload where seq = $row");
        self.transaction.execute_all(vec![keep, update]).await
    }
}
