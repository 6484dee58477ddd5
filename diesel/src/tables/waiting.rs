//! Waiting deliveries and their queues.
//!
//! Whoever changes a queue's messages first locks its row, and last settles it. So a row exists
//! exactly while its queue has messages, and is due when the first of them is. No message is ever
//! promoted: the first is found by query.

use ferrybox_core::Error;
use ferrybox_core::internal::{Item, QueueId};

use super::message_rows;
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

/// Appends items to locked queues, but for those that are waiting, processed or dead. Says how
/// many it appended.
pub async fn insert(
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
