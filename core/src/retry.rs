use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize};

use crate::duration_text::{LONGEST_WAIT, Text};

/// How often a failing message is tried, and how long it waits in between.
///
/// The default is 5 attempts, with waits of 5 s, 30 s, 2 min and 10 min (and 1 h for any further
/// attempt), each lengthened by up to a fifth at random.
///
/// ```
/// # use std::time::Duration;
/// # use ferrybox_core::RetryPolicy;
/// let second = Duration::from_secs(1);
/// let policy = RetryPolicy::exponential(second, 5 * second).attempts(5).without_jitter();
/// let waits: Vec<_> = (1..=5).map(|attempt| policy.wait_after(attempt)).collect();
/// assert_eq!(waits, [Some(second), Some(2 * second), Some(4 * second), Some(5 * second), None]);
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Written", into = "Written")]
pub struct RetryPolicy {
    waits: Waits,
    attempts: u32,
    jitter: bool,
    rest: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Waits {
    List(Vec<Duration>),
    Linear { step: Duration },
    Exponential { first: Duration, cap: Duration, thousandths: u32 },
}

const DOUBLING: u32 = 2000;
const FACTORS: std::ops::RangeInclusive<f64> = 1.0..=1000.0;
const DEFAULT_ATTEMPTS: u32 = 5;

impl Default for RetryPolicy {
    fn default() -> Self {
        Self::waits([5, 30, 120, 600, 3600].map(Duration::from_secs)).attempts(DEFAULT_ATTEMPTS)
    }
}

impl RetryPolicy {
    fn new(waits: Waits) -> Self {
        Self { waits, attempts: DEFAULT_ATTEMPTS, jitter: true, rest: None }
    }

    /// One attempt.
    pub fn none() -> Self {
        Self::waits([])
    }

    /// One retry after each of these waits. With more attempts, the last wait repeats.
    pub fn waits(waits: impl IntoIterator<Item = Duration>) -> Self {
        let waits: Vec<_> = waits.into_iter().collect();
        let attempts = u32::try_from(waits.len() + 1).unwrap_or(u32::MAX);
        Self::new(Waits::List(waits)).attempts(attempts)
    }

    /// Waits `step`, then twice that, then three times, for 5 attempts.
    pub fn linear(step: Duration) -> Self {
        Self::new(Waits::Linear { step })
    }

    /// Waits `first`, and doubles the wait up to `cap`, for 5 attempts.
    pub fn exponential(first: Duration, cap: Duration) -> Self {
        Self::new(Waits::Exponential { first, cap, thousandths: DOUBLING })
    }

    /// Like [`exponential`](Self::exponential), with each wait `factor` times the last. The factor is
    /// kept from 1 to 1,000.
    pub fn exponential_by(factor: f64, first: Duration, cap: Duration) -> Self {
        let thousandths = ((factor * 1000.0).round() as u32).clamp(1000, 1_000_000);
        Self::new(Waits::Exponential { first, cap, thousandths })
    }

    /// The default for a schedule's occurrences.
    pub(crate) fn for_occurrences() -> Self {
        Self::waits([5, 10, 20, 30, 60].map(Duration::from_secs)).without_jitter()
    }

    /// Sets the number of attempts, the first included. There is always at least one.
    #[must_use]
    pub fn attempts(mut self, attempts: u32) -> Self {
        self.attempts = attempts.max(1);
        self
    }

    /// Keeps each wait exact.
    #[must_use]
    pub fn without_jitter(mut self) -> Self {
        self.jitter = false;
        self
    }

    /// Out of attempts, the message rests this long and starts over, in place of dying. It holds
    /// its key meanwhile. A permanent failure still makes it dead.
    #[must_use]
    pub fn then_start_over_after(mut self, rest: Duration) -> Self {
        self.rest = Some(rest);
        self
    }

    /// The wait after the failure of attempt number `attempt` (from 1), or `None` if the message
    /// is then dead.
    pub fn wait_after(&self, attempt: u32) -> Option<Duration> {
        let in_round = match self.rest {
            Some(_) => attempt.saturating_sub(1) % self.attempts + 1,
            None => attempt.max(1),
        };
        if in_round >= self.attempts {
            return self.rest.map(|rest| rest.min(LONGEST_WAIT));
        }
        let (wait, cap) = match &self.waits {
            Waits::List(waits) => {
                let wait = waits.get(in_round as usize - 1).or(waits.last());
                (wait.copied().unwrap_or_default(), LONGEST_WAIT)
            }
            Waits::Linear { step } => (step.saturating_mul(in_round), LONGEST_WAIT),
            Waits::Exponential { first, cap, thousandths } => {
                let times = (f64::from(*thousandths) / 1000.0).powf(f64::from(in_round - 1));
                let nanos = first.as_nanos() as f64 * times.min(f64::MAX);
                (Duration::from_nanos(nanos.round() as u64), *cap)
            }
        };
        let stretch = if self.jitter { fastrand::f64() / 5.0 } else { 0.0 };
        let wait = wait.min(LONGEST_WAIT);
        Some((wait + wait.mul_f64(stretch)).min(cap).min(LONGEST_WAIT))
    }
}

impl RetryPolicy {
    /// Reads a schedule's policy from its message. A newer version may have added fields.
    pub(crate) fn from_attribute(json: &str) -> Option<Self> {
        const KNOWN: [&str; 8] = [
            "attempts",
            "waits",
            "linear",
            "exponential",
            "cap",
            "factor",
            "jitter",
            "start_over_after",
        ];
        let mut fields: serde_json::Map<_, _> = serde_json::from_str(json).ok()?;
        fields.retain(|name, _| KNOWN.contains(&name.as_str()));
        serde_json::from_value(fields.into()).ok()
    }
}

/// The form in settings files and in a schedule's stored policy.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Written {
    attempts: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    waits: Option<Vec<Text>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    linear: Option<Text>,
    #[serde(skip_serializing_if = "Option::is_none")]
    exponential: Option<Text>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cap: Option<Text>,
    #[serde(skip_serializing_if = "Option::is_none")]
    factor: Option<f64>,
    jitter: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    start_over_after: Option<Text>,
}

impl TryFrom<Written> for RetryPolicy {
    type Error = &'static str;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        Self::default().overlaid(written)
    }
}

impl RetryPolicy {
    /// Reads a policy that keeps this one's waits unless it names its own.
    pub(crate) fn read_over<'de, D: Deserializer<'de>>(self, source: D) -> Result<Self, D::Error> {
        self.overlaid(Written::deserialize(source)?).map_err(serde::de::Error::custom)
    }

    fn overlaid(self, written: Written) -> Result<Self, &'static str> {
        let mut policy = match (written.waits, written.linear, written.exponential, written.cap) {
            (None, None, None, None) => self,
            (Some(waits), None, None, None) => Self::waits(waits.into_iter().map(|wait| wait.0)),
            (None, Some(step), None, None) => Self::linear(step.0),
            (None, None, Some(first), Some(cap)) => Self::exponential(first.0, cap.0),
            _ => return Err("give one of `waits`, `linear`, or `exponential` with its `cap`"),
        };
        match (written.factor, &policy.waits) {
            (None, _) => {}
            (Some(factor), Waits::Exponential { first, cap, .. }) if FACTORS.contains(&factor) => {
                policy.waits = Self::exponential_by(factor, *first, *cap).waits;
            }
            _ => return Err("`factor` is from 1 to 1000, and goes with `exponential`"),
        }
        match written.attempts {
            Some(0) => return Err("`attempts` must be at least 1"),
            Some(attempts) => policy.attempts = attempts,
            None => {}
        }
        policy.jitter = written.jitter.unwrap_or(true);
        policy.rest = written.start_over_after.map(|rest| rest.0);
        Ok(policy)
    }
}

impl From<RetryPolicy> for Written {
    fn from(policy: RetryPolicy) -> Self {
        let text = |duration: Duration| Text(duration.min(LONGEST_WAIT));
        let mut written = Self {
            attempts: Some(policy.attempts),
            jitter: Some(policy.jitter),
            start_over_after: policy.rest.map(text),
            ..Self::default()
        };
        match policy.waits {
            Waits::List(waits) => written.waits = Some(waits.into_iter().map(text).collect()),
            Waits::Linear { step } => written.linear = Some(text(step)),
            Waits::Exponential { first, cap, thousandths } => {
                written.factor = (thousandths != DOUBLING).then(|| f64::from(thousandths) / 1000.0);
                (written.exponential, written.cap) = (Some(text(first)), Some(text(cap)));
            }
        }
        written
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_policy_in_a_message_survives_a_field_from_a_newer_version() {
        let (second, minute) = (Duration::from_secs(1), Duration::from_secs(60));
        for policy in [
            RetryPolicy::exponential(second, minute),
            RetryPolicy::linear(second),
            RetryPolicy::waits([minute]),
        ] {
            let policy = policy.attempts(9).without_jitter().then_start_over_after(minute);
            let json = serde_json::to_string(&policy).unwrap().replacen('{', r#"{"newer":1,"#, 1);
            assert_eq!(RetryPolicy::from_attribute(&json), Some(policy));
        }
    }

    fn seconds(policy: &RetryPolicy, attempts: u32) -> Vec<Option<u64>> {
        (1..=attempts).map(|n| policy.wait_after(n).map(|wait| wait.as_secs())).collect()
    }

    #[test]
    fn the_default_stops_after_five_attempts_and_repeats_its_last_wait_beyond() {
        let policy = RetryPolicy::default().without_jitter();
        assert_eq!(seconds(&policy, 5), [Some(5), Some(30), Some(120), Some(600), None]);
        assert_eq!(seconds(&policy.attempts(7), 7)[4..], [Some(3600), Some(3600), None]);
    }

    #[test]
    fn a_rest_starts_the_waits_over() {
        let policy = RetryPolicy::linear(Duration::from_secs(1))
            .attempts(3)
            .without_jitter()
            .then_start_over_after(Duration::from_secs(86_400));
        assert_eq!(seconds(&policy, 5), [Some(1), Some(2), Some(86_400), Some(1), Some(2)]);
    }

    #[test]
    fn a_factor_other_than_two_is_given_in_code_or_in_settings() {
        let policy =
            RetryPolicy::exponential_by(1.5, Duration::from_secs(4), Duration::from_secs(10));
        assert_eq!(seconds(&policy.clone().without_jitter(), 4), [4, 6, 9, 10].map(Some));
        let read = |json| serde_json::from_str::<RetryPolicy>(json).ok();
        assert_eq!(read(r#"{"exponential":"4s","cap":"10s","factor":1.5}"#), Some(policy));
        assert_eq!(read(r#"{"linear":"4s","factor":1.5}"#), None);
        assert_eq!(read(r#"{"exponential":"4s","cap":"10s","factor":0.5}"#), None);
    }

    #[test]
    fn jitter_never_shortens_a_wait() {
        let policy = RetryPolicy::waits([Duration::from_secs(10)]);
        let waits: Vec<_> = (0..100).filter_map(|_| policy.wait_after(1)).collect();
        assert!(waits.iter().all(|wait| (10.0..=12.0).contains(&wait.as_secs_f64())));
        assert!(waits.iter().any(|wait| *wait != waits[0]));
    }

    #[test]
    fn extreme_values_do_not_overflow() {
        let policy = RetryPolicy::exponential(Duration::MAX, Duration::MAX).attempts(u32::MAX);
        assert_eq!(policy.wait_after(u32::MAX - 1), Some(LONGEST_WAIT));
        assert_eq!(RetryPolicy::none().wait_after(1), None);
    }

    #[test]
    fn every_kind_survives_storage() {
        let second = Duration::from_secs(1);
        for policy in [
            RetryPolicy::default(),
            RetryPolicy::none(),
            RetryPolicy::exponential_by(1.25, second, 9 * second),
            RetryPolicy::linear(second).then_start_over_after(second),
            RetryPolicy::exponential(second, 9 * second).attempts(12).without_jitter(),
        ] {
            let stored = serde_json::to_string(&policy).unwrap();
            assert_eq!(serde_json::from_str::<RetryPolicy>(&stored).unwrap(), policy);
        }
    }
}
