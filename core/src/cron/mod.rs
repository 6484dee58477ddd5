mod open_days;

use croner::parser::{CronParser, FixedTimeRule, Year};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};

use self::open_days::OpenDays;
use crate::{Calendar, Error, ErrorKind, calendar, limits};

/// From the last field to the first: its unit, what it starts over with, and how many that has.
const CYCLES: [(&str, &str, u32); 6] = [
    ("days", "week", 7),
    ("months", "year", 12),
    ("days", "month", 31),
    ("hours", "day", 24),
    ("minutes", "hour", 60),
    ("seconds", "minute", 60),
];

/// A cron expression in a time zone.
///
/// It has five fields, or six with seconds first. A fixed local time that daylight saving skips
/// runs once, just after the gap, and one that is repeated runs once. A pattern with `*` or `/` in
/// its time runs through both passes of a repeated hour.
///
/// ```
/// # use ferrybox_core::Cron;
/// let cron = Cron::new("30 2 * * *", "America/Chicago")?;
/// let next = cron.next_after("2026-03-08T00:00:00-06:00".parse()?).unwrap();
/// assert_eq!(next.to_string(), "2026-03-08T03:00:00-05:00[America/Chicago]");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Cron {
    expression: String,
    pattern: croner::Cron,
    zone: TimeZone,
    calendar: Option<Calendar>,
}

impl Cron {
    /// Parses `expression` for an IANA `zone`. A date that never comes, such as 30 February, is an
    /// error.
    pub fn new(expression: &str, zone: &str) -> Result<Self, Error> {
        let invalid = |reason: String| {
            let shown = crate::error::printable(expression, 200);
            Error::new(ErrorKind::Invalid, format!("use the cron expression \"{shown}\""), reason)
        };
        limits::check_text(&expression.replace('\t', " "), 1000)
            .map_err(|reason| invalid(format!("it {reason}")))?;
        let fields = expression.split_whitespace().count();
        if !(5..=6).contains(&fields) && !expression.trim_start().starts_with('@') {
            return Err(invalid(format!("it needs 5 fields, or 6 with seconds, and has {fields}")));
        }
        let parser = CronParser::builder()
            .year(Year::Disallowed)
            .sloppy_ranges(true)
            .fixed_time_rule(FixedTimeRule::NoWildcard)
            .build();
        let pattern = parser.parse(expression).map_err(|error| invalid(error.to_string()))?;
        let zone = TimeZone::get(zone).ok().filter(|zone| !zone.is_unknown()).ok_or_else(|| {
            let reason = "it is not an IANA name such as Europe/London";
            Error::new(ErrorKind::Invalid, format!("use the time zone {zone:?}"), reason)
        })?;
        let cron = Self { expression: expression.to_owned(), pattern, zone, calendar: None };
        match cron.next_after(Timestamp::now()) {
            Some(_) => Ok(cron),
            None => Err(invalid("the date that it names never comes".to_owned())),
        }
    }

    /// Keeps its occurrences to a calendar. One that is closed on all of them is an error.
    pub fn with_calendar(mut self, calendar: Calendar) -> Result<Self, Error> {
        calendar.check()?;
        let mut endless = calendar.clone();
        endless.end = None;
        if (OpenDays { cron: &self, calendar: &endless }).next_after(Timestamp::now()).is_none() {
            let reason = format!("it is closed on every day that {:?} names", self.expression);
            return Err(calendar::invalid(reason));
        }
        self.calendar = Some(calendar).filter(|calendar| *calendar != Calendar::new());
        Ok(self)
    }

    /// Keeps it to a schedule's stored calendar, if that has one.
    #[doc(hidden)]
    pub fn with_stored_calendar(self, json: Option<&str>) -> Result<Self, Error> {
        let Some(json) = json else { return Ok(self) };
        let calendar = serde_json::from_str(json);
        self.with_calendar(calendar.map_err(|error| calendar::invalid(error.to_string()))?)
    }

    /// Its calendar, if it has one.
    pub fn calendar(&self) -> Option<&Calendar> {
        self.calendar.as_ref()
    }

    /// The first occurrence later than `instant`.
    pub fn next_after(&self, instant: Timestamp) -> Option<ZonedDateTime> {
        match &self.calendar {
            Some(calendar) => OpenDays { cron: self, calendar }.next_after(instant),
            None => self.matching_after(instant),
        }
    }

    fn matching_after(&self, instant: Timestamp) -> Option<ZonedDateTime> {
        self.pattern.find_next_occurrence(&self.local(instant)?, false).ok()
    }

    /// Every occurrence later than `instant`, in order.
    pub fn upcoming(&self, instant: Timestamp) -> impl Iterator<Item = ZonedDateTime> {
        std::iter::successors(self.next_after(instant), |last| self.next_after(last.timestamp()))
    }

    /// The last occurrence that is not later than `instant`.
    pub fn latest_until(&self, instant: Timestamp) -> Option<ZonedDateTime> {
        match &self.calendar {
            Some(calendar) => OpenDays { cron: self, calendar }.latest_until(instant),
            None => self.pattern.find_previous_occurrence(&self.local(instant)?, true).ok(),
        }
    }

    /// The expression in English, such as "At 09:00, on Tuesday."
    pub fn in_words(&self) -> String {
        self.pattern.describe()
    }

    /// Each way in which the expression may not mean what its writer thinks.
    pub fn warnings(&self) -> Vec<String> {
        let fields: Vec<_> = self.expression.split_whitespace().collect();
        let [.., day, _, weekday] = fields[..] else { return Vec::new() };
        let mut warnings = Vec::new();
        let is_number = |part: &str| part.starts_with(|first: char| first.is_ascii_digit());
        if (day == "?" || weekday.contains(['#', 'L'])) && weekday.split(',').any(is_number) {
            warnings.push(format!(
                "in the weekday {weekday:?}, 1 is Monday, where Quartz has Sunday; write names such \
                 as MON"
            ));
        }
        let is_open = |field: &str| field == "*" || field == "?";
        if !is_open(day) && !is_open(weekday) && !weekday.starts_with('+') {
            warnings.push(format!(
                "it runs on the days {day:?} and also on the weekdays {weekday:?}; for days that are \
                 both, write \"+{weekday}\""
            ));
        }
        for (field, (unit, cycle, length)) in fields.iter().rev().zip(CYCLES) {
            for (range, step) in field.split(',').filter_map(|part| part.split_once('/')) {
                let step: u32 = step.parse().unwrap_or(1).max(1);
                if step > length || (step > 1 && range == "*" && !length.is_multiple_of(step)) {
                    warnings.push(format!(
                        "\"{range}/{step}\" starts over each {cycle}, so it is not every {step} {unit}"
                    ));
                }
            }
        }
        warnings
    }

    /// Logs its warnings.
    #[doc(hidden)]
    pub fn warn(&self, schedule: &str) {
        if self.next_after(Timestamp::now()).is_none() {
            tracing::warn!(schedule, "its calendar has ended, so it does not run again");
        }
        for warning in self.warnings() {
            tracing::warn!(
                schedule,
                expression = self.expression,
                runs = self.in_words(),
                "{warning}"
            );
        }
    }

    fn local(&self, instant: Timestamp) -> Option<ZonedDateTime> {
        let second = instant.as_microsecond().div_euclid(1_000_000);
        Some(ZonedDateTime::new(Timestamp::from_second(second).ok()?, self.zone.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The occurrences in the half-open span between two instants, as local times with offsets.
    fn between(expression: &str, zone: &str, from: &str, until: &str) -> Vec<String> {
        let cron = Cron::new(expression, zone).unwrap();
        cron.upcoming(from.parse().unwrap())
            .take_while(|next| next.timestamp() < until.parse().unwrap())
            .map(|next| next.strftime("%H:%M%:z").to_string())
            .collect()
    }

    #[test]
    fn a_skipped_local_time_runs_once_just_after_the_gap() {
        let day = |expression| {
            between(expression, "America/Chicago", "2026-03-08T06:00Z", "2026-03-09T05:00Z")
        };
        assert_eq!(day("30 2 * * *"), ["03:00-05:00"]);
        assert_eq!(day("30 2,14 * * *"), ["03:00-05:00", "14:30-05:00"]);
    }

    #[test]
    fn a_repeated_local_time_runs_once_and_an_interval_runs_through_both_hours() {
        let night = |expression| {
            between(expression, "Europe/London", "2026-10-24T23:59:59Z", "2026-10-25T02:00Z")
        };
        assert_eq!(night("30 1 * * *"), ["01:30+01:00"]);
        let minutes = night("* * * * *");
        assert_eq!(minutes.len(), 120);
        assert_eq!([&minutes[0], &minutes[60]], ["01:00+01:00", "01:00+00:00"]);
    }

    #[test]
    fn a_sixth_field_is_seconds_and_fractions_of_a_second_are_ignored() {
        let cron = Cron::new("*/15 * * * * *", "UTC").unwrap();
        let instant = "2026-01-01T00:00:14.9Z".parse().unwrap();
        assert_eq!(
            cron.next_after(instant).unwrap().timestamp().to_string(),
            "2026-01-01T00:00:15Z"
        );
        assert_eq!(
            cron.latest_until(instant).unwrap().timestamp().to_string(),
            "2026-01-01T00:00:00Z"
        );
    }

    #[test]
    fn what_reads_otherwise_elsewhere_runs_as_ever_with_a_warning() {
        let cron = |expression| Cron::new(expression, "UTC").unwrap();
        assert_eq!(cron("0 0 9 ? * 2").in_words(), "At 09:00, on Tuesday.");
        assert_eq!(cron("*/90 * * * *").in_words(), "At minute 0 past every hour.");
        for (expression, warning) in [
            ("0 0 9 ? * 2", "where Quartz has Sunday"),
            ("*/90 * * * *", "not every 90 minutes"),
            ("0 */7 * * *", "not every 7 hours"),
            ("0 0 13 * FRI", "and also on the weekdays"),
        ] {
            assert!(cron(expression).warnings()[0].contains(warning), "{expression}");
        }
        for plain in ["0 0 9 ? * MON", "*/15 * * * 1-5", "@daily", "0 9-17/5 13 * +FRI"] {
            assert_eq!(cron(plain).warnings(), [""; 0], "{plain}");
        }
    }

    #[test]
    fn mistakes_are_refused_by_name() {
        let error = |expression, zone| Cron::new(expression, zone).unwrap_err().to_string();
        assert!(
            error("0 0 30 2 *", "UTC").contains("\"0 0 30 2 *\": the date that it names never")
        );
        assert!(error("* * *", "UTC").contains("5 fields"));
        assert!(error("61 * * * *", "UTC").contains("\"61 * * * *\""));
        assert!(error("* * * * *", "Mars/Olympus").contains("\"Mars/Olympus\""));
    }
}
