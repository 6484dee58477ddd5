//! When a schedule may run.

use std::collections::BTreeSet;
use std::fmt;

use jiff::Timestamp;
use jiff::civil::{Date, Weekday};
use serde::{Deserialize, Serialize};

use crate::{Error, ErrorKind};

const MOST_DATES: usize = 1000;
const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// When a schedule starts and ends, and the days on which it is closed. Days are those of the
/// schedule's own time zone.
///
/// ```
/// # use ferrybox_core::{Calendar, Cron};
/// # use ferrybox_core::jiff::civil::{Weekday, date};
/// let banking = Calendar::new()
///     .closed_on_weekdays([Weekday::Saturday, Weekday::Sunday])
///     .closed_on_dates([date(2028, 1, 3)])
///     .move_to_next_open_day();
/// let payday = Cron::new("0 9 1 * *", "UTC")?.with_calendar(banking)?;
/// let next = payday.next_after("2027-12-15T00:00:00Z".parse()?).unwrap();
/// assert_eq!(next.timestamp().to_string(), "2028-01-04T09:00:00Z");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[must_use]
pub struct Calendar {
    pub(crate) start: Option<Timestamp>,
    pub(crate) end: Option<Timestamp>,
    /// Monday is 1.
    weekdays: BTreeSet<i8>,
    dates: BTreeSet<Date>,
    pub(crate) moves: bool,
}

impl Calendar {
    /// One that is always open.
    pub fn new() -> Self {
        Self::default()
    }

    /// Nothing runs before this instant.
    pub fn starting(mut self, start: Timestamp) -> Self {
        self.start = Some(start);
        self
    }

    /// Nothing runs after this instant.
    pub fn ending(mut self, end: Timestamp) -> Self {
        self.end = Some(end);
        self
    }

    /// Leaves out these days of every week.
    pub fn closed_on_weekdays(mut self, weekdays: impl IntoIterator<Item = Weekday>) -> Self {
        self.weekdays.extend(weekdays.into_iter().map(Weekday::to_monday_one_offset));
        self
    }

    /// Leaves out these dates; 1,000 at most.
    pub fn closed_on_dates(mut self, dates: impl IntoIterator<Item = Date>) -> Self {
        self.dates.extend(dates);
        self
    }

    /// Runs a closed day's occurrences on the next open day, at the same local time, in place of
    /// skipping them. Those that then fall on one instant run once.
    pub fn move_to_next_open_day(mut self) -> Self {
        self.moves = true;
        self
    }

    /// As an operator gives it, with `closed` as a list such as `sat,sun,2027-12-25`.
    #[doc(hidden)]
    pub fn from_parts(
        start: Option<Timestamp>,
        end: Option<Timestamp>,
        closed: &str,
        moves: bool,
    ) -> Result<Self, Error> {
        Self { start, end, moves, ..Self::new() }.closed_on_listed(closed)
    }

    pub(crate) fn closed_on_listed(mut self, list: &str) -> Result<Self, Error> {
        for day in list.split([',', ' ', '\n', '\r', '\t']).filter(|day| !day.is_empty()) {
            let name = day.to_ascii_lowercase();
            let weekday =
                WEEKDAYS.iter().position(|full| name.len() > 2 && full.starts_with(&name));
            match (weekday, day.parse()) {
                (Some(index), _) => self.weekdays.insert(index as i8 + 1),
                (None, Ok(date)) => self.dates.insert(date),
                (None, Err(_)) => {
                    let reason =
                        format!("{day:?} is no weekday such as sat, or date such as 2027-12-25");
                    return Err(invalid(reason));
                }
            };
        }
        Ok(self)
    }

    /// As it is stored.
    #[doc(hidden)]
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }

    pub(crate) fn is_open(&self, date: Date) -> bool {
        !self.weekdays.contains(&date.weekday().to_monday_one_offset())
            && !self.dates.contains(&date)
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.dates.len() > MOST_DATES {
            return Err(invalid(format!(
                "it has {} dates; the limit is {MOST_DATES}",
                self.dates.len()
            )));
        }
        if self.weekdays.len() >= WEEKDAYS.len() {
            return Err(invalid("it is closed on every weekday".to_owned()));
        }
        match self.start.zip(self.end) {
            Some((start, end)) if end < start => {
                Err(invalid(format!("it ends at {end}, before its start at {start}")))
            }
            _ => Ok(()),
        }
    }
}

pub(crate) fn invalid(reason: String) -> Error {
    Error::new(ErrorKind::Invalid, "use the calendar", reason)
}

/// In English, such as "until 2027-01-01T00:00:00Z; skips saturday, sunday".
impl fmt::Display for Calendar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let named = WEEKDAYS.iter().zip(1..).filter(|(_, number)| self.weekdays.contains(number));
        let mut closed: Vec<_> = named.map(|(name, _)| name.to_string()).collect();
        match self.dates.len() {
            0..=3 => closed.extend(self.dates.iter().map(Date::to_string)),
            count => closed.push(format!("{count} dates")),
        }
        let closed = (!closed.is_empty()).then(|| match self.moves {
            true => format!("moves from {} to the next open day", closed.join(", ")),
            false => format!("skips {}", closed.join(", ")),
        });
        let start = self.start.map(|start| format!("from {start}"));
        let end = self.end.map(|end| format!("until {end}"));
        f.write_str(&[start, end, closed].into_iter().flatten().collect::<Vec<_>>().join("; "))
    }
}
