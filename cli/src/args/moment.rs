//! Times as people type them.

use ferrybox::jiff::civil::DateTime;
use ferrybox::jiff::{Span, Timestamp, ZonedDateTime};

const FORMS: &str = "write it as 90m, '2 hours ago', 1d, yesterday, 2026-01-31, '2026-01-31 09:00', \
    2026-01-31T09:00:00Z or 'in 2h'";

/// A length of time means the past, unless it starts with `in`. A date is in this machine's zone.
pub(super) fn moment(text: &str) -> Result<Timestamp, &'static str> {
    as_of(&ZonedDateTime::now(), text).ok_or(FORMS)
}

fn as_of(now: &ZonedDateTime, text: &str) -> Option<Timestamp> {
    let text = text.trim();
    if let Ok(exact) = text.parse() {
        return Some(exact);
    }
    let words = text.to_lowercase();
    let length = |text: &str| text.parse::<Span>().ok().map(Span::abs);
    let moment = match words.as_str() {
        "now" => Ok(now.clone()),
        "today" => now.start_of_day(),
        "yesterday" => now.yesterday().ok()?.start_of_day(),
        _ => match (words.strip_prefix("in "), words.strip_suffix(" utc")) {
            (Some(ahead), _) if !ahead.ends_with("ago") => now.checked_add(length(ahead)?),
            (_, Some(in_utc)) => return format!("{in_utc}Z").parse().ok(),
            _ => match text.parse::<DateTime>() {
                Ok(local) if text.contains('-') => local.to_zoned_datetime(now.time_zone().clone()),
                _ => now.checked_sub(length(&words)?),
            },
        },
    };
    Some(moment.ok()?.timestamp())
}
