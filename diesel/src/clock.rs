use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use ferrybox_core::internal::LONGEST_WAIT;

/// Offsets that tests add to the database's clock. Both are zero otherwise.
#[derive(Debug, Default)]
pub struct Clock {
    skew: AtomicI64,
    advance: AtomicI64,
}

impl Clock {
    /// Makes the database's clock differ from this machine's, for leases and due times alike.
    pub fn set_skew(&self, skew: jiff::SignedDuration) {
        self.skew.store(skew.as_micros() as i64, Ordering::SeqCst);
    }

    /// Moves due times forward, and leaves leases as they are.
    pub fn advance(&self, by: Duration) {
        self.advance.fetch_add(micros(by), Ordering::SeqCst);
    }

    /// How far due times have been moved forward.
    pub fn advanced(&self) -> Duration {
        wait_of(self.advance.load(Ordering::SeqCst))
    }

    pub(crate) fn lease_offset(&self) -> i64 {
        self.skew.load(Ordering::SeqCst)
    }

    pub(crate) fn due_offset(&self) -> i64 {
        self.lease_offset() + self.advance.load(Ordering::SeqCst)
    }
}

/// A duration as the database counts it, rounded up.
pub fn micros(duration: Duration) -> i64 {
    duration.min(LONGEST_WAIT).as_nanos().div_ceil(1000) as i64
}

/// The wait until something that is `micros` ahead; zero if it is past.
pub fn wait_of(micros: i64) -> Duration {
    Duration::from_micros(micros.try_into().unwrap_or(0))
}
