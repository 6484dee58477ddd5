use std::time::Duration;

use serde::Deserialize;

use crate::duration_text;

/// A circuit breaker: when most messages fail, it *opens*, and the others wait with their attempts unspent.
///
/// After a pause, one message runs as a probe, and its success closes the breaker. Each node has its own.
///
/// In settings it is `{ failures = 10, pause = "5s" }`, or a part of that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct Breaker {
    pub(crate) failures: u32,
    #[serde(deserialize_with = "duration_text::deserialize")]
    pub(crate) pause: Duration,
}

/// It opens after 10 failures, and probes after 5 s.
impl Default for Breaker {
    fn default() -> Self {
        Self { failures: 10, pause: Duration::from_secs(5) }
    }
}

impl Breaker {
    /// Opens once this many different messages have failed, and they are most of the latest ones.
    pub fn after(failures: u32) -> Self {
        Self { failures, ..Self::default() }
    }

    /// Sets the wait before the first probe. It doubles with each that fails, up to twelve times this.
    pub fn pause(mut self, pause: Duration) -> Self {
        self.pause = pause;
        self
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        let Self { failures, pause } = *self;
        if !(2..=1000).contains(&failures) {
            return Err(format!("`failures` is {failures}, which is not from 2 to 1000"));
        }
        if !(Duration::from_millis(1)..=Duration::from_secs(3600)).contains(&pause) {
            return Err(format!("`pause` is {pause:?}, which is not from 1 ms to 1 h"));
        }
        Ok(())
    }
}
