//! Says why messages are not finished.

use ferrybox_core::Error;
use ferrybox_diesel::internal::{Node, Role};

use crate::sql::subscriptions;
use crate::{Admin, Entry, State, Wait};

impl Admin {
    /// Adds what the nodes know to what each entry's own row has said.
    pub(crate) async fn explain(&self, mut entries: Vec<&mut Entry>) -> Result<(), Error> {
        use State::{Pending, Scheduled, Sent, Waiting};
        entries.retain(|entry| matches!(entry.state, Pending | Scheduled | Sent | Waiting));
        if entries.is_empty() {
            return Ok(());
        }
        let (nodes, paused) =
            (self.live_nodes().await?, subscriptions::paused(&self.database).await?);
        let pauses = self.tenant_pauses().await?;
        let with_role = |role: Role| nodes.iter().filter(move |node| node.role == role.as_str());
        for entry in entries {
            let name = entry.subscription.as_ref();
            let is_held =
                |name: &str, tenant: &String| pauses.iter().any(|pause| pause.holds(tenant, name));
            let stopped = match name {
                Some(name) if paused.contains(name) => Some(Wait::Paused),
                Some(name) if entry.tenant.iter().any(|tenant| is_held(name, tenant)) => {
                    Some(Wait::TenantPaused)
                }
                Some(name) => with_role(Role::Consumer)
                    .all(|node| !node.subscriptions.contains_key(name))
                    .then_some(Wait::NoInstance),
                None => with_role(Role::Relay).next().is_none().then_some(Wait::NoRelay),
            };
            entry.wait = match (entry.state, entry.wait.take()) {
                (Sent, _) => running(&nodes, entry),
                (Scheduled, Some(due)) => Some(due),
                (_, Some(own)) => stopped.or(Some(own)),
                (_, None) => running(&nodes, entry).or(stopped).or(Some(Wait::InLine)),
            };
        }
        Ok(())
    }

    pub(crate) async fn live_nodes(&self) -> Result<Vec<Node>, Error> {
        let mut nodes = Node::all(&self.database).await?;
        nodes.retain(|node| node.remaining > 0);
        Ok(nodes)
    }
}

fn running(nodes: &[Node], entry: &Entry) -> Option<Wait> {
    let loads = nodes.iter().flat_map(|node| node.subscriptions.iter().map(move |one| (node, one)));
    let mut own = loads.filter(|(_, (name, _))| entry.subscription.iter().all(|own| own == *name));
    own.find_map(|(node, (name, load))| {
        Some(Wait::Running {
            subscription: name.clone(),
            since: load.calls.iter().find(|call| call.id == entry.id)?.since,
            node: node.id,
            place: load.place.clone().unwrap_or_default(),
        })
    })
}
