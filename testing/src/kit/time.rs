//! Running until idle, and moving the clock.

use std::time::{Duration, Instant};

use ferrybox_core::jiff::Timestamp;
use ferrybox_core::{BoxError, Message, attribute};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::wait_of;

use super::{TestKit, must};

const PATIENCE: Duration = Duration::from_secs(60);

/// How long until any stored work is due. One statement sees one moment, and work only ever moves
/// between these tables within a transaction.
const NEXT_WORK: &str = "select min(due_at) - {now} from (
    select coalesce((select due_at from @holds h where active and (h.seq = o.seq or h.key = o.key) limit 1), 0) as due_at
        from @outbox o
    union all select due_at from @delayed
    union all select due_at from @queues where subscription not in (select name from @subscriptions where paused)
        and not exists (select 1 from @paused_tenants p where p.tenant = first_tenant and p.subscription in ('', @queues.subscription))
    union all select next_at from @schedules where not exists (select 1 from @flags where name = 'frozen')
    union all select 0 from @schedules where triggers > 0
) work";

/// A hook that dates a message by the moved clock, if its expiry counts from its time.
pub(super) fn on_clock_of(
    database: &Database,
) -> impl Fn(Message) -> Result<Message, BoxError> + use<> {
    let database = database.clone();
    move |mut message| {
        if message.attribute(attribute::LIFETIME).is_some() {
            message.metadata_mut().time =
                message.time().checked_add(database.clock().advanced())?;
        }
        Ok(message)
    }
}

impl TestKit {
    /// Waits until nothing is left that could run now. Retries and delayed messages that are not
    /// due yet stay as they are.
    pub async fn run_until_idle(&self) {
        self.idle_for().await;
    }

    /// Moves the clock forward, and stops to run everything that falls due on the way: delayed
    /// messages, retries and each occurrence of a schedule.
    pub async fn advance(&self, by: Duration) {
        let mut left = by;
        loop {
            // A message is due only once its time has passed, on a clock that may count milliseconds.
            let step = self
                .idle_for()
                .await
                .map_or(left, |wait| (wait + Duration::from_millis(1)).min(left));
            if left.is_zero() {
                return;
            }
            self.database.clock().advance(step);
            left -= step;
        }
    }

    /// The time on the kit's clock.
    pub async fn now(&self) -> Timestamp {
        must(self.database.query(self.database.sql("read the clock", "select {now}")).await)
            .pop()
            .unwrap_or_default()
    }

    /// Runs until idle, and says how long until there is more to do.
    async fn idle_for(&self) -> Option<Duration> {
        let service = must(self.service.0.as_ref().ok_or("call `TestKit::start` first"));
        let started = Instant::now();
        loop {
            // A message goes from the outbox to the broker, to a subscription, and perhaps back to a table.
            let is_settled = || {
                let subscriptions = service.wiring().subscriptions.iter();
                self.transport.is_idle()
                    && subscriptions.map(|one| one.signals.unsettled()).sum::<usize>() == 0
            };
            let (noted, was_settled) = (self.record.len(), is_settled());
            let next = self
                .database
                .query::<Option<i64>>(self.database.sql("look for work", NEXT_WORK))
                .await;
            let next = must(next).pop().flatten();
            if was_settled
                && is_settled()
                && self.record.len() == noted
                && next.is_none_or(|ahead| ahead > 0)
            {
                self.look_at_delayed().await;
                return next.map(wait_of);
            }
            let health = service.health();
            assert!(
                health.is_live() && started.elapsed() < PATIENCE,
                "the service did not become idle\n{health}{}",
                self.record
            );
            self.database.nudge();
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }
}
