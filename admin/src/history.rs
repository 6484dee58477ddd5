//! What happened lately: the nodes' samples, and operators' actions.

use std::collections::BTreeMap;
use std::time::Duration;

use ferrybox_core::Error;
use ferrybox_core::internal::Latencies;
use ferrybox_diesel::internal::{Sample, micros};
use jiff::Timestamp;
use serde::Serialize;

use crate::Admin;

const POINTS: i64 = 60;
const MOST_SAMPLES: usize = 20_000;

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

/// Something that an operator did. It is kept for 90 days.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LoggedAction {
    /// When.
    pub at: Timestamp,
    /// Who.
    pub actor: String,
    /// What.
    pub action: String,
}

impl Admin {
    /// The last `span`, from two minutes to an hour, in 60 slices.
    pub async fn history(&self, span: Duration) -> Result<Vec<Point>, Error> {
        let database = &self.database;
        let slice =
            micros(span.clamp(Duration::from_secs(120), Duration::from_secs(3600))) / POINTS;
        let now: i64 = database
            .query(database.sql("read the clock", "select {lease_now}"))
            .await?
            .pop()
            .unwrap_or(0);
        // Whole slices only, so that a point never changes once it is shown.
        let start = (now / slice - POINTS) * slice;
        let select = format!(
            "select at, sample from @samples where at >= $1 order by at desc limit {MOST_SAMPLES}"
        );
        let mut slices: BTreeMap<i64, Sample> = BTreeMap::new();
        for (at, json) in database
            .read::<(i64, String)>(database.sql("read the samples", select).bind(start))
            .await?
        {
            let sample: Sample = serde_json::from_str(&json).unwrap_or_default();
            let all = slices.entry((at - start) / slice).or_default();
            all.activity.merge(&sample.activity);
            all.backlog = all.backlog.max(sample.backlog);
            all.oldest_seconds = all.oldest_seconds.max(sample.oldest_seconds);
            for (subscription, lag) in sample.lag {
                let most = all.lag.entry(subscription).or_default();
                *most = lag.max(*most);
            }
        }
        let seconds = slice as f64 / 1e6;
        let point = |index: i64| {
            let Sample { activity, lag, backlog, oldest_seconds } =
                slices.remove(&index).unwrap_or_default();
            Point {
                at: Timestamp::from_microsecond(start + (index + 1) * slice).unwrap_or_default(),
                sent: activity.sent as f64 / seconds,
                handled: activity.handled as f64 / seconds,
                failure_rate: activity.failed as f64
                    / (activity.failed + activity.handled).max(1) as f64,
                backlog,
                oldest_seconds,
                lag: lag.values().sum(),
                handlers: Quantiles::of(&activity.handlers),
                jobs: Quantiles::of(&activity.jobs),
            }
        };
        Ok((0..POINTS).map(point).collect())
    }

    /// The latest actions, newest first; at most 1,000.
    pub async fn actions(&self, limit: usize) -> Result<Vec<LoggedAction>, Error> {
        let select = self.database.sql(
            "read the actions",
            "select at, actor, action from @actions order by at desc limit $1",
        );
        let rows = self.database.read(select.bind(limit.min(1000))).await?;
        Ok(rows.into_iter().map(|(at, actor, action)| LoggedAction { at, actor, action }).collect())
    }
}
