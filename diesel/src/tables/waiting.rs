//! Waiting deliveries and their queues.
//!
//! Whoever changes a queue's messages first locks its row, and last settles it. So a row exists
//! exactly while its queue has messages, and is due when the first of them is. No message is ever
//! promoted: the first is found by query.

use std::collections::HashMap;

use ferrybox_core::internal::{Fingerprint, Item, QueueId};
use ferrybox_core::{Error, EventId, Message, attribute};

use super::{message_rows, processed};
use crate::Database;
use crate::session::Session;
use crate::sql::Rows;

/// The queues as rows, in one order for everyone, so that no two transactions wait for each other.
pub fn in_lock_order(queues: &[QueueId]) -> Rows {
    let mut queues = queues.to_vec();
    queues.sort_unstable();
    queues.dedup();
    let mut rows = Rows::new("queue");
    queues.into_iter().for_each(|queue| rows.push([queue.into()]));
    rows
}

/// Locks the queues' rows, creating those that are missing.
pub async fn lock(
    database: &Database,
    transaction: &mut Session,
    subscription: &str,
    queues: &[QueueId],
) -> Result<(), Error> {
    let lock = database.sql(
        "lock a waiting key",
        "insert into @queues as known (queue, subscription, due_at)
         select queue, $1, {now} from {rows} where true order by n
         on conflict (queue) do update set due_at = known.due_at",
    );
    transaction.execute(lock.bind(subscription).rows(in_lock_order(queues))).await.map(drop)
}

/// Appends items to locked queues, but for copies of events that are waiting, processed or dead. One
/// whose id is another event's is set apart, and marked. Says how many it appended.
pub async fn insert(
    database: &Database,
    transaction: &mut Session,
    subscription: &str,
    items: &[Item],
) -> Result<usize, Error> {
    let inserted = insert_new(database, transaction, subscription, items).await?;
    if inserted == items.len() {
        return Ok(items.len());
    }
    let known = fingerprints(database, transaction, subscription, items).await?;
    let other_event = |Item { queue, message }: &Item| {
        let message = match known.get(&message.id()) {
            Some(Some(first)) if *first != message.fingerprint() => {
                let mut apart = message.set_apart();
                apart.metadata_mut().set(attribute::REUSED, first.0.to_string());
                apart
            }
            Some(_) => return None,
            // What had its id is gone since, from another queue.
            None => message.clone(),
        };
        Some(Item { queue: *queue, message })
    };
    let others: Vec<_> = items.iter().filter_map(other_event).collect();
    Ok(inserted + insert_new(database, transaction, subscription, &others).await?)
}

async fn insert_new(
    database: &Database,
    transaction: &mut Session,
    subscription: &str,
    items: &[Item],
) -> Result<usize, Error> {
    let rows = items.iter().map(|Item { queue, message }| {
        (message, [(*queue).into(), i64::from(message.schedule_name().is_some()).into()])
    });
    let mut inserted = 0;
    for rows in message_rows("queue, ranked", rows) {
        let insert = database.sql(
            "store a waiting delivery",
            "insert into @waiting (queue, subscription, rank, since, due_at, {message})
             select queue, $1, ranked * {now}, {now}, {now}, {message} from {rows}
             where (select 1 from @processed done where done.id = r.id and done.subscription = $1) is null
             order by n on conflict do nothing returning 1",
        );
        inserted += transaction.execute(insert.bind(subscription).rows(rows)).await?;
    }
    Ok(inserted)
}

/// The fingerprints under which the items' ids are waiting, processed or dead. An id that version 1
/// recorded has none. An id only ever moves from waiting to the others, so that is read first.
async fn fingerprints(
    database: &Database,
    transaction: &mut Session,
    subscription: &str,
    items: &[Item],
) -> Result<HashMap<EventId, Option<Fingerprint>>, Error> {
    let ids: Vec<_> = items.iter().map(|item| item.message.id()).collect();
    let select = database.sql(
        "look for duplicates",
        "select id, time, type, source, key, tenant, correlation_id, causation_id, attributes, ''
         from @waiting where id {in $1} and subscription = $2",
    );
    let waiting: Vec<Message> =
        transaction.query(select.bind(ids.clone()).bind(subscription)).await?;
    let mut known: HashMap<_, _> =
        waiting.iter().map(|message| (message.id(), Some(message.fingerprint()))).collect();
    known.extend(processed::fingerprints(database, transaction, subscription, ids).await?);
    Ok(known)
}

/// Brings locked queues' rows in line with their messages. Returns those that have any.
pub async fn settle(
    database: &Database,
    transaction: &mut Session,
    queues: &[QueueId],
) -> Result<usize, Error> {
    const ATTEMPTED: &str = "update a waiting key";
    let mut queues = queues.to_vec();
    queues.sort_unstable();
    queues.dedup();
    let delete = database.sql(
        ATTEMPTED,
        "delete from @queues as known where queue {in $1}
         and (select 1 from @waiting w where w.queue = known.queue order by rank, seq limit 1) is null
         returning 1",
    );
    let remaining = queues.len() - transaction.execute(delete.bind(queues.clone())).await?;
    if remaining > 0 {
        let update = database.sql(
            ATTEMPTED,
            "update @queues as known set due_at = (
                 select due_at from @waiting w where w.queue = known.queue order by rank, seq limit 1
             ) where queue {in $1}",
        );
        transaction.execute(update.bind(queues)).await?;
    }
    Ok(remaining)
}

/// Locks, inserts and settles.
pub async fn append(
    database: &Database,
    transaction: &mut Session,
    subscription: &str,
    items: &[Item],
) -> Result<usize, Error> {
    if items.is_empty() {
        return Ok(0);
    }
    let queues: Vec<_> = items.iter().map(|item| item.queue).collect();
    lock(database, transaction, subscription, &queues).await?;
    let inserted = insert(database, transaction, subscription, items).await?;
    settle(database, transaction, &queues).await?;
    Ok(inserted)
}
