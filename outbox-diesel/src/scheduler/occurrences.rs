//! Which occurrences of a schedule to run. No I/O happens here.

use std::collections::VecDeque;

use ferrybox_core::Cron;
use jiff::{SignedDuration, Timestamp};

/// A schedule that is later than this has been through down time.
const GRACE: SignedDuration = SignedDuration::from_secs(10);
/// After down time, an occurrence this recent was not missed.
const JUST_NOW: SignedDuration = SignedDuration::from_secs(1);
/// Missed occurrences are counted one by one, up to this many.
const MOST_COUNTED: usize = 100_000;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Occurrences {
    pub(super) run: Vec<Timestamp>,
    pub(super) missed: usize,
    pub(super) next: Option<Timestamp>,
}

/// The occurrences from `first` until `now`. After down time only the latest `catch_up` are run.
pub(super) fn due(
    cron: &Cron,
    first: Option<Timestamp>,
    now: Timestamp,
    catch_up: usize,
) -> Occurrences {
    let was_down = first.is_some_and(|first| now.duration_since(first) > GRACE);
    let keep = if was_down { catch_up.max(1) } else { usize::MAX };
    let (mut run, mut seen, mut next) = (VecDeque::new(), 0, first);
    while let Some(instant) = next.filter(|instant| *instant <= now) {
        if run.len() == keep {
            run.pop_front();
        }
        run.push_back(instant);
        seen += 1;
        next = cron.next_after(instant).map(|next| next.timestamp());
        if seen == MOST_COUNTED {
            next = next.max(nth_latest(cron, now, keep));
        }
    }
    if was_down && catch_up == 0 {
        run.retain(|instant| now.duration_since(*instant) < JUST_NOW);
    }
    Occurrences { missed: seen - run.len(), run: run.into(), next }
}

fn nth_latest(cron: &Cron, now: Timestamp, n: usize) -> Option<Timestamp> {
    let latest = |until| Some(cron.latest_until(until)?.timestamp());
    let before = |instant: &Timestamp| latest(instant.checked_sub(JUST_NOW).ok()?);
    std::iter::successors(latest(now), before).take(n).last()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(1_800_000_000 + second).unwrap()
    }

    fn plan(expression: &str, now: i64, catch_up: usize) -> (Vec<i64>, usize, i64) {
        let Occurrences { run, missed, next } =
            due(&Cron::new(expression, "UTC").unwrap(), Some(at(0)), at(now), catch_up);
        let second = |instant: Timestamp| instant.as_second() - at(0).as_second();
        (run.into_iter().map(second).collect(), missed, second(next.unwrap()))
    }

    #[test]
    fn a_short_delay_is_not_down_time() {
        assert_eq!(plan("* * * * * *", 3, 0), (vec![0, 1, 2, 3], 0, 4));
    }

    #[test]
    fn down_time_follows_the_policy() {
        assert_eq!(plan("* * * * *", 310, 0), (vec![], 6, 360));
        assert_eq!(plan("* * * * *", 300, 0), (vec![300], 5, 360));
        assert_eq!(plan("* * * * *", 310, 1), (vec![300], 5, 360));
        assert_eq!(plan("* * * * *", 310, 3), (vec![180, 240, 300], 3, 360));
    }

    #[test]
    fn a_year_of_down_time_is_not_walked_through() {
        let year = 365 * 86_400;
        assert_eq!(plan("* * * * * *", year, 2), (vec![year - 1, year], MOST_COUNTED, year + 1));
    }
}
