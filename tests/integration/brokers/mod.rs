//! One suite for every broker.

mod identity;
mod objects;
mod outages;
mod security;
mod setups;
mod traffic;

use ferrybox_tests::servers::shared;
use ferrybox_tests::{unique, with_option};

/// The shared server, under a prefix that no other test uses.
pub fn fresh_url(server: &str) -> String {
    with_option(&shared(&format!("{}_URL", server.to_uppercase())), &format!("prefix={}", unique()))
}

fn transport(url: &str) -> std::sync::Arc<dyn ferrybox::Transport> {
    ferrybox::transport_from_url(url).unwrap()
}

/// A member that has died is noticed sooner than by default, which only saves the tests time.
fn impatient(url: &str) -> String {
    let option = match &url[..4] {
        "kafk" => "session.timeout.ms=3000&heartbeat.interval.ms=500",
        "nats" => "ack_wait=3",
        "sb:/" => "lock=5",
        _ => "heartbeat=3",
    };
    with_option(url, option)
}

macro_rules! suite_for {
    ($($server:ident $($conforms:ident)?),*) => {$(
        mod $server {
            use super::*;

            $(ferrybox::testing::$conforms!({
                let url = impatient(&fresh_url(stringify!($server)));
                ferrybox::testing::conformance::Broker::new(move || transport(&url))
            });)?

            suite_for!(@tests $server, traffic:
                members_join_and_leave_under_load
                other_clients_read_our_events
                we_read_other_clients_events_and_keep_their_garbage
                a_replay_through_the_outbox_is_not_taken_for_a_duplicate
            );
            suite_for!(@tests $server, identity:
                two_schedules_of_one_name_both_run
                two_events_with_one_id_both_arrive
                a_failed_request_stays_dead_unless_it_is_asked_for
                a_request_from_a_handler_is_answered_during_shutdown
            );
            suite_for!(@tests $server, objects:
                deleted_topology_comes_back
                it_can_use_what_exists_and_declare_nothing
                another_destination_and_a_source_that_someone_else_owns
                a_subscription_can_change_its_mind_about_order
            );

            #[tokio::test(flavor = "multi_thread")]
            async fn a_new_type_survives_a_deploy_and_a_rollback() {
                let url = impatient(&fresh_url(stringify!($server)));
                crate::postgres::store::deploys::a_new_type_survives_a_deploy_and_a_rollback(|| transport(&url)).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn the_rules_of_sagas_hold() {
                use crate::postgres::store::sagas::{Rig, rules};
                rules::all_hold(&Rig::on(transport(&fresh_url(stringify!($server)))).await).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn several_commands_keep_one_order() {
                let url = fresh_url(stringify!($server));
                crate::postgres::store::answers::several_commands_keep_one_order(|| transport(&url)).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn a_quiet_tenant_gets_past_a_flood() {
                let transport = transport(&fresh_url(stringify!($server)));
                crate::postgres::store::tenants::fairness::a_quiet_tenant_gets_past_a_flood(transport).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn the_test_kit_runs_over_it() {
                let transport = transport(&fresh_url(stringify!($server)));
                crate::kit::a_chain_is_done_when_the_kit_is_idle(ferrybox::testing::TestKit::new().await.over(transport)).await;
            }

            #[tokio::test]
            async fn one_trace_id_is_seen_on_both_sides() {
                traffic::one_trace_id_is_seen_on_both_sides(&fresh_url(stringify!($server))).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn the_shop_survives_sigkill() {
                crate::programs::the_shop_survives_sigkill(&impatient(&fresh_url(stringify!($server)))).await;
            }
        }
    )*};
    (@tests $server:ident, $module:ident: $($scenario:ident)*) => {$(
        #[tokio::test(flavor = "multi_thread")]
        async fn $scenario() {
            $module::$scenario(&impatient(&fresh_url(stringify!($server)))).await;
        }
    )*};
}

// Service Bus has its conformance suite in its own crate, so that users can run it on their namespace.
suite_for!(
    amqp conformance_suite,
    kafka conformance_suite,
    nats conformance_suite,
    nats_current conformance_suite,
    servicebus
);
