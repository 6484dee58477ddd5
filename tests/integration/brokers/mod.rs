//! One suite for every broker. Each module says only how its broker differs.

use ferrybox_tests::servers::shared;
use ferrybox_tests::{unique, with_option};

/// The shared server, under a prefix that no other test uses.
fn fresh_url(server: &str) -> String {
    with_option(&shared(&format!("{}_URL", server.to_uppercase())), &format!("prefix={}", unique()))
}

macro_rules! suite_for {
    ($($server:ident),*) => {$(
        mod $server {
            ferrybox::testing::conformance_suite!({
                let url = super::fresh_url(stringify!($server));
                ferrybox::testing::conformance::Broker::new(move || ferrybox::transport_from_url(&url).unwrap())
            });
        }
    )*};
}

suite_for!(amqp, kafka, nats, nats_current);
