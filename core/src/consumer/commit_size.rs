//! How many messages share one commit.
//!
//! Their handlers run one after another. Were that to take `slow_key_after`, all their keys would
//! count as slow and move to the inbox, which costs more than sharing saves.

use std::time::Duration;

const FIRST_SIZE: usize = 16;
/// A commit aims to last this fraction of `slow_key_after`.
const PART_OF_SLOW: u32 = 4;

pub(super) struct CommitSize {
    limit: usize,
    most: usize,
    aim: Duration,
}

impl CommitSize {
    pub(super) fn new(most: usize, slow_key_after: Duration) -> Self {
        Self { limit: FIRST_SIZE.min(most), most, aim: slow_key_after / PART_OF_SLOW }
    }

    pub(super) fn limit(&self) -> usize {
        self.limit
    }

    /// It grows by steps, since duplicates and failures end a commit sooner than work does.
    pub(super) fn note(&mut self, messages: usize, took: Duration) {
        let fitting = (messages as f64 * self.aim.div_duration_f64(took)) as usize;
        self.limit = fitting.min(2 * self.limit).min(self.most).max(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_doubles_up_to_the_batch_and_drops_at_once_to_what_fits() {
        let mut size = CommitSize::new(100, Duration::from_secs(2));
        let limits = [0, 1, 1, 1, 20, 3000, 1].map(|millis_each| {
            size.note(size.limit(), Duration::from_millis(millis_each) * size.limit() as u32);
            size.limit()
        });
        assert_eq!(limits, [32, 64, 100, 100, 25, 1, 2]);
    }
}
