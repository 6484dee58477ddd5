//! How long the handlers have lately taken for a message.
//!
//! The inbox's own time is left out. It is higher for a message that has been shed, so counting it would
//! make shedding its own cause.

use std::time::Duration;

/// How much of the past each call leaves.
const KEPT: f64 = 0.98;

#[derive(Default)]
pub(super) struct Cost {
    seconds: f64,
    messages: f64,
}

impl Cost {
    pub(super) fn note(&mut self, messages: usize, took: Duration) {
        self.seconds = self.seconds * KEPT + took.as_secs_f64();
        self.messages = self.messages * KEPT + messages as f64;
    }

    /// `None` before the first call has ended.
    pub(super) fn each(&self) -> Option<Duration> {
        Duration::try_from_secs_f64(self.seconds / self.messages).ok()
    }
}
