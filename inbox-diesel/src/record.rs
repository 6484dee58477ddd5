//! Stores how an attempt ended.

use std::time::Duration;

use ferrybox_core::internal::{Item, Record, Recorded, Remaining};
use ferrybox_core::{DeadLetter, Error, Message};
use ferrybox_diesel::internal::{Session, dead, failures, outbox, processed, waiting};

use crate::sql::{Recorder, locks};

impl Recorder {
    /// Writes in a transaction of its own.
    pub(crate) async fn commit(&self, items: &[Item], record: &Record) -> Result<Recorded, Error> {
        let mut transaction = self.database.transaction().await?;
        // A failure must be stored before a copy can find the key free. A success has no such race.
        if !matches!(record, Record::Done { .. }) {
            locks::lock(&self.database, &mut transaction, items).await?;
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
            Record::Done { remember, note, .. } => {
                let is_first = !remember
                    || self
                        .remember(transaction, &item.message, false, note.as_deref())
                        .await?
                        .is_some();
                self.remove(transaction, items).await?;
                is_first
            }
            Record::Dead { attempts, reason, was_committed, .. } => {
                if *was_committed {
                    self.forget_id(transaction, item.message.id()).await?;
                }
                self.bury(transaction, item, *attempts, reason).await?
            }
            Record::Retry { attempts, wait, reason } => {
                self.defer(transaction, item, *attempts, *wait, reason).await?
            }
        };
        if let Record::Done { replies, .. } | Record::Dead { replies, .. } = record
            && is_first
        {
            transaction.execute_all(outbox::append(&self.database, replies)).await?;
        }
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

    /// Records it as processed or dead, set apart if its id is another event's. Returns it as it is
    /// recorded, or `None` if it is a copy.
    async fn remember(
        &self,
        transaction: &mut Session,
        message: &Message,
        dead: bool,
        note: Option<&str>,
    ) -> Result<Option<Message>, Error> {
        if self.insert_id(transaction, message, dead, note).await? {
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

    async fn remove(&self, transaction: &mut Session, items: &[Item]) -> Result<(), Error> {
        self.lock_queues(transaction, items, true).await?;
        self.delete_waiting(transaction, items).await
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
        self.lock_queues(transaction, items, false).await?;
        let inserted = waiting::insert(database, transaction, &self.subscription, items).await?;
        Ok(self.postpone(transaction, item, attempts, wait, reason).await? || inserted > 0)
    }
}
