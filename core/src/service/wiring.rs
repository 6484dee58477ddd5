use std::sync::Arc;

use super::{Observer, Supervisor};
use crate::Settings;
use crate::consumer::Signals;
use crate::schedule::CheckedSchedule;
use crate::store::Handles;
use crate::transport::{SubscriptionSpec, Transport};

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
}

/// One subscription of a running service.
#[derive(Clone, Debug)]
pub struct RunningSubscription {
    /// What it asks of the transport.
    pub spec: SubscriptionSpec,
    /// What its handlers take.
    pub handles: Vec<Handles>,
    /// Those of its types that have sensitive fields, each with the list of them.
    pub sensitive_types: Vec<(&'static str, String)>,
    /// Its handler slots on this node.
    pub concurrency: usize,
    /// Whether it has transactions, and has not chosen their level.
    pub lacks_isolation: bool,
    /// The line to its dispatcher.
    pub signals: Arc<Signals>,
}

opaque_debug!(Wiring);
