//! What is set for later, and what has been cancelled.

use std::panic::Location;

use ferrybox_core::jiff::Timestamp;
use ferrybox_core::{Envelope, Event, Message};

use super::record::Happening;
use super::{TestKit, must};

impl TestKit {
    /// Notes what has been set and cancelled since it last looked, and returns what is set.
    pub(super) async fn look_at_delayed(&self) -> Vec<(Timestamp, Message)> {
        let select = "select due_at, {message} from @delayed order by due_at";
        let present: Vec<(Timestamp, Message)> =
            must(self.database.query(self.database.sql("list what is delayed", select)).await);
        let now = self.now().await;
        let earlier = std::mem::replace(&mut *self.delayed.lock(), present.clone());
        let lacks = |all: &[(Timestamp, Message)], one: &Message| {
            all.iter().all(|(_, other)| other.id() != one.id())
        };
        for (due_at, message) in present.iter().filter(|(_, one)| lacks(&earlier, one)) {
            self.record.note(&Happening::Scheduled(*due_at), std::slice::from_ref(message));
        }
        for (due_at, message) in earlier.iter().filter(|(_, one)| lacks(&present, one)) {
            if *due_at > now && self.record.published(message.id()).is_none() {
                self.record.note(&Happening::Cancelled, std::slice::from_ref(message));
            }
        }
        present
    }

    /// Every event of this type that is set for later, with its due time, the earliest first. That
    /// includes reminders and a saga's timers.
    pub async fn scheduled<E: Event>(&self) -> Vec<(Timestamp, Envelope<E>)> {
        self.run_until_idle().await;
        let all = self.delayed.lock().clone();
        all.into_iter().filter_map(|(due_at, one)| Some((due_at, one.decode().ok()?))).collect()
    }

    /// Asserts that exactly one matching event is set for later, and returns its due time.
    #[track_caller]
    pub fn assert_scheduled<E: Event>(
        &self,
        matches: impl Fn(&Envelope<E>) -> bool,
    ) -> impl Future<Output = Timestamp> {
        // A panic in a future cannot point at its caller, so the text does.
        let expected = format!("be scheduled, at {}", Location::caller());
        async move {
            let mut found = self.scheduled().await;
            found.retain(|(_, event)| matches(event));
            self.exactly_one(found, E::NAME, &expected).0
        }
    }

    /// Asserts that exactly one matching event was set for later while the kit was idle, and has been
    /// cancelled since.
    #[track_caller]
    pub fn assert_cancelled<E: Event>(
        &self,
        matches: impl Fn(&Envelope<E>) -> bool,
    ) -> impl Future<Output = Envelope<E>> {
        let expected = format!("be cancelled, at {}", Location::caller());
        async move {
            self.run_until_idle().await;
            let cancelled = self.events(|happening| matches!(happening, Happening::Cancelled));
            self.exactly_one(cancelled.into_iter().filter(matches).collect(), E::NAME, &expected)
        }
    }
}
