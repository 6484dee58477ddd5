//! What the loops around a subscription know of it.

mod signals;

use std::sync::Arc;

pub use signals::{Call, Signals};

use crate::register::Handles;
use crate::transport::SubscriptionSpec;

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
    /// Whether it is a saga's.
    pub is_saga: bool,
    /// Whether it has transactions, and has not chosen their level.
    pub lacks_isolation: bool,
    /// The line to its dispatcher.
    pub signals: Arc<Signals>,
}
