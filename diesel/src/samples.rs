//! Reports the backlog to the metrics, and keeps samples for the dashboard's charts.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ferrybox_core::internal::{Activity, Backlog, LoopHandle, Stage, Wiring};
use ferrybox_core::{Error, ErrorKind};
use serde::{Deserialize, Serialize};

use crate::Database;
use crate::clock::micros;
use crate::sql::measuring::{self, Backlogs, Size};

const INTERVAL: Duration = Duration::from_secs(1);
const BUSY_MEASURING: Duration = Duration::from_secs(2);
const IDLE_MEASURING: Duration = Duration::from_secs(10);
const LONGEST_REST: Duration = Duration::from_secs(30);
/// How old an event must be before a missing relay is worth a warning.
const UNRELAYED_SECONDS: f64 = 5.0;
/// How late the next figure may be before the last one is no longer shown.
const GRACE: Duration = Duration::from_secs(3);
const LAST_TREND_TIME: Duration = Duration::from_secs(5);
const TREND: Duration = Duration::from_secs(120);

/// What one node saw: over about a second, or in a trend over two minutes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Sample {
    /// What it did.
    pub activity: Activity,
    /// The lag of each subscription that has any.
    pub lag: BTreeMap<String, u64>,
    /// Pending and waiting messages.
    pub backlog: u64,
    /// The age of the oldest of them.
    pub oldest_seconds: f64,
    /// Whether it could not measure those two.
    pub is_unmeasured: bool,
    /// Whether it reads a broker, so that an empty `lag` means that there is none.
    pub knows_lag: bool,
    /// Whether it had nothing to report, and so writes its next sample later.
    pub is_idle: bool,
}

impl Sample {
    /// For how long it stands if no other follows.
    pub fn lasts(&self) -> Duration {
        GRACE + if self.is_idle { IDLE_MEASURING } else { INTERVAL }
    }

    /// Raises its backlog and lag to those of `other`.
    pub fn merge_levels(&mut self, other: &Self) {
        self.backlog = self.backlog.max(other.backlog);
        self.oldest_seconds = self.oldest_seconds.max(other.oldest_seconds);
        self.is_unmeasured &= other.is_unmeasured;
        self.knows_lag |= other.knows_lag || !other.lag.is_empty();
        for (subscription, lag) in &other.lag {
            let most = self.lag.entry(subscription.clone()).or_default();
            *most = (*most).max(*lag);
        }
    }

    /// A sample that knows nothing.
    pub fn unmeasured() -> Self {
        Self { is_unmeasured: true, ..Self::default() }
    }

    fn json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }
}

/// Runs the sampling loop. An idle node writes only enough to show that it is there.
pub fn spawn_sampler(wiring: &Wiring, name: String, database: &Database) {
    let (database, wired) = (database.clone(), wiring.clone());
    wiring.supervisor.spawn(name, Stage::Consumers, move |handle| {
        let mut sampler = Sampler::new(database.clone(), wired.clone());
        async move {
            let ended = sampler.run(handle).await;
            sampler.report(None, Duration::ZERO);
            ended
        }
    });
}

struct Sampler {
    database: Database,
    wiring: Wiring,
    /// The samples since the last trend was stored.
    trend: Sample,
    /// When each subscription last succeeded, and last failed, since then.
    outcomes: BTreeMap<String, [Option<Instant>; 2]>,
    has_warned: bool,
}

impl Sampler {
    fn new(database: Database, wiring: Wiring) -> Self {
        Self {
            database,
            wiring,
            trend: Sample::unmeasured(),
            outcomes: BTreeMap::new(),
            has_warned: false,
        }
    }

    async fn run(&mut self, handle: LoopHandle) -> Result<(), Error> {
        self.database.check_schema().await?;
        let (mut backlogs, mut is_idle, mut rest) = (None, false, Duration::ZERO);
        let (mut measured, mut trend_began) = (None::<Instant>, Instant::now());
        while !handle.is_stopping() {
            let interval = if is_idle { IDLE_MEASURING } else { BUSY_MEASURING };
            let measures = measured.is_none_or(|at| at.elapsed() >= interval.max(rest));
            if measures {
                let started = Instant::now();
                backlogs = unless_busy(Backlogs::measure(&self.database).await)?;
                measured = Some(Instant::now());
                // It steps over every deleted row that has not been vacuumed yet, which can take long.
                rest = (100 * started.elapsed()).min(LONGEST_REST);
                self.report(backlogs, IDLE_MEASURING.max(rest) + 2 * GRACE);
                unless_busy(self.warn_of_no_relay(backlogs.unwrap_or_default().pending).await)?;
            }
            let (sample, was_idle) = (self.take_sample(backlogs), is_idle);
            is_idle = sample.is_idle;
            if measures || !is_idle || !was_idle {
                unless_busy(measuring::store_sample(&self.database, sample.json()).await)?;
            }
            if trend_began.elapsed() >= TREND {
                unless_busy(self.store_trend().await)?;
                trend_began = Instant::now();
            }
            handle.up();
            handle.sleep(INTERVAL).await;
        }
        // A stop must not wait long for a database that is away.
        self.take_sample(backlogs);
        let _ = tokio::time::timeout(LAST_TREND_TIME, self.store_trend()).await;
        Ok(())
    }

    /// Events that nobody relays would otherwise wait in silence. A relay of this service's own
    /// says itself why it is down.
    async fn warn_of_no_relay(&mut self, pending: Size) -> Result<(), Error> {
        let has_own_relay = self.wiring.outbox_databases.contains(&self.database.id());
        if has_own_relay || pending.oldest_seconds < UNRELAYED_SECONDS {
            self.has_warned = false;
        } else if !self.has_warned && !measuring::has_relay(&self.database).await? {
            self.has_warned = true;
            tracing::warn!(
                events = pending.count,
                "events wait in the outbox, and no relay runs or reaches its broker; give a service \
                 `.outbox(..)`, or run `ferrybox relay`"
            );
        }
        Ok(())
    }

    fn report(&self, backlogs: Option<Backlogs>, lasts: Duration) {
        let backlog = |(state, size): (_, Size)| {
            let oldest = Duration::try_from_secs_f64(size.oldest_seconds).unwrap_or_default();
            Backlog { state, count: size.count, oldest }
        };
        let states =
            backlogs.into_iter().flat_map(|Backlogs { pending, waiting, unrouted, dead }| {
                [("pending", pending), ("waiting", waiting), ("unrouted", unrouted), ("dead", dead)]
            });
        let all: Vec<_> = states.map(backlog).collect();
        self.wiring.observer.metrics().backlogs(self.database.namespace(), &all, lasts);
    }

    fn take_sample(&mut self, backlogs: Option<Backlogs>) -> Sample {
        let running = self.wiring.subscriptions.iter();
        let mut lag: BTreeMap<_, _> =
            running.filter_map(|one| Some((one.spec.name.clone(), one.signals.lag()?))).collect();
        let knows_lag = !lag.is_empty();
        lag.retain(|_, lag| *lag > 0);
        let Backlogs { pending, waiting, .. } = backlogs.unwrap_or_default();
        let sample = Sample {
            activity: self.wiring.observer.metrics().take_activity(),
            lag,
            backlog: pending.count + waiting.count,
            oldest_seconds: pending.oldest_seconds.max(waiting.oldest_seconds),
            is_unmeasured: backlogs.is_none(),
            ..Sample::default()
        };
        let sample = Sample { is_idle: sample == Sample::default(), knows_lag, ..sample };
        self.trend.merge_levels(&sample);
        self.trend.activity.merge(&sample.activity);
        for (name, calls) in &sample.activity.subscriptions {
            let (last, now) = (self.outcomes.entry(name.clone()).or_default(), Instant::now());
            for (last, age) in last.iter_mut().zip(calls.ages()) {
                *last = age.and_then(|age| now.checked_sub(age)).or(*last);
            }
        }
        sample
    }

    async fn store_trend(&mut self) -> Result<(), Error> {
        let now = Instant::now();
        let ago =
            |times: &[Option<Instant>; 2]| times.map(|time| time.map(|time| micros(now - time)));
        let outcomes = self.outcomes.iter().map(|(name, times)| (name.as_str(), ago(times)));
        measuring::store_trend(&self.database, self.trend.json(), outcomes.collect()).await?;
        (self.trend, self.outcomes) = (Sample::unmeasured(), BTreeMap::new());
        Ok(())
    }
}

/// A statement time-out leaves a gap in the figures, and the service at work.
fn unless_busy<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(error) if error.kind() == ErrorKind::Contention => Ok(None),
        result => result.map(Some),
    }
}
