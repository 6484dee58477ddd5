//! What the nodes have done lately, from their samples.

use std::time::Duration;

use ferrybox_core::Error;
use ferrybox_core::internal::{Activity, Latencies};
use ferrybox_diesel::internal::{Sample, micros};
use jiff::Timestamp;
use serde::Serialize;

use crate::Admin;
use crate::sql::health;

const POINTS: i64 = 60;
const MOST_SAMPLES: usize = 20_000;
/// In microseconds: what one trend sums up, and how long a sample can stand.
const TREND: i64 = 120_000_000;
const LONGEST_SAMPLE: i64 = 15_000_000;

/// What all nodes did in one slice of time.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Point {
    /// When the slice ends.
    pub at: Timestamp,
    /// Confirmed sends a second.
    pub sent: f64,
    /// Handled messages a second.
    pub handled: f64,
    /// The share of attempts that failed, from 0 to 1.
    pub failure_rate: f64,
    /// The most pending and waiting messages.
    pub backlog: u64,
    /// The greatest age among them, in seconds.
    pub oldest_seconds: f64,
    /// The most unsettled messages on the transport, over all subscriptions.
    pub lag: u64,
    /// The duration of handlers of immediate messages.
    pub handlers: Option<Quantiles>,
    /// The duration of handlers of delayed and recurring messages.
    pub jobs: Option<Quantiles>,
    /// Whether any node measured the backlog. If not, its zeros say nothing: draw a gap.
    pub is_measured: bool,
    /// Whether any consumer knew its lag.
    pub is_lag_measured: bool,
}

/// Durations in milliseconds, each at most 19% too high.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Quantiles {
    /// The median.
    pub p50: f64,
    /// The 95th percentile.
    pub p95: f64,
    /// The 99th percentile.
    pub p99: f64,
}

impl Quantiles {
    fn of(latencies: &Latencies) -> Option<Self> {
        let ms =
            |fraction| latencies.quantile(fraction).map(|duration| duration.as_secs_f64() * 1000.0);
        Some(Self { p50: ms(0.5)?, p95: ms(0.95)?, p99: ms(0.99)? })
    }
}

impl Admin {
    /// The last `span`, from two minutes to a day, in 60 slices.
    pub async fn history(&self, span: Duration) -> Result<Vec<Point>, Error> {
        let database = &self.database;
        let span = span.clamp(Duration::from_secs(120), Duration::from_hours(24));
        let (slice, has_trends) = (micros(span) / POINTS, span > Duration::from_hours(1));
        let (slice, step) = match has_trends {
            true => ((slice + TREND - 1) / TREND * TREND, TREND),
            false => (slice, slice),
        };
        // Whole slices only, so that a point never changes once it is shown.
        let start = health::now(database).await? / step * step - POINTS * slice;
        let mut slices = vec![Sample::unmeasured(); POINTS as usize];
        for (at, json) in
            health::samples(database, has_trends, start - LONGEST_SAMPLE, MOST_SAMPLES).await?
        {
            let Ok(sample) = serde_json::from_str::<Sample>(&json) else { continue };
            let index = |at: i64| (at - start).div_euclid(slice);
            let (first, last) = match has_trends {
                true => (index(at - TREND), index(at)),
                false => (index(at), index(at + micros(sample.lasts()))),
            };
            for covered in first.max(0)..=last.min(POINTS - 1) {
                let all = &mut slices[covered as usize];
                if covered == index(at) {
                    all.activity.merge(&sample.activity);
                }
                // Newer samples come first, and an older one only fills the time until the next.
                if covered == index(at) || all.is_unmeasured {
                    all.merge_levels(&sample);
                } else if !all.knows_lag {
                    (all.knows_lag, all.lag) = (sample.knows_lag, sample.lag.clone());
                }
            }
        }
        let point = |(sample, count): (Sample, i64)| {
            let end = Timestamp::from_microsecond(start + count * slice).unwrap_or_default();
            Point::of(&sample, end, slice as f64 / 1e6)
        };
        Ok(slices.into_iter().zip(1..).map(point).collect())
    }
}

impl Point {
    fn of(sample: &Sample, at: Timestamp, seconds: f64) -> Self {
        let Activity { sent, handled, failed, handlers, jobs, .. } = &sample.activity;
        Self {
            at,
            sent: *sent as f64 / seconds,
            handled: *handled as f64 / seconds,
            failure_rate: *failed as f64 / (failed + handled).max(1) as f64,
            backlog: sample.backlog,
            oldest_seconds: sample.oldest_seconds,
            lag: sample.lag.values().sum(),
            handlers: Quantiles::of(handlers),
            jobs: Quantiles::of(jobs),
            is_measured: !sample.is_unmeasured,
            is_lag_measured: sample.knows_lag,
        }
    }
}
