use std::time::Duration;

/// How much is stored in one state.
#[derive(Clone, Copy, Debug)]
pub struct Backlog {
    /// `pending`, `waiting`, `unrouted` or `dead`.
    pub state: &'static str,
    /// How many messages.
    pub count: u64,
    /// The age of the oldest.
    pub oldest: Duration,
}
