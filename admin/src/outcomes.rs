//! How each subscription's handlers have fared.

use std::collections::HashMap;

use ferrybox_core::Error;
use ferrybox_diesel::internal::Sample;
use jiff::Timestamp;
use serde::Serialize;

use crate::Admin;
use crate::sql::health;

const RECENT_MICROS: i64 = 300_000_000;
const MOST_SAMPLES: usize = 5000;

/// How one subscription's handlers have fared.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Outcomes {
    /// Messages that it handled in the last five minutes.
    pub handled: u64,
    /// Attempts that failed in that time.
    pub failed: u64,
    /// Their share of all its attempts, from 0 to 1, if it made any.
    pub failure_rate: Option<f64>,
    /// When an attempt last succeeded.
    pub last_succeeded_at: Option<Timestamp>,
    /// When one last failed.
    pub last_failed_at: Option<Timestamp>,
}

impl Admin {
    pub(crate) async fn outcomes(&self) -> Result<HashMap<String, Outcomes>, Error> {
        let stored = health::outcomes(&self.database).await?.into_iter();
        let of_row = |(name, last_succeeded_at, last_failed_at)| {
            (name, Outcomes { last_succeeded_at, last_failed_at, ..Outcomes::default() })
        };
        let mut all: HashMap<String, Outcomes> = stored.map(of_row).collect();

        for (at, json) in
            health::recent_samples(&self.database, RECENT_MICROS, MOST_SAMPLES).await?
        {
            let sample: Sample = serde_json::from_str(&json).unwrap_or_default();
            for (name, calls) in sample.activity.subscriptions {
                let one = all.entry(name).or_default();
                (one.handled, one.failed) =
                    (one.handled + calls.handled, one.failed + calls.failed);
                one.failure_rate =
                    Some(one.failed as f64 / (one.handled + one.failed).max(1) as f64);
                let [succeeded, failed] = calls.ages().map(|age| at.checked_sub(age?).ok());
                one.last_succeeded_at = one.last_succeeded_at.max(succeeded);
                one.last_failed_at = one.last_failed_at.max(failed);
            }
        }
        Ok(all)
    }
}
