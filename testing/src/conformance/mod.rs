//! What every transport must do. A difference between brokers is a declared
//! [capability](ferrybox_core::transport::Capabilities), not another test.
//!
//! In your transport's tests, call [`conformance_suite!`](crate::conformance_suite) with an
//! expression that makes a [`Broker`].

#[doc(hidden)]
pub mod delivering;
#[doc(hidden)]
pub mod serving;
mod tap;

use std::sync::Arc;
use std::time::{Duration, Instant};

use ferrybox_core::transport::Capabilities;
use ferrybox_core::{Bus, Message, Transport, limits};

/// How long anything may take before a scenario fails.
const PATIENCE: Duration = Duration::from_secs(90);

/// A part of a broker that no other test uses.
pub struct Broker {
    connect: Box<dyn Fn() -> Arc<dyn Transport> + Send + Sync>,
    largest_message: usize,
}

impl Broker {
    /// `connect` makes a transport as another process would. Each must reach the same names.
    pub fn new<T: Transport>(connect: impl Fn() -> T + Send + Sync + 'static) -> Self {
        Self {
            connect: Box::new(move || Arc::new(connect())),
            largest_message: limits::MAX_MESSAGE_BYTES,
        }
    }

    /// For a broker that takes less than 950,000 bytes in a message, with its headers.
    #[must_use]
    pub fn largest_message(mut self, bytes: usize) -> Self {
        self.largest_message = bytes.min(limits::MAX_MESSAGE_BYTES);
        self
    }

    fn connect(&self) -> Arc<dyn Transport> {
        (self.connect)()
    }

    fn capabilities(&self) -> Capabilities {
        self.connect().capabilities()
    }

    fn bus(&self) -> Bus {
        Bus::new("conformance", self.connect()).timeout(PATIENCE)
    }

    #[doc(hidden)]
    pub fn run(self, scenario: impl AsyncFnOnce(&Broker)) {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
        runtime.expect("a runtime").block_on(scenario(&self));
    }
}

ferrybox_core::opaque_debug!(Broker);

async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !holds().await {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

fn numbered(event_type: &str, key: &str, number: usize) -> Message {
    Message::raw(event_type, number.to_string()).with_key(key)
}

fn number_of(message: &Message) -> usize {
    String::from_utf8_lossy(message.payload()).parse().expect("a numbered message")
}

/// Defines one `#[test]` for each scenario. The expression is evaluated anew for each.
#[macro_export]
macro_rules! conformance_suite {
    ($broker:expr) => {
        $crate::conformance_suite!(@tests $broker; delivering:
            every_attribute_and_byte_arrives_unchanged
            an_unmatched_message_is_unrouted_or_kept_for_later
            a_subscription_keeps_messages_while_it_has_no_consumer
            after_a_crash_unsettled_messages_come_again_in_order
            settled_messages_leave_no_lag_and_do_not_come_again
            prefetch_is_bounded_and_the_rest_shows_as_lag
            a_temporary_subscription_gets_only_what_comes_while_it_lasts
            an_oversized_message_is_refused_alone
        );
        $crate::conformance_suite!(@tests $broker; serving:
            patterns_mean_the_same_everywhere
            instances_share_the_work_in_order_per_key
            unordered_instances_share_one_key
            a_changed_pattern_leaves_nothing_stale
            a_dead_letter_is_replayed_to_its_subscription_alone
            a_command_waits_for_its_one_receiver
            requests_from_several_instances_get_their_own_replies
        );
    };
    (@tests $broker:expr; $module:ident: $($scenario:ident)*) => {$(
        #[test]
        fn $scenario() {
            $crate::conformance::Broker::run($broker, $crate::conformance::$module::$scenario);
        }
    )*};
}
