//! An expression's occurrences under a calendar.

use jiff::civil::{Date, Time};
use jiff::{SignedDuration, Timestamp, ZonedDateTime};

use super::Cron;
use crate::Calendar;

const SECOND: SignedDuration = SignedDuration::from_secs(1);
/// How many closed days with an occurrence are passed in search of an open one.
const MOST_PASSED: usize = 5000;
/// Some 270 years.
const LONGEST_LOOK_BACK: i64 = 1 << 33;

pub(super) struct OpenDays<'a> {
    pub(super) cron: &'a Cron,
    pub(super) calendar: &'a Calendar,
}

impl OpenDays<'_> {
    pub(super) fn next_after(&self, instant: Timestamp) -> Option<ZonedDateTime> {
        let before_start = self
            .calendar
            .start
            .and_then(|start| start.checked_sub(SignedDuration::from_micros(1)).ok());
        let after = before_start.map_or(instant, |before| before.max(instant));
        let next = self.first_on_an_open_day(after)?;
        self.calendar.end.is_none_or(|end| next.timestamp() <= end).then_some(next)
    }

    /// Looks ever further back for an occurrence, and then closes in on the last by halving.
    pub(super) fn latest_until(&self, instant: Timestamp) -> Option<ZonedDateTime> {
        let next_within = |back: i64| {
            let from = instant.checked_sub(SignedDuration::from_secs(back)).ok()?;
            self.next_after(from).filter(|next| next.timestamp() <= instant)
        };
        let doubling = std::iter::successors(Some(1), |back| Some(back * 2));
        let mut far = doubling
            .take_while(|back| *back <= LONGEST_LOOK_BACK)
            .find(|back| next_within(*back).is_some())?;
        let mut near = far / 2;
        while far - near > 1 {
            let middle = near.midpoint(far);
            if next_within(middle).is_some() { far = middle } else { near = middle }
        }
        next_within(far)
    }

    fn first_on_an_open_day(&self, after: Timestamp) -> Option<ZonedDateTime> {
        let mut day = self.cron.local(after)?.date();
        for _ in 0..MOST_PASSED {
            while !self.calendar.is_open(day) {
                day = day.tomorrow().ok()?;
            }
            let own = self.cron.matching_after(after.max(self.eve_of(day)?));
            let own = own.filter(|own| own.date() == day);
            let first = own.into_iter().chain(self.moved_to(day, after)).min();
            if first.is_some() {
                return first;
            }
            day = self.cron.matching_after(self.eve_of(day.tomorrow().ok()?)?)?.date();
        }
        None
    }

    /// Of each closed day just before `day`, the first occurrence that is later than `after` once moved.
    fn moved_to(&self, day: Date, after: Timestamp) -> impl Iterator<Item = ZonedDateTime> {
        let passed = self.cron.local(after).filter(|now| now.date() == day).map(|now| now.time());
        let earlier = std::iter::successors(day.yesterday().ok(), |day| day.yesterday().ok());
        let closed = earlier.take_while(|day| self.calendar.moves && !self.calendar.is_open(*day));
        closed.filter_map(move |closed| {
            let from = match passed {
                Some(time) => self.at(closed, time)?.timestamp(),
                None => self.eve_of(closed)?,
            };
            let occurrence = self.cron.matching_after(from).filter(|one| one.date() == closed)?;
            self.at(day, occurrence.time()).filter(|moved| moved.timestamp() > after)
        })
    }

    fn at(&self, day: Date, time: Time) -> Option<ZonedDateTime> {
        day.to_datetime(time).to_zoned_datetime(self.cron.zone.clone()).ok()
    }

    /// The last second before `day`.
    fn eve_of(&self, day: Date) -> Option<Timestamp> {
        self.at(day, Time::MIN)?.timestamp().checked_sub(SECOND).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 24 December 2027 is a Friday.
    fn closed() -> Calendar {
        Calendar::new().closed_on_listed("Sat,sunday, 2027-12-27").unwrap()
    }

    fn runs(expression: &str, calendar: Calendar, count: usize) -> Vec<String> {
        let cron =
            Cron::new(expression, "Pacific/Auckland").unwrap().with_calendar(calendar).unwrap();
        let all: Vec<_> =
            cron.upcoming("2027-12-24T00:00+13:00".parse().unwrap()).take(count).collect();
        for pair in all.windows(2) {
            assert_eq!(cron.latest_until(pair[1].timestamp()).as_ref(), Some(&pair[1]));
            assert_eq!(cron.latest_until(pair[1].timestamp() - SECOND).as_ref(), Some(&pair[0]));
        }
        all.iter().map(|run| run.strftime("%m-%d %H").to_string()).collect()
    }

    #[test]
    fn a_closed_day_is_skipped_or_moved_and_moved_runs_that_meet_are_one() {
        let moving = closed().move_to_next_open_day();
        assert_eq!(runs("0 9 * * *", closed(), 3), ["12-24 09", "12-28 09", "12-29 09"]);
        assert_eq!(runs("0 9 * * *", moving.clone(), 3), ["12-24 09", "12-28 09", "12-29 09"]);
        assert_eq!(runs("0 0,17 25 * *", closed(), 2), ["01-25 00", "01-25 17"]);
        assert_eq!(runs("0 0,17 25 * *", moving, 3), ["12-28 00", "12-28 17", "01-25 00"]);
    }

    #[test]
    fn the_start_and_the_end_are_both_inside() {
        let (start, end) = ("2028-03-01T09:00+13:00", "2028-03-02T09:00+13:00");
        let span = Calendar::new().starting(start.parse().unwrap()).ending(end.parse().unwrap());
        assert_eq!(runs("0 9 * * *", span, 5), ["03-01 09", "03-02 09"]);
    }

    #[test]
    fn one_that_could_never_run_is_refused() {
        let error = |calendar| {
            Cron::new("0 9 * * SAT", "UTC")
                .unwrap()
                .with_calendar(calendar)
                .unwrap_err()
                .to_string()
        };
        assert!(error(closed()).contains("closed on every day that"));
        assert!(
            error(Calendar::new().starting(Timestamp::MAX).ending(Timestamp::MIN))
                .contains("before")
        );
        assert!(
            error(closed().closed_on_listed("mon tue wed thu fri").unwrap())
                .contains("every weekday")
        );
    }
}
