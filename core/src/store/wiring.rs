use std::sync::Arc;

use crate::Settings;
use crate::running::RunningSubscription;
use crate::schedule::CheckedSchedule;
use crate::supervision::{Observer, Supervisor};
use crate::transport::Transport;

/// What an outbox or an inbox learns about the service that it runs in.
#[derive(Clone)]
pub struct Wiring {
    /// The service's name.
    pub service: String,
    /// Its settings.
    pub settings: Arc<Settings>,
    /// Its transport.
    pub transport: Arc<dyn Transport>,
    /// Where to run loops.
    pub supervisor: Supervisor,
    /// Where to report.
    pub observer: Observer,
    /// Its subscriptions.
    pub subscriptions: Arc<[RunningSubscription]>,
    /// The schedules that it declares.
    pub schedules: Arc<[CheckedSchedule]>,
    /// The database of its inbox, if it has one.
    pub inbox_database: Option<usize>,
    /// The databases of its outboxes.
    pub outbox_databases: Vec<usize>,
}

opaque_debug!(Wiring);
