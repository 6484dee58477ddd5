//! This node's part in the register of handlers.

use std::sync::Arc;
use std::time::Duration;

use ferrybox_core::Error;
use ferrybox_core::internal::{HandledType, Handles, Item, Register, Wiring};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::{Node, handled_types, subscriptions};
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::sql::Recorder;

/// Reads keep this far apart, so that a stream of skipped messages costs the database little.
const SPACING: Duration = Duration::from_millis(5);

/// Reads the register. Subscriptions that ask at the same time share one query.
pub(crate) struct RegisterReader {
    subscriptions: Vec<String>,
    /// The last read, and when it began.
    latest: Mutex<Option<(Instant, Arc<Register>)>>,
    /// When the node started, and how far a test had moved the clock by then.
    started: (Instant, Duration),
}

impl RegisterReader {
    pub(crate) fn new(database: &Database, wiring: &Wiring) -> Self {
        let subscriptions = wiring.subscriptions.iter().map(|one| one.spec.name.clone()).collect();
        Self {
            subscriptions,
            latest: Mutex::default(),
            started: (Instant::now(), database.clock().advanced()),
        }
    }

    pub(crate) async fn read(&self, database: &Database) -> Result<Arc<Register>, Error> {
        let (asked, mut latest) = (Instant::now(), self.latest.lock().await);
        match &*latest {
            Some((began, register)) if *began >= asked => return Ok(register.clone()),
            Some((began, _)) if began.elapsed() < SPACING => {
                tokio::time::sleep_until(*began + SPACING).await
            }
            _ => {}
        }
        let began = Instant::now();
        let types =
            handled_types::of(database, self.subscriptions.iter().map(String::as_str).collect())
                .await?;
        let up_for =
            self.started.0.elapsed() + database.clock().advanced().saturating_sub(self.started.1);
        let register = Arc::new(Register { types, up_for });
        Ok(latest.insert((began, register)).1.clone())
    }
}

/// Renews this node's handlers, and has the in-memory transport take its other versions' types.
/// Returns the handlers that only other versions have.
pub(crate) async fn renew(database: &Database, wiring: &Wiring) -> Result<Vec<HandledType>, Error> {
    let mut lacked = Vec::new();
    for running in &*wiring.subscriptions {
        lacked.extend(handled_types::renew(database, running).await?);
    }
    if let Some(queues) = wiring.transport.local_queues() {
        for one in subscriptions::all(database).await?.iter().filter(|one| one.in_process) {
            queues.widen(&one.spec.group, &one.kept);
        }
    }
    lacked.retain(|one| one.unseen_for < HandledType::FORGOTTEN_AFTER);
    Ok(lacked)
}

impl Recorder {
    /// The other node finds its claim at its next poll. A node of version 1 leaves it alone too.
    pub(crate) async fn hand_over(&self, item: &Item) -> Result<bool, Error> {
        let Self { database, subscription, node } = self;
        let mut nodes = Node::all(database).await?;
        nodes.retain(|other| {
            other.id != *node && Handles::node_covers(other.handles(subscription), &item.message)
        });
        // The key picks among them, which spreads the work.
        let index = item.queue.0.as_u128().checked_rem(nodes.len() as u128);
        let Some(other) = index.and_then(|index| nodes.get(index as usize)) else {
            return Ok(false);
        };
        self.pass_claim(item.queue, other.id).await.map(|()| true)
    }
}
