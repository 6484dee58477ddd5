//! The numbers of rows that a relay has lately removed. With no horizon a read starts at the outbox's
//! first row, and would step over each of them until the server has cleared it away.

use std::collections::BTreeMap;

/// With more runs than this, the numbers are too scattered to be worth keeping.
const MOST_RUNS: usize = 8192;
const SHORTEST_LEAP: i64 = 256;
const MOST_LEAPS: usize = 32;

/// Runs of consecutive numbers: the last of each, by its first.
#[derive(Default)]
pub(super) struct Spent(BTreeMap<i64, i64>);

impl Spent {
    pub(super) fn add(&mut self, mut seqs: Vec<i64>) {
        seqs.sort_unstable();
        for run in seqs.chunk_by(|seq, next| seq + 1 == *next) {
            let (Some(&first), Some(&last)) = (run.first(), run.last()) else { continue };
            let last = self.0.remove(&(last + 1)).unwrap_or(last);
            match self.0.range_mut(..first).next_back() {
                Some((_, end)) if *end + 1 == first => *end = last,
                _ => drop(self.0.insert(first, last)),
            }
        }
        if self.0.len() > MOST_RUNS {
            self.forget();
        }
    }

    pub(super) fn forget(&mut self) {
        self.0.clear();
    }

    /// The long runs, each as its first and last number.
    pub(super) fn leaps(&self) -> Vec<(i64, i64)> {
        let runs = self.0.iter().map(|(first, last)| (*first, *last));
        runs.filter(|(first, last)| last - first >= SHORTEST_LEAP).take(MOST_LEAPS).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_leap_passes_a_number_that_was_not_removed() {
        let mut spent = Spent::default();
        spent.add((1..=2000).rev().filter(|seq| ![500, 1000, 1900].contains(seq)).collect());
        assert_eq!(spent.leaps(), [(1, 499), (501, 999), (1001, 1899)]);
        spent.add(vec![1000, 1900, 2002]);
        assert_eq!(spent.leaps(), [(1, 499), (501, 2000)]);
    }
}
