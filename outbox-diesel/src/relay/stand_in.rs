//! Empties the in-memory queue of a subscription whose service has stopped while others go on. Its
//! messages would otherwise stay unconfirmed, and fill the relay's window.

use std::time::Duration;

use ferrybox_core::internal::{Item, Wiring};
use ferrybox_core::transport::{Delivery, LocalQueues, Sink, SubscriptionSpec};
use ferrybox_core::{DeadLetter, Error};
use ferrybox_diesel::internal::{outbox, subscriptions};

use super::handover::append;
use super::removal::notice_of;
use super::{Relay, past_contention};

const INTERVAL: Duration = Duration::from_millis(100);
const MESSAGES_AT_ONCE: usize = 1000;

/// It returns only with an error.
pub(super) async fn run(relay: &Relay, wiring: &Wiring) -> Result<(), Error> {
    let Some(queues) = relay.transport.local_queues() else { return std::future::pending().await };
    loop {
        // This service's own subscriptions stop only when the relay is about to.
        let is_own = |name: &str| wiring.subscriptions.iter().any(|one| one.spec.name == name);
        let mut has_moved_any = false;
        for (spec, gone_for) in queues.unattended().iter().filter(|(spec, _)| !is_own(&spec.name)) {
            has_moved_any |= empty(relay, queues, spec, *gone_for).await?;
        }
        if !has_moved_any {
            tokio::time::sleep(INTERVAL).await;
        }
    }
}

/// Says whether it took any message.
async fn empty(
    relay: &Relay,
    queues: &dyn LocalQueues,
    spec: &SubscriptionSpec,
    gone_for: Duration,
) -> Result<bool, Error> {
    let database = &relay.database;
    let registered =
        subscriptions::all(database).await?.into_iter().find(|one| one.spec.name == spec.name);
    let is_retired =
        registered.is_none() && subscriptions::was_retired(database, &spec.name).await?;
    let has_inbox = registered.is_some_and(|one| one.has_inbox);
    // With no inbox here, it gets the time to come back that a silent node gets.
    if !has_inbox && !is_retired && gone_for < relay.settings.lease {
        return Ok(false);
    }
    let (sink, mut deliveries) = Sink::new(MESSAGES_AT_ONCE);
    let _membership = queues.stand_in(&spec.group, sink);
    let taken: Vec<Delivery> = std::iter::from_fn(|| deliveries.try_next()).collect();
    let messages: Vec<_> = taken.iter().map(|one| one.received().clone().into_message()).collect();
    if has_inbox {
        let place = |message| Item::of(spec, message);
        let items: Vec<_> = messages.iter().cloned().map(place).collect();
        past_contention(|| append(relay, &spec.name, &items)).await?;
    }
    let took_any = !taken.is_empty();
    for (delivery, message) in taken.into_iter().zip(messages) {
        if has_inbox || (is_retired && !spec.takes_commands()) {
            delivery.ack();
        } else {
            let reason = "its service has stopped, and has no inbox in this database to keep it in";
            let letter = DeadLetter::new(message, Some(&spec.name), 0, reason);
            if let Some(notice) = notice_of(&letter).filter(|_| spec.takes_commands()) {
                let mut transaction = database.transaction().await?;
                transaction.execute_all(outbox::append(database, [&notice])).await?;
                transaction.commit().await?;
            }
            delivery.fail(letter);
        }
    }
    if is_retired && deliveries.try_next().is_none() {
        queues.remove(&spec.group);
    }
    Ok(took_any)
}
