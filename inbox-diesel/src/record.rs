//! Stores how an attempt ended.

use std::time::Duration;

use ferrybox_core::internal::{Item, QueueId, Record, Recorded, Remaining};
use ferrybox_core::{DeadLetter, Error, Message};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::{
    Session, Statement, dead, failures, micros, outbox, processed, waiting,
};
use uuid::Uuid;

use crate::locks::lock_queues_sql;

const ATTEMPTED: &str = "record an attempt";

/// Writes for one subscription on one node.
pub(crate) struct Recorder {
    pub(crate) database: Database,
    pub(crate) subscription: String,
    pub(crate) node: Uuid,
}

impl Recorder {
    /// Writes in a transaction of its own.
    pub(crate) async fn commit(&self, items: &[Item], record: &Record) -> Result<Recorded, Error> {
        let mut transaction = self.database.transaction().await?;
        // A failure must be stored before a copy can find the key free. A success has no such race.
        if !matches!(record, Record::Done { .. })
            && let Some(lock) = lock_queues_sql(&self.database, items)
        {
            transaction.batch("lock a key", format!("select {lock}")).await?;
        }
        let recorded = self.write(&mut transaction, items, record).await?;
        transaction.commit().await?;
        Ok(recorded)
    }

    /// The inbox row always comes before the queue's, as it does in a handler's transaction.
    pub(crate) async fn write(
        &self,
        transaction: &mut Session,
        items: &[Item],
        record: &Record,
    ) -> Result<Recorded, Error> {
        let Some(item) = items.first() else {
            return Ok(Recorded { remaining: Remaining::None, was_too_late: false });
        };
        let is_first = match record {
            Record::Done { remember, replies, note } => {
                let is_first = !remember
                    || self
                        .remember(transaction, &item.message, false, note.as_deref())
                        .await?
                        .is_some();
                self.remove(transaction, items).await?;
                let replies = replies.iter().filter(|_| is_first);
                transaction.execute_all(outbox::append(&self.database, replies)).await?;
                is_first
            }
            Record::Dead { attempts, reason, was_committed } => {
                if *was_committed {
                    let forget =
                        "delete from @processed where id = $1 and subscription = $2 and not dead";
                    transaction.execute(self.about(&item.message, forget)).await?;
                }
                self.bury(transaction, item, *attempts, reason).await?
            }
            Record::Retry { attempts, wait, reason } => {
                self.defer(transaction, item, *attempts, *wait, reason).await?
            }
        };
        if let Record::Dead { reason, .. } | Record::Retry { reason, .. } = record
            && is_first
        {
            let (name, failed) = (Some(&*self.subscription), [(item.message.id(), &**reason)]);
            transaction.execute(failures::append(&self.database, name, failed)).await?;
        }
        let queues: Vec<_> = items.iter().map(|item| item.queue).collect();
        let remaining = match waiting::settle(&self.database, transaction, &queues).await? {
            0 => Remaining::None,
            _ => Remaining::Some,
        };
        Ok(Recorded { remaining, was_too_late: !is_first })
    }

    /// A statement with the message's id as `$1`, and the subscription as `$2`.
    fn about(&self, message: &Message, template: &'static str) -> Statement {
        self.database.sql(ATTEMPTED, template).bind(message.id()).bind(&*self.subscription)
    }

    /// Records it as processed or dead, set apart if its id is another event's. Returns it as it is
    /// recorded, or `None` if it is a copy.
    async fn remember(
        &self,
        transaction: &mut Session,
        message: &Message,
        dead: bool,
        note: Option<&str>,
    ) -> Result<Option<Message>, Error> {
        let insert = "insert into @processed (id, subscription, at, dead, note, fingerprint)
            values ($1, $2, {now}, $3, $4, $5) on conflict do nothing returning 1";
        let insert =
            self.about(message, insert).bind(dead).bind(note).bind(message.fingerprint().0);
        if transaction.execute(insert).await? > 0 {
            return Ok(Some(message.clone()));
        }
        let ids = vec![message.id()];
        let known =
            processed::fingerprints(&self.database, transaction, &self.subscription, ids).await?;
        if known.into_values().flatten().all(|known| known == message.fingerprint()) {
            return Ok(None);
        }
        Box::pin(self.remember(transaction, &message.set_apart(), dead, note)).await
    }

    async fn lock(
        &self,
        transaction: &mut Session,
        items: &[Item],
        keeps_claim: bool,
    ) -> Result<(), Error> {
        let queues: Vec<QueueId> = items.iter().map(|item| item.queue).collect();
        let lock = self.database.sql(
            "lock a waiting key",
            "insert into @queues as known (queue, subscription, due_at)
             select queue, $1, {now} from {rows} where true order by n
             on conflict (queue) do update set suspect = false,
                 owner = case when $3 then known.owner else nullif(known.owner, $2) end",
        );
        let lock = lock.bind(&*self.subscription).bind(self.node).bind(keeps_claim);
        transaction.execute(lock.rows(waiting::in_lock_order(&queues))).await.map(drop)
    }

    async fn remove(&self, transaction: &mut Session, items: &[Item]) -> Result<(), Error> {
        self.lock(transaction, items, true).await?;
        let (ids, queues): (Vec<_>, Vec<_>) =
            items.iter().map(|item| (item.message.id(), item.queue)).unzip();
        // The `coalesce` keeps the planner from walking the whole queue for them.
        let delete = "delete from @waiting where id {in $1} and subscription = $2 and coalesce(queue {in $3}, false)";
        let delete = self.database.sql(ATTEMPTED, delete).bind(ids).bind(&*self.subscription);
        transaction.execute(delete.bind(queues)).await.map(drop)
    }

    /// Says whether it stored a dead letter.
    async fn bury(
        &self,
        transaction: &mut Session,
        item: &Item,
        attempts: u32,
        reason: &str,
    ) -> Result<bool, Error> {
        let recorded = self.remember(transaction, &item.message, true, None).await?;
        self.remove(transaction, std::slice::from_ref(item)).await?;
        let Some(message) = recorded else { return Ok(false) };
        let letter = DeadLetter::new(message, Some(&self.subscription), attempts, reason);
        transaction
            .execute_all(dead::append(&self.database, [(&letter, Some(item.queue))]))
            .await?;
        Ok(true)
    }

    /// Says whether it waits now.
    async fn defer(
        &self,
        transaction: &mut Session,
        item: &Item,
        attempts: u32,
        wait: Duration,
        reason: &str,
    ) -> Result<bool, Error> {
        let (database, items) = (&self.database, std::slice::from_ref(item));
        self.lock(transaction, items, false).await?;
        let inserted = waiting::insert(database, transaction, &self.subscription, items).await?;
        let update = self.about(
            &item.message,
            "update @waiting set attempts = {greatest}(attempts, $3), error = $5, crashes = 0,
                 alone_on = null, due_at = {now} + $4,
                 rank = case when rank = 0 then 0 else {now} + $4 end
             where id = $1 and subscription = $2 and coalesce(queue = $6, false) returning 1",
        );
        // SQLite's clock counts whole milliseconds, so one more keeps the wait from being short.
        let wait = micros(wait) + if wait.is_zero() { 0 } else { database.choose(0, 1000) };
        let update = update.bind(attempts).bind(wait).bind(reason).bind(item.queue);
        Ok(inserted + transaction.execute(update).await? > 0)
    }
}
