//! Running totals that a node writes to its database, for operators' tools.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// What a node did over some time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Activity {
    /// Messages that a transport confirmed.
    pub sent: u64,
    /// Messages in handler calls that succeeded.
    pub handled: u64,
    /// Handler calls that failed.
    pub failed: u64,
    /// The duration of calls for immediate messages.
    pub handlers: Latencies,
    /// The duration of calls for delayed and recurring messages.
    pub jobs: Latencies,
    /// The calls of each subscription that had any.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub subscriptions: BTreeMap<String, Calls>,
}

/// How one subscription's handler calls ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Calls {
    /// Messages in calls that succeeded.
    pub handled: u64,
    /// Calls that failed.
    pub failed: u64,
    /// Whether the latest failed.
    pub last_failed: bool,
}

impl Calls {
    /// If any succeeded, and if any failed: how long before their end to date the last such call, so
    /// that the two times are in the right order.
    pub fn ages(&self) -> [Option<Duration>; 2] {
        let age = |count: u64, is_last: bool| {
            (count > 0).then(|| Duration::from_millis(u64::from(!is_last)))
        };
        [age(self.handled, !self.last_failed), age(self.failed, self.last_failed)]
    }
}

impl Activity {
    pub(super) fn count_call(&mut self, subscription: &str, messages: u64, has_failed: bool) {
        let (handled, failed) = if has_failed { (0, 1) } else { (messages, 0) };
        (self.handled, self.failed) = (self.handled + handled, self.failed + failed);
        let calls = match self.subscriptions.get_mut(subscription) {
            Some(calls) => calls,
            None => self.subscriptions.entry(subscription.to_owned()).or_default(),
        };
        (calls.handled, calls.failed) = (calls.handled + handled, calls.failed + failed);
        calls.last_failed = has_failed;
    }

    /// Adds `other` to it.
    pub fn merge(&mut self, other: &Self) {
        self.sent += other.sent;
        self.handled += other.handled;
        self.failed += other.failed;
        self.handlers.merge(&other.handlers);
        self.jobs.merge(&other.jobs);
        for (name, others) in &other.subscriptions {
            let calls = self.subscriptions.entry(name.clone()).or_default();
            calls.handled += others.handled;
            calls.failed += others.failed;
        }
    }
}

/// A histogram of durations. Bucket `n` ends at 2^(n/4) microseconds, so a quantile is at most
/// 19% too high.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Latencies(BTreeMap<u8, u64>);

impl Latencies {
    pub(super) fn record(&mut self, duration: Duration) {
        let bucket = ((duration.as_secs_f64() * 1e6).max(1.0).log2() * 4.0).ceil();
        *self.0.entry(bucket as u8).or_default() += 1;
    }

    fn merge(&mut self, other: &Self) {
        for (bucket, count) in &other.0 {
            *self.0.entry(*bucket).or_default() += count;
        }
    }

    /// The duration that this fraction of the calls stayed within.
    pub fn quantile(&self, fraction: f64) -> Option<Duration> {
        let wanted = self.0.values().sum::<u64>() as f64 * fraction;
        let mut seen = 0;
        let (bucket, _) = self.0.iter().find(|(_, count)| {
            seen += **count;
            seen as f64 >= wanted
        })?;
        Duration::try_from_secs_f64((f64::from(*bucket) / 4.0).exp2() / 1e6).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_within_a_bucket() {
        let mut latencies = Latencies::default();
        assert_eq!(latencies.quantile(0.5), None);
        (1..=100).for_each(|ms| latencies.record(Duration::from_millis(ms)));
        let ms = |fraction| latencies.quantile(fraction).unwrap().as_millis();
        assert!((50..60).contains(&ms(0.5)) && (99..118).contains(&ms(0.99)));
    }
}
