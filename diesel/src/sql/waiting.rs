//! Waiting deliveries and their queues.
//!
//! Whoever changes a queue's messages first locks its row, and last settles it. So a row exists
//! exactly while its queue has messages, is due when the first of them is, and has its tenant. No
//! message is ever promoted: the first is found by query.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap, HashSet};

use ferrybox_core::internal::{Fingerprint, Item, QueueId};
use ferrybox_core::{Error, ErrorKind, EventId, Message, attribute};

use super::twins::queues_to_join;
use super::{message_rows, processed};
use crate::Database;
use crate::dialect::Engine::{Mysql, Postgres, Sqlite};
use crate::session::Session;
use crate::statement::Rows;

const STORING: &str = "store a waiting delivery";
const LOCKING: &str = "lock a waiting key";
const SETTLING: &str = "update a waiting key";

/// The queues as rows, in one order for everyone, so that no two transactions wait for each other.
pub fn in_lock_order(queues: &[QueueId]) -> Rows {
    let mut queues = queues.to_vec();
    queues.sort_unstable();
    queues.dedup();
    Rows::of("queue", queues)
}

/// Locks the queues' rows, creating those that are missing.
pub async fn lock(
    database: &Database,
    transaction: &mut Session,
    subscription: &str,
    queues: &[QueueId],
) -> Result<(), Error> {
    let lock = match database.engine() {
        Postgres | Sqlite => {
            "insert into @queues as known (queue, subscription, due_at)
             select queue, $subscription, {now} from {rows} where true order by n
             on conflict (queue) do update set due_at = known.due_at"
        }
        Mysql => {
            "insert into @queues (queue, subscription, due_at) values {each}($queue, $subscription, {now}){comma}
             on duplicate key update due_at = due_at"
        }
    };
    let lock = database.sql(LOCKING, lock).bind("subscription", subscription);
    transaction.execute(lock.rows(in_lock_order(queues))).await.map(drop)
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
    let insert = match database.engine() {
        Postgres | Sqlite => {
            "insert into @waiting (queue, subscription, rank, since, due_at, {message})
             select queue, $subscription, ranked * {now}, {now}, {now}, {message} from {rows}
             where (select 1 from @processed done where done.id = r.id and done.subscription = $subscription) is null
             order by n on conflict do nothing"
        }
        Mysql => return insert_new_on_mysql(database, transaction, subscription, items).await,
    };
    let mut inserted = 0;
    for rows in rows_of(items.iter()) {
        let insert = database.sql(STORING, insert).bind("subscription", subscription);
        inserted += transaction.execute(insert.rows(rows)).await?;
    }
    Ok(inserted)
}

async fn insert_new_on_mysql(
    database: &Database,
    transaction: &mut Session,
    subscription: &str,
    items: &[Item],
) -> Result<usize, Error> {
    let sql = |template| database.sql(STORING, template).bind("subscription", subscription);
    let known = sql("select id from @waiting where id {in $ids} and subscription = $subscription
        union all select id from @processed where id {in $ids} and subscription = $subscription");
    let ids: Vec<_> = items.iter().map(|item| item.message.id()).collect();
    let mut taken: HashSet<EventId> =
        transaction.query(known.bind("ids", ids)).await?.into_iter().collect();
    let mut inserted = 0;
    for rows in rows_of(items.iter().filter(|item| taken.insert(item.message.id()))) {
        let insert = sql("insert into @waiting (queue, subscription, `rank`, since, due_at, {message})
            values {each}($queue, $subscription, $ranked * {now}, {now}, {now}, {message_values}){comma}");
        inserted += transaction
            .insert_new(insert.rows(rows))
            .await?
            .into_iter()
            .filter(|is_new| *is_new)
            .count();
    }
    Ok(inserted)
}

fn rows_of<'i>(items: impl Iterator<Item = &'i Item>) -> Vec<Rows> {
    let rows = items.map(|Item { queue, message }| {
        (message, [(*queue).into(), i64::from(message.schedule_name().is_some()).into()])
    });
    message_rows("queue, ranked", rows)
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
        "select id, time, type, source, w.key, tenant, correlation_id, causation_id, attributes, ''
         from @waiting w where id {in $ids} and subscription = $subscription",
    );
    let waiting: Vec<Message> = transaction
        .query(select.bind("ids", ids.clone()).bind("subscription", subscription))
        .await?;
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
    let mut queues = queues.to_vec();
    queues.sort_unstable();
    queues.dedup();
    let (delete, update) = match database.engine() {
        Postgres | Sqlite => (
            "delete from @queues as known where queue {in $queues}
             and (select 1 from @waiting w where w.queue = known.queue order by rank, seq limit 1) is null",
            "update @queues as known set (due_at, first_tenant) = (
                 select due_at, coalesce(w.tenant, '') from @waiting w where w.queue = known.queue order by rank, seq limit 1
             ) where queue {in $queues}",
        ),
        Mysql => return settle_on_mysql(database, transaction, queues).await,
    };
    let sql = |template| database.sql(SETTLING, template).bind("queues", queues.clone());
    let remaining = queues.len() - transaction.execute(sql(delete)).await?;
    if remaining > 0 {
        transaction.execute(sql(update)).await?;
    }
    Ok(remaining)
}

async fn settle_on_mysql(
    database: &Database,
    transaction: &mut Session,
    queues: Vec<QueueId>,
) -> Result<usize, Error> {
    let sql = |template| database.sql(SETTLING, template);
    let select = sql("select known.queue, first.due_at, first.tenant from @queues known
        left join @waiting first force index (by_seq) on first.seq = (select seq from @waiting w force index (by_queue)
            where w.queue = known.queue order by w.rank, w.seq limit 1)
        where known.queue {in $queues}");
    let (mut empty, mut others) = (Rows::new("queue"), Rows::new("queue, due_at, tenant"));
    let firsts: Vec<(QueueId, Option<i64>, Option<String>)> =
        transaction.query(select.bind("queues", queues)).await?;
    for (queue, due_at, tenant) in firsts {
        match due_at {
            None => empty.push([queue.into()]),
            Some(due_at) => {
                others.push([queue.into(), due_at.into(), tenant.unwrap_or_default().into()])
            }
        }
    }
    let delete = sql(
        "delete q from {rows} straight_join @queues q force index (primary) on q.queue = unhex(r.queue)",
    );
    let update = sql(
        "update {rows} straight_join @queues q force index (primary) on q.queue = unhex(r.queue)
        set q.due_at = r.due_at, q.first_tenant = unhex(r.tenant)",
    );
    let remaining = others.len();
    transaction.execute_all(vec![delete.rows(empty), update.rows(others)]).await.map(|()| remaining)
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
    let queues = queues_to_join(database, transaction, subscription, items).await?;
    let is_moved = items.iter().zip(&queues).any(|(item, queue)| item.queue != *queue);
    let place =
        |(item, queue): (&Item, &QueueId)| Item { queue: *queue, message: item.message.clone() };
    let placed: Cow<'_, [Item]> = match is_moved {
        true => items.iter().zip(&queues).map(place).collect(),
        false => items.into(),
    };
    let created = lock_for(database, transaction, subscription, &placed).await?;
    let inserted = insert(database, transaction, subscription, &placed).await?;
    // A node with the other setting may have just stored copies, in the other queue.
    if (1..items.len()).contains(&inserted)
        && queues_to_join(database, transaction, subscription, items).await? != queues
    {
        return Err(Error::new(ErrorKind::Contention, STORING, "another node stored the same key"));
    }
    // A new row is right already if its first item is its first message. A schedule's goes last.
    let is_as_given =
        inserted == items.len() && items.iter().all(|item| item.message.schedule_name().is_none());
    let is_stale = |queue: &QueueId| !is_as_given || !created.contains(queue);
    let stale: Vec<_> = queues.into_iter().filter(is_stale).collect();
    if !stale.is_empty() {
        settle(database, transaction, &stale).await?;
    }
    Ok(inserted)
}

/// Locks the items' queues. Returns those that it knows it has created, each under its first item's tenant.
async fn lock_for(
    database: &Database,
    transaction: &mut Session,
    subscription: &str,
    items: &[Item],
) -> Result<HashSet<QueueId>, Error> {
    let firsts: BTreeMap<_, _> =
        items.iter().rev().map(|item| (item.queue, item.tenant())).collect();
    let upsert = match database.engine() {
        Postgres => {
            "with locked as (
                 insert into @queues as known (queue, subscription, due_at, first_tenant)
                 select queue, $subscription, {now}, tenant from {rows} order by n
                 on conflict (queue) do update set due_at = known.due_at returning queue, xmax
             ) select queue from locked where xmax = 0"
        }
        Sqlite | Mysql => {
            let queues: Vec<_> = firsts.into_keys().collect();
            return lock(database, transaction, subscription, &queues)
                .await
                .map(|()| HashSet::new());
        }
    };
    let mut rows = Rows::new("queue, tenant");
    firsts
        .into_iter()
        .for_each(|(queue, tenant)| rows.push([queue.into(), tenant.as_str().into()]));
    let upsert = database.sql(LOCKING, upsert).bind("subscription", subscription).rows(rows);
    Ok(transaction.query(upsert).await?.into_iter().collect())
}
