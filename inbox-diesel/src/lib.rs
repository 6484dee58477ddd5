//! Processed ids, waiting deliveries and dead letters for ferrybox, on Diesel.

mod admission;
mod claims;
mod lookout;
mod loops;
mod permits;
mod record;
mod register;
mod saga_counts;
mod session;
mod sql;
mod transaction;
mod turns;

use std::sync::Arc;

use ferrybox_core::internal::{InboxSession, InboxStore, TypeName, Wiring};
use ferrybox_diesel::Database;

/// Where a service's subscriptions keep what they have processed, what waits for another attempt,
/// and what is dead.
///
/// [`Idempotent`](ferrybox_core::Idempotent) needs one. With one, every subscription also gets
/// retries that survive a restart, and a slow or failing key no longer holds up the others.
///
/// ```
/// # mod ferrybox { pub use ferrybox_core::*; pub use ferrybox_diesel::*; pub use ferrybox_inbox_diesel::*; }
/// use ferrybox::{Database, Inbox, ServiceBuilder};
///
/// fn with_inbox(service: ServiceBuilder, database: &Database) -> ServiceBuilder {
///     service.inbox(Inbox::new(database))
/// }
/// ```
#[derive(Clone, Debug)]
pub struct Inbox {
    database: Database,
}

impl Inbox {
    /// The inbox in `database`, which should be the one that the handlers write to.
    pub fn new(database: &Database) -> Self {
        Self { database: database.clone() }
    }
}

impl InboxStore for Inbox {
    fn connection_type(&self) -> TypeName {
        self.database.connection_type()
    }

    fn database_id(&self) -> usize {
        self.database.id()
    }

    fn start(&self, wiring: &Wiring) -> Arc<dyn InboxSession> {
        loops::start(&self.database, wiring)
    }
}
