use std::time::Duration;

use super::{Sink, SubscriptionSpec};
use crate::Pattern;

/// The queues of an in-process transport, which a relay and an inbox keep in step with the register
/// of subscriptions.
pub trait LocalQueues: Send + Sync {
    /// The subscriptions that have a queue here. A relay stores messages in the inbox for any others.
    fn subscriptions(&self) -> Vec<SubscriptionSpec>;

    /// Has a queue take these patterns beside its consumers' own.
    fn widen(&self, group: &str, patterns: &[Pattern]);

    /// The subscriptions that have messages and no consumer any more, and for how long.
    fn unattended(&self) -> Vec<(SubscriptionSpec, Duration)>;

    /// Feeds `sink` from a queue until the result is dropped, without counting as its consumer.
    fn stand_in(&self, group: &str, sink: Sink) -> Option<Box<dyn Send>>;

    /// Removes a queue, unless it has a consumer.
    fn remove(&self, group: &str);
}
