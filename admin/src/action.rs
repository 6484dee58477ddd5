//! What an operator can do to messages, and how fast.

use std::time::Duration;

use ferrybox_core::{Error, ErrorKind};
use serde::Deserialize;

use crate::filter::State;

/// Messages in one transaction. Each may be a megabyte.
const BATCH: usize = 100;

/// What an operator can do to a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Action {
    /// Gives a dead letter fresh attempts, with just the subscription that failed, or sends an
    /// unrouted message again. It comes after whatever its key has had since.
    ///
    /// It is refused for a retired subscription, or a type that it has dropped. A request whose
    /// caller was told that it failed is replayed only by its id, or [with requests](crate::Filter::with_requests()).
    Replay,
    /// Ends the wait of a waiting, scheduled or held pending message.
    RetryNow,
    /// Deletes a dead, unrouted, waiting or pending message, or cancels a scheduled one. Its
    /// subscription still skips any copy.
    Discard,
    /// Records a dead or waiting message as processed, without running its handler.
    MarkHandled,
}

impl Action {
    fn applies_to(self) -> &'static [State] {
        use State::{Dead, Pending, Scheduled, Unrouted, Waiting};
        match self {
            Self::Replay => &[Dead, Unrouted],
            Self::RetryNow => &[Waiting, Pending, Scheduled],
            Self::Discard => &[Dead, Unrouted, Waiting, Pending, Scheduled],
            Self::MarkHandled => &[Dead, Waiting],
        }
    }

    pub(crate) fn check_state(self, state: State) -> Result<(), Error> {
        if self.applies_to().contains(&state) {
            return Ok(());
        }
        let states: Vec<_> = self.applies_to().iter().map(State::to_string).collect();
        let reason = format!("that is for {} ones", states.join(", "));
        Err(Error::new(ErrorKind::Invalid, format!("{} {state} messages", self.verb()), reason))
    }

    pub(crate) fn verb(self) -> &'static str {
        match self {
            Self::Replay => "replay",
            Self::RetryNow => "retry",
            Self::Discard => "discard",
            Self::MarkHandled => "mark as handled",
        }
    }
}

/// How far and how fast an action goes. By default it takes all, as fast as it can.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Steps {
    limit: Option<u64>,
    rate: Option<f64>,
}

impl Steps {
    /// Takes only the oldest `count`.
    pub fn limit(mut self, count: u64) -> Self {
        self.limit = Some(count);
        self
    }

    /// Takes at most this many a second. It may be a fraction, down to 0.001.
    pub fn rate(mut self, per_second: f64) -> Self {
        self.rate = Some(per_second);
        self
    }

    pub(crate) fn most(&self) -> u64 {
        self.limit.unwrap_or(u64::MAX)
    }

    /// How many to take at once, and the time that each must be given.
    #[doc(hidden)]
    pub fn pace(&self) -> Result<(usize, Duration), Error> {
        match self.rate {
            None => Ok((BATCH, Duration::ZERO)),
            Some(rate) if rate >= 0.001 => {
                Ok((((rate / 4.0) as usize).clamp(1, BATCH), Duration::from_secs_f64(1.0 / rate)))
            }
            Some(rate) => Err(Error::new(
                ErrorKind::Invalid,
                format!("use the rate {rate}"),
                "it is messages a second, and at least 0.001",
            )),
        }
    }
}
