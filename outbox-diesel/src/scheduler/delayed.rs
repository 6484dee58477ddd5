use std::collections::BTreeMap;

use ferrybox_core::internal::{Address, Item, Metrics};
use ferrybox_core::transport::SubscriptionSpec;
use ferrybox_core::{Error, EventId, attribute};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::{outbox, subscriptions, wait_of, waiting};

use super::Progress;
use crate::sql::scheduler as sql;

const BATCH: usize = 1000;
const BATCH_BYTES: usize = 8 << 20;

/// Moves one batch of due messages to the outbox, earliest first. A saga's timer goes straight to its inbox.
pub(super) async fn publish_due(database: &Database, metrics: &Metrics) -> Result<Progress, Error> {
    let mut transaction = database.transaction().await?;
    let due = sql::lock_due(database, &mut transaction, BATCH).await?;
    if due.is_empty() {
        return transaction.commit().await.map(|()| Progress::Nothing);
    }
    let mut bytes = 0;
    let fits = |(_, size): &&(EventId, usize)| {
        bytes += size;
        bytes - size < BATCH_BYTES
    };
    let ids: Vec<_> = due.iter().take_while(fits).map(|(id, _)| *id).collect();
    let progress =
        if ids.len() < due.len() || due.len() == BATCH { Progress::Some } else { Progress::All };

    let mut taken = sql::take_due(database, &mut transaction, ids).await?;
    taken.sort_unstable_by_key(|(due_at, seq, ..)| (*due_at, *seq));
    for (due_at, _, _, message) in &mut taken {
        message.metadata_mut().set(attribute::DUE, due_at.to_string());
    }
    let (mut timers, mut others) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
    for (.., message) in &taken {
        match Address::of(message).filter(|address| address.command.is_none()) {
            Some(Address { saga, .. }) => timers.entry(saga).or_default().push(message.clone()),
            None => others.push(message),
        }
    }
    transaction.execute_all(outbox::append(database, others)).await?;
    for (saga, messages) in &timers {
        let mut spec = SubscriptionSpec::new(saga, Vec::new());
        spec.orders_within_tenant =
            subscriptions::orders_within_tenant(database, &mut transaction, saga).await?;
        let items: Vec<_> = messages.iter().map(|timer| Item::of(&spec, timer.clone())).collect();
        waiting::append(database, &mut transaction, saga, &items).await?;
    }
    transaction.commit().await?;
    if !timers.is_empty() {
        database.nudge();
    }
    taken.iter().for_each(|(_, _, late, _)| metrics.lateness("delayed", wait_of(*late)));
    Ok(progress)
}
