//! Stores how an attempt ended.

use ferrybox_core::internal::{Item, Record, Remaining};
use ferrybox_core::{DeadLetter, Error};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::{Session, dead, micros, outbox, waiting};
use uuid::Uuid;

/// Writes for one subscription on one node.
pub(crate) struct Recorder {
    pub(crate) database: Database,
    pub(crate) subscription: String,
    pub(crate) node: Uuid,
}

/// An SQL expression that locks the items' queues until the transaction ends, where the database needs it.
///
/// This lock, unlike a queue's row, exists whether or not anything waits.
pub(crate) fn lock_queues_sql(database: &Database, items: &[Item]) -> Option<String> {
    if database.has_one_writer() {
        return None;
    }
    let class = i64::from(database.lock_class());
    let mut keys: Vec<_> =
        items.iter().map(|item| (item.queue.0.as_u128() >> 65) as i64 ^ class).collect();
    keys.sort_unstable();
    keys.dedup();
    Some(match keys.as_slice() {
        [key] => format!("pg_advisory_xact_lock({key})"),
        keys => format!(
            "(select count(pg_advisory_xact_lock(key)) from unnest('{{{}}}'::bigint[]) key)",
            keys.iter().map(i64::to_string).collect::<Vec<_>>().join(",")
        ),
    })
}

impl Recorder {
    pub(crate) async fn write(
        &self,
        transaction: &mut Session,
        item: &Item,
        record: &Record,
    ) -> Result<Remaining, Error> {
        let Self { database, subscription, node } = self;
        let about_item = |template: &'static str| {
            database
                .sql("record an attempt", template)
                .bind(item.message.id())
                .bind(&**subscription)
        };
        let remember = |dead: bool| {
            let insert =
                "insert into @processed (id, subscription, at, dead) values ($1, $2, {now}, $3)
                on conflict do nothing returning 1";
            about_item(insert).bind(dead)
        };
        let remove = || {
            about_item("delete from @waiting where id = $1 and subscription = $2 and queue = $3")
                .bind(item.queue)
        };

        // The inbox row comes before the queue's, as it does in a handler's transaction.
        let is_first = match record {
            Record::Done { remember: true, .. } => transaction.execute(remember(false)).await? > 0,
            Record::Dead { .. } => transaction.execute(remember(true)).await? > 0,
            Record::Done { .. } | Record::Retry { .. } => true,
        };
        let keeps_claim = !matches!(record, Record::Retry { .. });
        let lock = database.sql(
            "lock a waiting key",
            "insert into @queues as known (queue, subscription, due_at) values ($1, $2, {now})
             on conflict (queue) do update set suspect = false,
                 owner = case when $4 then known.owner else nullif(known.owner, $3) end",
        );
        transaction
            .execute(lock.bind(item.queue).bind(&**subscription).bind(*node).bind(keeps_claim))
            .await?;

        match record {
            Record::Done { replies, .. } => {
                transaction.execute(remove()).await?;
                transaction
                    .execute_all(outbox::append(database, replies.iter().filter(|_| is_first)))
                    .await?;
            }
            Record::Dead { attempts, reason } => {
                transaction.execute(remove()).await?;
                let letter =
                    DeadLetter::new(item.message.clone(), Some(subscription), *attempts, reason);
                let letters = is_first.then_some((&letter, Some(item.queue)));
                transaction.execute_all(dead::append(database, letters)).await?;
            }
            Record::Retry { attempts, wait, reason } => {
                waiting::insert(database, transaction, subscription, std::slice::from_ref(item))
                    .await?;
                // SQLite's clock counts whole milliseconds, so one more keeps the wait from being short.
                let update = about_item(
                    "update @waiting set attempts = {greatest}(attempts, $3), error = $5, crashes = 0,
                         alone_on = null, due_at = {now} + $4,
                         rank = case when rank = 0 then 0 else {now} + $4 end
                     where id = $1 and subscription = $2",
                );
                let wait =
                    micros(*wait) + if wait.is_zero() { 0 } else { database.choose(0, 1000) };
                transaction.execute(update.bind(*attempts).bind(wait).bind(&**reason)).await?;
            }
        }
        Ok(match waiting::settle(database, transaction, &[item.queue]).await? {
            0 => Remaining::None,
            _ => Remaining::Some,
        })
    }
}
