use std::time::Duration;

use ferrybox::BoxError;

/// How much work a run does.
#[derive(Clone, Copy)]
pub(crate) struct Size {
    /// How often each contestant drains a backlog.
    pub(crate) rounds: usize,
    /// How often a short comparison is made.
    pub(crate) turns: u64,
    /// The events in one round.
    pub(crate) events: u64,
    /// The rows in a table that counts as large.
    pub(crate) rows: usize,
    /// How long a steady load is watched.
    pub(crate) watch: Duration,
    pub(crate) sustain: Duration,
    /// A short round would not show Debezium at its best.
    pub(crate) has_debezium: bool,
}

impl Size {
    pub(crate) fn named(name: &str) -> Result<Self, BoxError> {
        let (rounds, turns, events, rows, watch, sustain) = match name {
            "full" => (3, 11, 300_000, 1_000_000, 30, 600),
            "quick" => (1, 5, 60_000, 100_000, 3, 30),
            "tiny" => (1, 1, 1000, 1000, 1, 1),
            _ => return Err(format!("{name} is not full, quick or tiny").into()),
        };
        let (watch, sustain) = (Duration::from_secs(watch), Duration::from_secs(sustain));
        Ok(Self { rounds, turns, events, rows, watch, sustain, has_debezium: name != "quick" })
    }
}
