//! Keeps a key's order when order within a tenant is switched on or off.
//!
//! A tenant's key then has two queues: its own, and the one that all tenants share. Its messages wait
//! in only one of them, since a new one joins those that are there.

use std::collections::HashSet;

use ferrybox_core::Error;
use ferrybox_core::internal::{Item, QueueId};

use crate::Database;
use crate::session::Session;
use crate::statement::Rows;

const LOOKING: &str = "look for a key's earlier messages";

/// The queue that each item must join: its twin if messages of its tenant wait there, or else its own.
pub(super) async fn queues_to_join(
    database: &Database,
    transaction: &mut Session,
    subscription: &str,
    items: &[Item],
) -> Result<Vec<QueueId>, Error> {
    let twins: Vec<_> = items.iter().map(|item| item.twin(subscription)).collect();
    let asked: Vec<_> = twins.iter().flatten().copied().collect();
    let mut in_use = HashSet::new();
    if !asked.is_empty() {
        let select = database.sql(LOOKING, "select queue from @queues where queue {in $queues}");
        in_use.extend(transaction.query::<QueueId>(select.bind("queues", asked)).await?);
    }
    let pairs: Vec<_> = items
        .iter()
        .zip(twins)
        .map(|(item, twin)| {
            Some((twin.filter(|twin| in_use.contains(twin))?, item.message.tenant()?.to_string()))
        })
        .collect();
    let occupied = with_messages(database, transaction, pairs.iter().flatten().collect()).await?;
    let join = |(item, pair): (&Item, Option<(QueueId, String)>)| {
        pair.filter(|pair| occupied.contains(pair)).map_or(item.queue, |(twin, _)| twin)
    };
    Ok(items.iter().zip(pairs).map(join).collect())
}

/// Those pairs of a queue and a tenant that have a waiting message.
async fn with_messages(
    database: &Database,
    transaction: &mut Session,
    pairs: HashSet<&(QueueId, String)>,
) -> Result<HashSet<(QueueId, String)>, Error> {
    if pairs.is_empty() {
        return Ok(HashSet::new());
    }
    let mut rows = Rows::new("queue, tenant");
    pairs.into_iter().for_each(|(queue, tenant)| rows.push([(*queue).into(), (&**tenant).into()]));
    let select =
        "select queue, tenant from @waiting where queue = $queue and tenant = $tenant limit 1";
    Ok(transaction.query(database.sql(LOOKING, select).rows(rows)).await?.into_iter().collect())
}
