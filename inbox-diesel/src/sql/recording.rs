//! Stores how an attempt ended.

use std::time::Duration;

use ferrybox_core::internal::{Item, QueueId};
use ferrybox_core::{Error, EventId, Message};
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::{Rows, Session, micros, waiting};

use super::Recorder;

const ATTEMPTED: &str = "record an attempt";

impl Recorder {
    /// Records an id as processed or dead, and says whether it was new.
    pub(crate) async fn insert_id(
        &self,
        transaction: &mut Session,
        message: &Message,
        dead: bool,
        note: Option<&str>,
    ) -> Result<bool, Error> {
        let sql = |template| {
            let insert = self.sql(ATTEMPTED, template).rows(Rows::of("id", [message.id()]));
            insert
                .bind("dead", dead)
                .bind("note", note)
                .bind("fingerprint", message.fingerprint().0)
        };
        match self.database.engine() {
            Postgres | Sqlite => {
                let insert = "insert into @processed (id, subscription, at, dead, note, fingerprint)
                    values ($id, $subscription, {now}, $dead, $note, $fingerprint) on conflict do nothing";
                Ok(transaction.execute(sql(insert)).await? > 0)
            }
            Mysql => {
                let insert =
                    "insert into @processed (id, subscription, at, dead, note, fingerprint)
                    values ($id, $subscription, {now}, $dead, $note, $fingerprint)";
                Ok(transaction.insert_new(sql(insert)).await? == [true])
            }
        }
    }

    /// Deletes the record that an id is processed.
    pub(crate) async fn forget_id(
        &self,
        transaction: &mut Session,
        id: EventId,
    ) -> Result<(), Error> {
        let delete =
            "delete from @processed where id = $id and subscription = $subscription and not dead";
        transaction.execute(self.sql(ATTEMPTED, delete).bind("id", id)).await.map(drop)
    }

    /// Locks the items' queues, which are no longer suspects.
    pub(crate) async fn lock_queues(
        &self,
        transaction: &mut Session,
        items: &[Item],
        keeps_claim: bool,
    ) -> Result<(), Error> {
        let upsert = match self.database.engine() {
            Postgres | Sqlite => {
                "insert into @queues as known (queue, subscription, due_at)
                 select queue, $subscription, {now} from {rows} where true order by n
                 on conflict (queue) do update set suspect = false,
                     owner = case when $keeps_claim then known.owner else nullif(known.owner, $node) end"
            }
            Mysql => {
                "insert into @queues (queue, subscription, due_at) values {each}($queue, $subscription, {now}){comma}
                 on duplicate key update suspect = false, owner = if($keeps_claim, owner, nullif(owner, $node))"
            }
        };
        let queues: Vec<QueueId> = items.iter().map(|item| item.queue).collect();
        let upsert = self.sql("lock a waiting key", upsert).bind("keeps_claim", keeps_claim);
        transaction.execute(upsert.rows(waiting::in_lock_order(&queues))).await.map(drop)
    }

    pub(crate) async fn delete_waiting(
        &self,
        transaction: &mut Session,
        items: &[Item],
    ) -> Result<(), Error> {
        let (ids, queues): (Vec<_>, Vec<_>) =
            items.iter().map(|item| (item.message.id(), item.queue)).unzip();
        let delete = match self.database.engine() {
            Postgres | Sqlite => {
                // The `coalesce` keeps the planner from walking the whole queue for them.
                let delete = "delete from @waiting
                    where id {in $ids} and subscription = $subscription and coalesce(queue {in $queues}, false)";
                self.sql(ATTEMPTED, delete).bind("ids", ids)
            }
            Mysql => {
                let delete = "delete w from {rows} straight_join @waiting w force index (primary)
                    on w.id = unhex(r.id) and w.subscription = $subscription where w.queue {in $queues}";
                self.sql(ATTEMPTED, delete).rows(Rows::of("id", ids))
            }
        };
        transaction.execute(delete.bind("queues", queues)).await.map(drop)
    }

    /// Gives a waiting item its attempts, its error and its next time. Says whether it is there.
    pub(crate) async fn postpone(
        &self,
        transaction: &mut Session,
        item: &Item,
        attempts: u32,
        wait: Duration,
        error: &str,
    ) -> Result<bool, Error> {
        let (rank, tick) = match self.database.engine() {
            Postgres => ("rank", 0),
            // Its clock counts whole milliseconds, so one more keeps the wait from being short.
            Sqlite => ("rank", 1000),
            Mysql => ("`rank`", 0),
        };
        let update = format!(
            "update @waiting set attempts = case when attempts > $attempts then attempts else $attempts end,
                 error = $error, crashes = 0, alone_on = null, due_at = {{now}} + $wait,
                 {rank} = case when {rank} = 0 then 0 else {{now}} + $wait end
             where id = $id and subscription = $subscription and coalesce(queue = $queue, false)"
        );
        let update =
            self.sql(ATTEMPTED, update).bind("id", item.message.id()).bind("queue", item.queue);
        let wait = micros(wait) + if wait.is_zero() { 0 } else { tick };
        Ok(transaction
            .execute(update.bind("attempts", attempts).bind("wait", wait).bind("error", error))
            .await?
            > 0)
    }

    /// Counts a crash against a waiting message in advance, once for this node.
    pub(crate) async fn count_crash(&self, id: EventId) -> Result<(), Error> {
        let update = "update @waiting set crashes = crashes + 1, alone_on = $node
            where id = $id and subscription = $subscription and coalesce(alone_on <> $node, true)";
        self.database.query::<()>(self.sql("mark a suspect", update).bind("id", id)).await.map(drop)
    }
}
