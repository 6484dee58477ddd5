use std::time::Duration;

use jiff::Timestamp;

/// When a delayed message is due: after a [`Duration`], or at a [`Timestamp`]. Both are measured
/// on the database's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Due {
    /// This long from now.
    After(Duration),
    /// At this instant, or at once if it is past.
    At(Timestamp),
}

impl From<Duration> for Due {
    fn from(delay: Duration) -> Self {
        Self::After(delay)
    }
}

impl From<Timestamp> for Due {
    fn from(instant: Timestamp) -> Self {
        Self::At(instant)
    }
}

impl Due {
    /// Its instant or its delay.
    #[doc(hidden)]
    pub fn parts(self) -> (Option<Timestamp>, Option<Duration>) {
        match self {
            Self::After(delay) => (None, Some(delay)),
            Self::At(instant) => (Some(instant), None),
        }
    }
}
