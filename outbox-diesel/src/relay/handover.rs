//! Hands rows to subscriptions that share this outbox over the in-memory transport, but run in
//! another process.

use ferrybox_core::internal::{Item, Wiring};
use ferrybox_core::transport::SubscriptionSpec;
use ferrybox_core::{Error, ErrorKind, Message, attribute};
use ferrybox_diesel::internal::subscriptions::{self, Registered};
use ferrybox_diesel::internal::{Node, Role, waiting};

use super::Relay;
use crate::sql::relay::Row;

/// The registered subscriptions that have no queue here. Those that have one take their other
/// versions' types from now on.
async fn find(relay: &Relay) -> Result<Vec<Registered>, Error> {
    let mut all = subscriptions::all(&relay.database).await?;
    all.retain(|one| one.in_process);
    for Registered { spec, kept, .. } in &mut all {
        relay.transport.local_queues().inspect(|queues| queues.widen(&spec.group, kept));
        spec.patterns.append(kept);
    }
    let reached = relay.reaches();
    all.retain(|one| !reached.iter().any(|spec| spec.name == one.spec.name));
    Ok(all)
}

/// Registers the service's subscriptions. Without an inbox nothing can be handed from one process
/// to another, so every relay must then reach the same ones.
pub(super) async fn register(relay: &Relay, wiring: &Wiring) -> Result<(), Error> {
    if let Some(missing) = find(relay).await?.iter().find(|one| !one.has_inbox) {
        return Err(differing(&missing.spec.name, "this process lacks it"));
    }
    if wiring.inbox_database != Some(relay.database.id()) {
        let nodes = Node::all(&relay.database).await?;
        let is_live = |node: &&Node| node.role == Role::Relay.as_str() && node.remaining > 0;
        let lacked = |name: &&String| {
            nodes.iter().filter(is_live).any(|node| !node.subscriptions.contains_key(*name))
        };
        if let Some(name) = wiring.subscriptions.iter().map(|one| &one.spec.name).find(lacked) {
            return Err(differing(name, "a relay that is running lacks it"));
        }
    }
    subscriptions::register(&relay.database, wiring).await
}

/// Stores rows as waiting deliveries for the absent subscriptions that want them, and returns
/// them marked, if any subscription is absent. The register is read after the rows, so it is no
/// older than they are.
pub(super) async fn store(relay: &Relay, rows: &[Row]) -> Result<Option<Vec<Row>>, Error> {
    let absent = find(relay).await?;
    if absent.is_empty() {
        return Ok(None);
    }
    let (mut rows, receivers) = (rows.to_vec(), relay.reaches());
    for Registered { spec, has_inbox, .. } in absent {
        let is_shared = |message: &Message| {
            let takes_it =
                |local: &SubscriptionSpec| local.takes_commands() && local.wants(message);
            spec.takes_commands() && message.needs_receiver() && receivers.iter().any(takes_it)
        };
        let mut items = Vec::new();
        for row in &mut rows {
            if !spec.wants(&row.message) || is_shared(&row.message) {
                continue;
            }
            items.push(Item::of(&spec, row.message.clone()));
            row.stored_elsewhere = true;
            if spec.takes_commands() {
                row.message.metadata_mut().set(attribute::HANDED_OVER, "1");
            }
        }
        if items.is_empty() {
            continue;
        }
        // It was registered after this relay had checked.
        if !has_inbox {
            return Err(differing(&spec.name, "this process lacks it"));
        }
        append(relay, &spec.name, &items).await?;
    }
    Ok(Some(rows))
}

/// Stores items as waiting deliveries.
pub(super) async fn append(relay: &Relay, subscription: &str, items: &[Item]) -> Result<(), Error> {
    let mut transaction = relay.database.transaction().await?;
    waiting::append(&relay.database, &mut transaction, subscription, items).await?;
    transaction.commit().await?;
    relay.database.nudge();
    Ok(())
}

fn differing(name: &str, reason: &str) -> Error {
    let reason = format!(
        "the subscription {name:?} has no inbox, and {reason}. Give every service an inbox, run \
         the same subscriptions in each process, or retire it with `ferrybox subscriptions retire`"
    );
    Error::new(ErrorKind::Setup, "share the outbox over the in-memory transport", reason)
}
