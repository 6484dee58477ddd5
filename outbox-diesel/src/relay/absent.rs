//! Subscriptions that share this outbox over the in-memory transport, but run in another process.

use ferrybox_core::internal::{Item, Wiring};
use ferrybox_core::{Error, ErrorKind};
use ferrybox_diesel::internal::subscriptions::{self, Registered};
use ferrybox_diesel::internal::{Node, Role, waiting};

use super::Relay;
use super::window::Row;

async fn find(relay: &Relay) -> Result<Vec<Registered>, Error> {
    let mut all = subscriptions::all(&relay.database).await?;
    let reached = relay.transport.reaches();
    all.retain(|one| one.in_process && !reached.iter().any(|spec| spec.name == one.spec.name));
    Ok(all)
}

/// Registers the service's subscriptions. Without an inbox nothing can be handed from one process
/// to another, so every relay must then reach the same ones.
pub(super) async fn register(relay: &Relay, wiring: &Wiring) -> Result<(), Error> {
    let differing = |name: &str, reason: &str| {
        let reason = format!(
            "the subscription {name:?} has no inbox, and {reason}. Give every service an inbox, run \
             the same subscriptions in each process, or retire it with `ferrybox subscriptions retire`"
        );
        Err(Error::new(ErrorKind::Setup, "share the outbox over the in-memory transport", reason))
    };
    if let Some(missing) = find(relay).await?.iter().find(|one| !one.has_inbox) {
        return differing(&missing.spec.name, "this process lacks it");
    }
    if wiring.inbox_database != Some(relay.database.id()) {
        let nodes: Vec<Node> =
            relay.database.query(relay.database.sql("read the other nodes", Node::SELECT)).await?;
        let is_live = |node: &&Node| node.role == Role::Relay.as_str() && node.remaining > 0;
        let lacked = |name: &&String| {
            nodes.iter().filter(is_live).any(|node| !node.subscriptions.contains_key(*name))
        };
        if let Some(name) = wiring.subscriptions.iter().map(|one| &one.spec.name).find(lacked) {
            return differing(name, "a relay that is running lacks it");
        }
    }
    subscriptions::register(&relay.database, wiring).await
}

/// Stores rows as waiting deliveries for the absent subscriptions that want them. Says, for each
/// row, whether any did. The register is read after the rows, so it is no older than they are.
pub(super) async fn store(relay: &Relay, rows: &[Row]) -> Result<Vec<bool>, Error> {
    let mut stored = vec![false; rows.len()];
    for Registered { spec, .. } in find(relay).await? {
        let wanted = rows.iter().zip(&mut stored).filter(|(row, _)| spec.wants(&row.message));
        let place = |(row, stored): (&Row, &mut bool)| {
            *stored = true;
            Item::new(&spec.name, spec.ordered, row.message.clone())
        };
        let items: Vec<_> = wanted.map(place).collect();
        if !items.is_empty() {
            let mut transaction = relay.database.transaction().await?;
            waiting::append(&relay.database, &mut transaction, &spec.name, &items).await?;
            transaction.commit().await?;
            relay.database.nudge();
        }
    }
    Ok(stored)
}
