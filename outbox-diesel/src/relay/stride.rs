//! How many sequence numbers one read may cover.
//!
//! Under an old snapshot, a read steps over every removed row. A bound on rows found does not bound
//! that, so a read that is far behind the horizon goes by strides.

use std::time::Duration;

const FIRST: i64 = 32_768;
const SHORTEST: i64 = 1024;
const SLACK: Duration = Duration::from_millis(5);
const SLOW: Duration = Duration::from_millis(100);

pub(super) struct Stride {
    length: i64,
    quickest: Duration,
}

impl Default for Stride {
    fn default() -> Self {
        Self { length: FIRST, quickest: Duration::from_secs(1) }
    }
}

impl Stride {
    pub(super) fn end_from(&self, mark: i64) -> i64 {
        mark.saturating_add(self.length)
    }

    /// Notes how long a whole stride took. Numbers whose rows are vacuumed cost nothing, so one that
    /// takes little more than the quickest, which is a round trip, can grow.
    pub(super) fn covered_in(&mut self, took: Duration) {
        self.quickest = self.quickest.min(took);
        if took < 2 * self.quickest + SLACK {
            self.length = self.length.saturating_mul(2);
        } else if took > 2 * self.quickest + SLOW {
            self.length = (self.length / 2).max(SHORTEST);
        }
    }

    pub(super) fn timed_out(&mut self) {
        self.length = (self.length / 8).max(SHORTEST);
    }
}
