use std::time::Duration;

use serde::Deserialize;

use crate::duration_text::Text;

const MOST_CALLS: u32 = 1_000_000;
const LONGEST_PERIOD: Duration = Duration::from_secs(31 * 24 * 3600);

/// How many handler calls may run at once, or start in a period. A batch is one call.
///
/// With an inbox it holds across all nodes, and otherwise for each. A message that waits for it spends
/// no attempt, holds no connection, and keeps its place in its key's order.
///
/// In settings it is `{ at_once = 4, calls = 100, per = "1s", burst = 20 }`, or a part of that.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct Limit {
    at_once: Option<u32>,
    calls: Option<u32>,
    per: Option<Text>,
    burst: Option<u32>,
}

impl Limit {
    /// At most `calls` are in progress.
    pub fn at_once(calls: u32) -> Self {
        Self { at_once: Some(calls), ..Self::default() }
    }

    /// At most `calls` start in each `period`, evenly spaced.
    pub fn rate(calls: u32, period: Duration) -> Self {
        Self { calls: Some(calls), per: Some(Text(period)), ..Self::default() }
    }

    /// Lets a rate save up for this many calls, which may then start together. The default is 1.
    pub fn burst(mut self, calls: u32) -> Self {
        self.burst = Some(calls);
        self
    }

    /// Both limits. Where both are of one kind, `other` holds.
    pub(crate) fn and(self, other: Self) -> Self {
        let has_rate = other.calls.is_some() || other.burst.is_some();
        Self { at_once: other.at_once.or(self.at_once), ..if has_rate { other } else { self } }
    }

    /// Whether one would take the other's place.
    pub(crate) fn overlaps(self, other: Self) -> bool {
        self.at_once.and(other.at_once).or(self.calls.and(other.calls)).is_some()
    }

    pub(crate) fn is_set(&self) -> bool {
        *self != Self::default()
    }

    pub(crate) fn without_rate(self) -> Self {
        Self { at_once: self.at_once, ..Self::default() }
    }

    pub(crate) fn most_at_once(&self) -> Option<usize> {
        self.at_once.map(|calls| calls as usize)
    }

    pub(crate) fn pace(&self) -> Option<Pace> {
        let interval = self.per?.0.as_micros().div_ceil(self.calls?.max(1).into()) as i64;
        Some(Pace {
            interval,
            saved: interval.saturating_mul(i64::from(self.burst.unwrap_or(1)) - 1),
        })
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        for (name, value) in
            [("at_once", self.at_once), ("calls", self.calls), ("burst", self.burst)]
        {
            if let Some(value) = value.filter(|value| !(1..=MOST_CALLS).contains(value)) {
                return Err(format!("`{name}` is {value}, which is not from 1 to {MOST_CALLS}"));
            }
        }
        match (self.calls, self.per) {
            (Some(_), Some(Text(per)))
                if !(Duration::from_millis(1)..=LONGEST_PERIOD).contains(&per) =>
            {
                Err(format!("its period is {per:?}, which is not from 1 ms to 31 days"))
            }
            (Some(_), None) | (None, Some(_)) => {
                Err("a rate needs both `calls` and `per`".to_owned())
            }
            (None, None) if self.burst.is_some() => Err("only a rate can have a burst".to_owned()),
            _ => Ok(()),
        }
    }
}

/// A rate, in microseconds. Its whole state is one time, `paid_until`: when the calls so far would have
/// ended, had each taken one interval.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pace {
    pub(crate) interval: i64,
    /// How far a burst may run ahead.
    pub(crate) saved: i64,
}

impl Pace {
    pub(crate) fn next_start(self, paid_until: i64) -> i64 {
        paid_until.saturating_sub(self.saved)
    }

    /// `paid_until` after a call that starts at `start`.
    pub(crate) fn after_call(self, paid_until: i64, start: i64) -> i64 {
        paid_until.max(start).saturating_add(self.interval)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_starts_together_and_the_rest_evenly() {
        let pace = Limit::rate(10, Duration::from_secs(1)).burst(3).pace().unwrap();
        let mut paid_until = 0;
        let starts = [0, 0, 0, 0, 0, 9000, 9000, 9000, 9000].map(|wanted| {
            let start = pace.next_start(paid_until).max(wanted * 1000);
            paid_until = pace.after_call(paid_until, start);
            start / 1000
        });
        assert_eq!(starts, [0, 0, 0, 100, 200, 9000, 9000, 9000, 9100]);
    }

    #[test]
    fn a_limit_that_cannot_be_kept_says_why() {
        let fault = |limit: Limit| limit.check().unwrap_err();
        assert!(fault(Limit::at_once(0)).starts_with("`at_once` is 0"));
        assert!(fault(Limit::rate(5, Duration::ZERO)).starts_with("its period is 0ns"));
        assert_eq!(fault(Limit::at_once(1).burst(2)), "only a rate can have a burst");
    }
}
