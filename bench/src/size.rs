use std::time::Duration;

use ferrybox::BoxError;

/// How much work a run does.
#[derive(Clone, Copy)]
pub(crate) struct Size {
    /// How often a comparison is made.
    pub(crate) rounds: usize,
    /// The events in one round.
    pub(crate) events: u64,
    /// The rows in a table that counts as large.
    pub(crate) rows: usize,
    /// How long a steady load is watched.
    pub(crate) watch: Duration,
    pub(crate) sustain: Duration,
}

impl Size {
    pub(crate) fn named(name: &str) -> Result<Self, BoxError> {
        let (rounds, events, rows, watch, sustain) = match name {
            "full" => (5, 300_000, 1_000_000, 30, 600),
            "quick" => (3, 100_000, 100_000, 5, 30),
            "tiny" => (1, 1000, 1000, 1, 1),
            _ => return Err(format!("{name} is not full, quick or tiny").into()),
        };
        let (watch, sustain) = (Duration::from_secs(watch), Duration::from_secs(sustain));
        Ok(Self { rounds, events, rows, watch, sustain })
    }
}
