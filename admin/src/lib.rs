//! Looks into ferrybox's tables and acts on them. The command line and the dashboard are thin
//! layers over [`Admin`].

mod action;
mod answers;
mod applying;
mod batch;
mod broker;
mod catalog;
mod causes;
#[cfg(feature = "dashboard")]
mod dashboard;
mod detail;
mod doctor;
mod editing;
mod entry;
mod export;
mod filter;
mod hints;
mod history;
mod listing;
mod log;
mod outcomes;
mod preview;
#[cfg(feature = "dashboard")]
mod probes;
mod problems;
mod replaying;
mod sagas;
mod schedules;
mod search;
mod sensitive;
mod sql;
mod status;
mod subscriptions;
mod tenants;
mod timeline;
mod waits;

use std::sync::Arc;

pub use action::{Action, Steps};
use answers::Answers;
#[cfg(feature = "dashboard")]
pub use axum;
pub use broker::BrokerDeadLetter;
pub use catalog::Catalog;
pub use causes::{DeadGroup, DeadShare, DeadSummary, Grouping};
#[cfg(feature = "dashboard")]
pub use dashboard::Dashboard;
pub use detail::{Detail, FailedAttempt, Original};
pub use entry::{Cursor, Entry, Wait};
pub use export::Export;
use ferrybox_core::internal::printable;
use ferrybox_core::{Error, Transport};
use ferrybox_diesel::Database;
pub use ferrybox_diesel::internal::{Backlogs, Size};
pub use filter::{Filter, Kind, State};
#[doc(hidden)]
pub use hints::nearest;
pub use history::{Point, Quantiles};
pub use listing::Page;
pub use log::LoggedAction;
pub use outcomes::Outcomes;
pub use preview::Preview;
#[cfg(feature = "dashboard")]
pub use probes::health_routes;
pub use problems::Problem;
pub use sagas::{
    EarlyMessage, SagaCount, SagaDetail, SagaEvent, SagaFilter, SagaInstance, SagaTimer,
};
pub use schedules::{Run, ScheduleAction, ScheduleInfo};
#[cfg(feature = "schemars")]
pub use schemars;
pub use search::{Hit, Search};
#[doc(hidden)]
pub use sensitive::SensitiveFields;
pub use status::{Status, Stuck};
pub use subscriptions::{Instance, SubscriptionAction, SubscriptionInfo};
pub use tenants::{TenantBacklog, TenantPause, Tenants};
pub use timeline::{Timeline, TimelineStep};

/// An operator's view of one database. It needs no running service.
///
/// Every read is bounded, whatever the tables hold. Payloads come back with their sensitive fields
/// masked. Every action is logged, through `tracing` and in the database.
///
/// ```
/// # mod ferrybox { pub use ferrybox_core::*; pub use ferrybox_diesel::*; pub use ferrybox_admin as admin; }
/// use ferrybox::admin::{Admin, Filter, State};
/// use ferrybox::{Database, Error};
///
/// async fn print_dead_letters(database: &Database) -> Result<(), Error> {
///     let page = Admin::new(database).list(&Filter::new(State::Dead).tenant("acme"), None, 50).await?;
///     Ok(page.entries.iter().for_each(|entry| println!("{:?}", entry.error)))
/// }
/// ```
#[derive(Clone)]
pub struct Admin {
    database: Database,
    transport: Option<Arc<dyn Transport>>,
    broker_backlogs: Answers<Option<u64>>,
    broker_faults: Answers<Option<String>>,
    actor: String,
}

impl Admin {
    /// The view of `database`.
    pub fn new(database: &Database) -> Self {
        let (database, actor) = (database.clone(), "api".to_owned());
        let (broker_backlogs, broker_faults) = Default::default();
        Self { database, transport: None, broker_backlogs, broker_faults, actor }
    }

    /// Also reaches this broker: its settings, its backlogs, and the dead letters of subscriptions with no inbox.
    #[must_use]
    pub fn with_transport(mut self, transport: impl Transport) -> Self {
        self.transport = Some(Arc::new(transport));
        (self.broker_backlogs, self.broker_faults) = Default::default();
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

    /// Which database it is, for a person to read. It has no credentials.
    #[doc(hidden)]
    pub async fn database_name(&self) -> Result<String, Error> {
        let database = &self.database;
        let (mut name, server) = sql::health::name(database).await?;
        if let Some(address) = database.address().or(server.as_deref()) {
            name += &format!(" on {address}");
        }
        if database.namespace() != "ferrybox" {
            name += &format!(", namespace {}", database.namespace());
        }
        Ok(name)
    }
}

ferrybox_core::opaque_debug!(Admin);
