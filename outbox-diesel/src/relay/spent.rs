//! The numbers of rows that a relay has lately removed. With no horizon a read starts at the outbox's
//! first row, and would step over each of them until the server has cleared it away.

use std::collections::BTreeMap;

use crate::sql::relay::read::Leap;

/// With more runs than this, the numbers are too scattered to be worth keeping.
const MOST_RUNS: usize = 8192;
const SHORTEST_LEAP: i64 = 256;
/// Each costs a look of its own.
const MOST_HOLES: i64 = 256;

/// Runs of consecutive numbers: the last of each, by its first.
#[derive(Clone, Default)]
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

    /// The newest stretch whose rows are nearly all gone or `tracked`, if it is long.
    pub(super) fn leap(&self, tracked: &[i64]) -> Option<Leap> {
        let mut known = self.clone();
        known.add(tracked.to_vec());
        let mut runs = known.0.into_iter().rev();
        let (mut first, last) = runs.next()?;
        let mut holes = Vec::new();
        for (start, end) in runs {
            if holes.len() as i64 + (first - end - 1) > MOST_HOLES {
                break;
            }
            holes.extend(end + 1..first);
            first = start;
        }
        (last - first >= SHORTEST_LEAP + holes.len() as i64).then_some(Leap { first, last, holes })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_leap_passes_a_number_that_was_not_removed() {
        let mut spent = Spent::default();
        let leap = |spent: &Spent, tracked: &[i64]| {
            spent.leap(tracked).map(|leap| (leap.first, leap.last, leap.holes))
        };
        spent.add((1..=2000).rev().filter(|seq| ![500, 1000, 1900].contains(seq)).collect());
        assert_eq!(leap(&spent, &[]), Some((1, 2000, vec![1900, 1000, 500])));
        assert_eq!(leap(&spent, &[2002, 1000]), Some((1, 2002, vec![2001, 1900, 500])));
        assert_eq!(leap(&spent, &[3000]), None);
        spent.add((3000..4000).collect());
        assert_eq!(leap(&spent, &[]), Some((3000, 3999, vec![])));
    }
}
