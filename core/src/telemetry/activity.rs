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
}

impl Activity {
    /// Adds `other` to it.
    pub fn merge(&mut self, other: &Self) {
        self.sent += other.sent;
        self.handled += other.handled;
        self.failed += other.failed;
        self.handlers.merge(&other.handlers);
        self.jobs.merge(&other.jobs);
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
