//! How a message in a state is worded.

use ferrybox::admin::{Entry, Wait};

use crate::Failure;
use crate::output::{self, counted, or_blank, relative};

const TITLES: [&str; 11] = [
    "id",
    "state",
    "matched",
    "type",
    "subscription",
    "tenant",
    "key",
    "when",
    "waits",
    "attempts",
    "error",
];

pub(super) fn table<'e>(entries: impl IntoIterator<Item = &'e Entry>) -> Result<(), Failure> {
    table_of_hits(entries.into_iter().map(|entry| (entry, "")))
}

/// With what matched in each.
pub(super) fn table_of_hits<'e>(
    hits: impl Iterator<Item = (&'e Entry, &'e str)>,
) -> Result<(), Failure> {
    let row = |(entry, matched): (&Entry, &str)| {
        [
            entry.id.to_string(),
            entry.state.to_string(),
            matched.to_owned(),
            or_blank(&entry.event_type),
            or_blank(&entry.subscription),
            or_blank(&entry.tenant),
            or_blank(&entry.key),
            relative(entry.at),
            or_blank(&entry.wait.as_ref().map(wait)),
            if entry.attempts > 0 { entry.attempts.to_string() } else { String::new() },
            or_blank(&entry.error),
        ]
    };
    output::table(TITLES, hits.map(row))
}

pub(super) fn wait(wait: &Wait) -> String {
    match wait {
        Wait::Running { subscription, since, place, .. } => {
            format!("running in {subscription} since {}, on {place}", relative(*since))
        }
        Wait::Behind { id, .. } => format!("behind {id}"),
        Wait::Due { at, .. } => format!("due {}", relative(*at)),
        Wait::TenantPaused => "its tenant is paused".to_owned(),
        Wait::Paused => "its subscription is paused".to_owned(),
        Wait::NoInstance => "no instance is running".to_owned(),
        Wait::NoRelay => "no relay is running, or none can reach its broker".to_owned(),
        _ => "in line".to_owned(),
    }
}

/// One line, with nothing cut.
pub(super) fn line(entry: &Entry) -> String {
    let mut line = entry.state.to_string();
    line.extend(entry.subscription.as_ref().map(|name| format!(" for {name}")));
    line += &format!(", {}", output::time(entry.at));
    line.extend(entry.wait.as_ref().map(|why| format!(", {}", wait(why))));
    if entry.attempts > 0 {
        line += &format!(", after {}", counted(entry.attempts.into(), "attempt"));
    }
    line.extend(entry.error.as_ref().map(|error| format!(": {error}")));
    line
}
