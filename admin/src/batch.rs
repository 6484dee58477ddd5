//! What each action does, in one transaction.

use std::collections::BTreeMap;

use ferrybox_core::internal::{Item, QueueId};
use ferrybox_core::{DeadLetter, Error, EventId, Message};
use ferrybox_diesel::internal::{outbox, waiting};

use crate::replaying::refusal;
use crate::sql::actions::{Batch, Target};
use crate::sql::subscriptions;
use crate::{Action, State};

/// Returns the ids of the messages that it changed.
pub(crate) async fn apply(
    batch: &mut Batch<'_>,
    action: Action,
    state: State,
) -> Result<Vec<EventId>, Error> {
    let rows = change(batch, action, state).await?;
    let changed = batch.targets.iter().filter(|target| rows.contains(&target.row));
    Ok(changed.map(|target| target.id).collect())
}

async fn change(batch: &mut Batch<'_>, action: Action, state: State) -> Result<Vec<i64>, Error> {
    let note = if action == Action::Discard { "discarded" } else { "marked as handled" };
    match (state, action) {
        (State::Dead, Action::Replay) => replay_dead(batch).await,
        (State::Dead, Action::Discard | Action::MarkHandled) => {
            batch.finish_dead(note).await?;
            batch.delete_dead().await
        }
        (State::Unrouted, Action::Replay) => replay_unrouted(batch).await,
        (State::Unrouted, Action::Discard) => batch.delete_unrouted().await,
        (State::Waiting, Action::RetryNow) => {
            let queues = lock_queues(batch).await?;
            let changed = batch.make_waiting_due().await?;
            waiting::settle(batch.database, &mut batch.transaction, &queues).await.map(|_| changed)
        }
        (State::Waiting, Action::Discard | Action::MarkHandled) => {
            batch.finish_waiting(note).await?;
            let queues = lock_queues(batch).await?;
            let changed = batch.delete_waiting().await?;
            waiting::settle(batch.database, &mut batch.transaction, &queues).await.map(|_| changed)
        }
        (State::Pending, Action::RetryNow) => batch.make_holds_due().await,
        (State::Pending, Action::Discard) => {
            batch.make_holds_due().await?;
            batch.delete_pending().await
        }
        (State::Scheduled, Action::RetryNow) => batch.make_delayed_due().await,
        (State::Scheduled, Action::Discard) => batch.delete_delayed().await,
        // `Action::applies_to` has refused the rest.
        _ => Ok(Vec::new()),
    }
}

async fn lock_queues(batch: &mut Batch<'_>) -> Result<Vec<QueueId>, Error> {
    let mut by_subscription: BTreeMap<&str, Vec<QueueId>> = BTreeMap::new();
    for Target { subscription, queue, .. } in &batch.targets {
        by_subscription
            .entry(subscription.as_deref().unwrap_or_default())
            .or_default()
            .extend(queue);
    }
    for (subscription, queues) in &by_subscription {
        waiting::lock(batch.database, &mut batch.transaction, subscription, queues).await?;
    }
    Ok(by_subscription.into_values().flatten().collect())
}

async fn replay_unrouted(batch: &mut Batch<'_>) -> Result<Vec<i64>, Error> {
    let mut taken = batch.take_unrouted().await?;
    taken.sort_by_key(|(row, _)| *row);
    let (rows, again): (_, Vec<_>) =
        taken.into_iter().map(|(row, message)| (row, replay(message, None))).unzip();
    batch.transaction.execute_all(outbox::append(batch.database, &again)).await.map(|()| rows)
}

async fn replay_dead(batch: &mut Batch<'_>) -> Result<Vec<i64>, Error> {
    let mut taken = batch.take_dead().await?;
    taken.sort_by_key(|(target, _)| target.row);
    let rows = taken.iter().map(|(target, _)| target.row).collect();
    let (mut to_outbox, mut to_inbox) = (Vec::new(), BTreeMap::<String, Vec<Item>>::new());
    for (Target { subscription, queue, .. }, message) in taken {
        match (subscription, queue) {
            (Some(subscription), Some(queue)) => {
                to_inbox.entry(subscription).or_default().push(Item { queue, message })
            }
            (subscription, _) => to_outbox.push(replay(message, subscription.as_deref())),
        }
    }
    let Batch { database, transaction, .. } = batch;
    for (subscription, items) in to_inbox {
        if !subscriptions::keep_from_retiring(database, transaction, &subscription).await? {
            return Err(refusal(&subscription));
        }
        waiting::append(database, transaction, &subscription, &items).await?;
    }
    transaction.execute_all(outbox::append(database, &to_outbox)).await.map(|()| rows)
}

fn replay(message: Message, subscription: Option<&str>) -> Message {
    DeadLetter::new(message, subscription, 0, "").to_replay()
}
