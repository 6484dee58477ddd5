//! Everything that is printed passes through here, so that no stored text can control a terminal.

use std::io::Write;

use ferrybox::internal::{abridged, printable};
use ferrybox::jiff::Timestamp;
use unicode_width::UnicodeWidthStr;

use crate::Failure;

const WIDEST_CELL: usize = 100;

fn write(text: &str) -> Result<(), Failure> {
    let mut out = std::io::stdout().lock();
    writeln!(out, "{text}").and_then(|()| out.flush()).map_err(Failure::io("write the output"))
}

/// Prints text that may have several lines.
pub(crate) fn lines(text: &str) -> Result<(), Failure> {
    write(&text.split('\n').map(|line| printable(line, usize::MAX)).collect::<Vec<_>>().join("\n"))
}

/// Prints one line on standard error.
pub(crate) fn note(text: &str) {
    let _ = writeln!(std::io::stderr(), "{}", printable(text, usize::MAX));
}

pub(crate) fn json(value: &impl serde::Serialize) -> Result<(), Failure> {
    let json = serde_json::to_string(value)
        .map_err(|cause| Failure::Io("write JSON".to_owned(), cause.into()))?;
    write(&ferrybox::internal::escape_controls(json))
}

/// Prints `value` for a script, or `text` for a person.
pub(crate) fn either(
    as_json: bool,
    value: &impl serde::Serialize,
    text: &str,
) -> Result<(), Failure> {
    if as_json { json(value) } else { lines(text) }
}

/// Prints aligned columns, and leaves out those that are empty in every row. A long cell is cut in
/// the middle.
pub(crate) fn table<const N: usize>(
    titles: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<(), Failure> {
    whole_table(titles, rows.into_iter().map(|row| row.map(|cell| abridged(&cell, WIDEST_CELL))))
}

pub(crate) fn whole_table<const N: usize>(
    titles: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<(), Failure> {
    let shown = |cell: String| printable(&cell, usize::MAX);
    let rows: Vec<_> = [titles.map(str::to_uppercase)]
        .into_iter()
        .chain(rows.into_iter().map(|row| row.map(shown)))
        .collect();
    let used = (0..N).filter(|column| rows[1..].iter().any(|row| !row[*column].is_empty()));
    let widths: Vec<_> = used
        .map(|column| (column, rows.iter().map(|row| row[column].width()).max().unwrap_or(0)))
        .collect();
    let line = |row: &[String; N]| {
        let padded = widths.iter().map(|(column, width)| {
            format!("{}{}", row[*column], " ".repeat(width + 2 - row[*column].width()))
        });
        padded.collect::<String>().trim_end().to_owned()
    };
    write(&rows.iter().map(line).collect::<Vec<_>>().join("\n"))
}

pub(crate) fn duration(seconds: u64) -> String {
    match seconds {
        0..60 => format!("{seconds}s"),
        60..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
        3600..86_400 => format!("{}h {}m", seconds / 3600, seconds / 60 % 60),
        _ => format!("{}d {}h", seconds / 86_400, seconds / 3600 % 24),
    }
}

pub(crate) fn relative(instant: Timestamp) -> String {
    match instant.duration_since(Timestamp::now()).as_secs() {
        0 => "now".to_owned(),
        ahead @ 1.. => format!("in {}", duration(ahead.unsigned_abs())),
        behind => format!("{} ago", duration(behind.unsigned_abs())),
    }
}

/// In UTC, and how long ago that is.
pub(crate) fn time(instant: Timestamp) -> String {
    format!("{} ({})", instant.strftime("%Y-%m-%dT%H:%M:%SZ"), relative(instant))
}

pub(crate) fn list(items: &[impl ToString]) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}

pub(crate) fn percent(share: Option<f64>) -> String {
    share.map(|share| format!("{:.0}%", (100.0 * share).ceil())).unwrap_or_default()
}

pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub(crate) fn or_blank(text: &Option<String>) -> String {
    text.clone().unwrap_or_default()
}
