// Without OpenTelemetry, only the activity totals are kept.
#![cfg_attr(not(feature = "opentelemetry"), allow(unused_variables))]

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

#[cfg(feature = "opentelemetry")]
use super::instruments::Instruments;
use super::spans::send_error_type;
use super::{Activity, Backlog};
use crate::Message;
use crate::running::RunningSubscription;
use crate::transport::SendOutcome;

/// A service's instruments. They come from the global meter provider, which must be installed
/// before the service starts.
#[derive(Clone)]
pub struct Metrics(Arc<Inner>);

struct Inner {
    activity: Mutex<Activity>,
    #[cfg(feature = "opentelemetry")]
    instruments: Instruments,
}

macro_rules! instrument {
    ($metrics:ident.$method:ident($($argument:expr),*)) => {
        #[cfg(feature = "opentelemetry")]
        $metrics.0.instruments.$method($($argument),*);
    };
}

impl Metrics {
    pub(crate) fn new(system: &'static str) -> Self {
        Self(Arc::new(Inner {
            activity: Mutex::default(),
            #[cfg(feature = "opentelemetry")]
            instruments: Instruments::new(system),
        }))
    }

    /// The totals since the last call.
    pub fn take_activity(&self) -> Activity {
        std::mem::take(&mut self.0.activity.lock())
    }

    /// `count` sends had this outcome, after about this long.
    pub fn sent(&self, count: u64, duration: Duration, outcome: &SendOutcome) {
        let error_type = send_error_type(outcome);
        if error_type.is_none() {
            self.0.activity.lock().sent += count;
        }
        instrument!(self.sent(count, duration, error_type));
    }

    /// A delayed or recurring message entered the outbox this long after it was due.
    pub fn lateness(&self, kind: &'static str, lateness: Duration) {
        instrument!(self.lateness(kind, lateness));
    }

    /// Occurrences were not run.
    pub fn missed(&self, count: u64) {
        instrument!(self.missed(count));
    }

    /// The backlogs in one namespace are reported as these for the next `lasts`. An old figure is
    /// worse than none.
    pub fn backlogs(&self, namespace: &str, backlogs: &[Backlog], lasts: Duration) {
        instrument!(self.backlogs(namespace, backlogs, lasts));
    }

    /// The instances of each saga in each state are reported as these for the next `lasts`.
    pub fn sagas(&self, counts: Vec<(String, String, u64)>, lasts: Duration) {
        instrument!(self.sagas(counts, lasts));
    }

    pub(crate) fn processed(
        &self,
        subscription: &str,
        messages: &[Message],
        duration: Duration,
        error_type: Option<&'static str>,
    ) {
        let scheduled = messages.iter().any(|m| m.attribute(crate::attribute::DUE).is_some());
        let mut activity = self.0.activity.lock();
        activity.count_call(subscription, messages.len() as u64, error_type.is_some());
        if scheduled { &mut activity.jobs } else { &mut activity.handlers }.record(duration);
        drop(activity);
        instrument!(self.processed(subscription, messages.len() as u64, duration, error_type));
    }

    pub(crate) fn retry(&self, subscription: &str) {
        instrument!(self.retry(subscription));
    }

    pub(crate) fn duplicate(&self, subscription: &str) {
        instrument!(self.duplicate(subscription));
    }

    pub(crate) fn expired(&self, subscription: &str) {
        instrument!(self.expired(subscription));
    }

    pub(crate) fn dead_letter(&self, subscription: Option<&str>) {
        instrument!(self.dead_letter(subscription.unwrap_or_default()));
    }

    pub(crate) fn observe_lag(&self, subscriptions: &Arc<[RunningSubscription]>) {
        instrument!(self.observe_lag(Arc::downgrade(subscriptions)));
    }
}

opaque_debug!(Metrics);
