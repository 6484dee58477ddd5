//! Looks into ferrybox's tables and acts on them. The command line and the dashboard are thin
//! layers over [`Admin`].

mod actions;
mod broker;
mod catalog;
#[cfg(feature = "dashboard")]
mod dashboard;
mod detail;
mod doctor;
mod filter;
mod history;
mod listing;
#[cfg(feature = "dashboard")]
mod probes;
mod replaying;
mod schedules;
mod sources;
mod status;
mod subscriptions;

use std::sync::Arc;

pub use actions::Action;
#[cfg(feature = "dashboard")]
pub use axum;
pub use broker::BrokerDeadLetter;
pub use catalog::Catalog;
#[cfg(feature = "dashboard")]
pub use dashboard::Dashboard;
pub use detail::Detail;
use ferrybox_core::internal::printable;
use ferrybox_core::{Error, Transport};
use ferrybox_diesel::Database;
pub use ferrybox_diesel::internal::{Backlogs, Size};
pub use filter::{Filter, Kind, State};
pub use history::{LoggedAction, Point, Quantiles};
pub use listing::{Cursor, Entry, Page};
#[cfg(feature = "dashboard")]
pub use probes::health_routes;
pub use schedules::{Run, ScheduleAction, ScheduleInfo};
#[cfg(feature = "schemars")]
pub use schemars;
pub use status::{DeadGroup, Status, Stuck};
pub use subscriptions::{Instance, SubscriptionAction, SubscriptionInfo};

/// An operator's view of one database. It needs no running service.
///
/// Every read is bounded, whatever the tables hold. Payloads come back with their sensitive fields
/// masked. Every action is logged, through `tracing` and in the database.
#[derive(Clone)]
pub struct Admin {
    database: Database,
    transport: Option<Arc<dyn Transport>>,
    actor: String,
}

impl Admin {
    /// The view of `database`.
    pub fn new(database: &Database) -> Self {
        Self { database: database.clone(), transport: None, actor: "api".to_owned() }
    }

    /// Also reaches this broker: its settings, and the dead letters of subscriptions with no inbox.
    #[must_use]
    pub fn with_transport(mut self, transport: impl Transport) -> Self {
        self.transport = Some(Arc::new(transport));
        self
    }

    /// Names who acts, for the log.
    #[must_use]
    pub fn acting_as(mut self, actor: &str) -> Self {
        self.actor = printable(actor, 200);
        self
    }

    /// Fails unless the database can be reached, and has the tables of this version of ferrybox.
    pub async fn check(&self) -> Result<(), Error> {
        self.database.check_schema().await
    }

    async fn log(&self, action: String) -> Result<(), Error> {
        let action = printable(&action, 2000);
        tracing::info!(target: "ferrybox::admin", actor = self.actor, action, "operator action");
        self.database.nudge();
        let insert = self.database.sql(
            "log the action",
            "insert into @actions (at, actor, action) values ({now}, $1, $2)",
        );
        self.database.query::<()>(insert.bind(&*self.actor).bind(action)).await.map(drop)
    }
}

ferrybox_core::opaque_debug!(Admin);
