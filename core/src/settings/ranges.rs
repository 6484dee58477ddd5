use std::fmt::Debug;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::{DAY, Settings};
use crate::duration_text::LONGEST_WAIT;
use crate::{Error, ErrorKind};

const MILLISECOND: Duration = Duration::from_millis(1);
const HOUR: Duration = Duration::from_secs(3600);

impl Settings {
    /// Checks every value against its range. A service does this when it starts.
    pub fn check(&self) -> Result<(), Error> {
        let Self { handlers, relay, retention, .. } = self;
        let counts = [
            ("handlers.concurrency", handlers.concurrency, 1..=10_000),
            (
                "handlers.scheduled_concurrency",
                handlers.scheduled_concurrency.unwrap_or(1),
                1..=10_000,
            ),
            ("handlers.crash_limit", handlers.crash_limit as usize, 1..=1000),
            ("handlers.prefetch", handlers.prefetch, 1..=65_535),
            ("handlers.batch", handlers.batch, 1..=1000),
            ("relay.batch", relay.batch, 1..=10_000),
            ("relay.window", relay.window, 1..=1_000_000),
            ("relay.window_bytes", relay.window_bytes, 1024..=1 << 30),
            ("retention.batch", retention.batch, 1..=100_000),
        ];
        let kept = || MILLISECOND..=LONGEST_WAIT;
        let durations = [
            ("poll", self.poll, MILLISECOND..=HOUR),
            ("lease", self.lease, 100 * MILLISECOND..=HOUR),
            ("shutdown_deadline", self.shutdown_deadline, Duration::ZERO..=DAY),
            ("handlers.timeout", handlers.timeout, MILLISECOND..=7 * DAY),
            ("handlers.batch_wait", handlers.batch_wait, Duration::ZERO..=HOUR / 60),
            ("handlers.slow_key_after", handlers.slow_key_after, MILLISECOND..=HOUR),
            ("handlers.missing_handler_wait", handlers.missing_handler_wait, MILLISECOND..=7 * DAY),
            ("relay.send_timeout", relay.send_timeout, MILLISECOND..=HOUR),
            ("retention.sent", retention.sent.unwrap_or(DAY), kept()),
            ("retention.sent_delayed", retention.sent_delayed.unwrap_or(DAY), kept()),
            ("retention.sent_recurring", retention.sent_recurring.unwrap_or(DAY), kept()),
            ("retention.processed", retention.processed, kept()),
            ("retention.unrouted", retention.unrouted, kept()),
            ("retention.interval", retention.interval, MILLISECOND..=DAY),
        ];
        let others = [
            ("limit", handlers.limit.check()),
            ("tenant_limit", handlers.tenant_limit.check()),
            ("breaker", handlers.breaker.unwrap_or_default().check()),
            ("tenant_breaker", handlers.tenant_breaker.unwrap_or_default().check()),
        ];
        for (name, checked) in others {
            let attempted = || format!("use the setting `handlers.{name}`");
            checked.map_err(|reason| Error::new(ErrorKind::Setup, attempted(), reason))?;
        }
        counts.into_iter().try_for_each(within)?;
        durations.into_iter().try_for_each(within)
    }
}

fn within<T: PartialOrd + Debug>(
    (name, value, range): (&str, T, RangeInclusive<T>),
) -> Result<(), Error> {
    if range.contains(&value) {
        return Ok(());
    }
    let reason = format!("{value:?} is not from {:?} to {:?}", range.start(), range.end());
    Err(Error::new(ErrorKind::Setup, format!("use the setting `{name}`"), reason))
}
