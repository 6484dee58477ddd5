//! Each broker on a private server, which may be harmed.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use ferrybox::{Envelope, EventBus, Idempotent, LoopState, RetryPolicy, Service};
use ferrybox_tests::proxy::{Mode, Proxy};
use ferrybox_tests::servers::Private;
use ferrybox_tests::{PATIENCE, eventually, with_option};

use super::setups::kafka_runs::a_run_that_times_out_leaves_no_gap;
use super::{impatient, transport};
use crate::postgres::store::*;
use crate::{Step, ms, step};

/// One server goes through every outage in turn, since starting it is what takes the time.
async fn outages(server: &str, process: &str) -> (Private, Proxy) {
    let (world, proxy) = (World::new().await, Proxy::new().await);
    let private = Private::start(&[server], &[("ADVERTISED_PORT", proxy.port().to_string())]);
    let url = impatient(&proxy.front(private.get(&format!("{}_URL", server.to_uppercase()))));
    let strict = |settings: &mut ferrybox::Settings| {
        (settings.relay.retry, settings.handlers.retry) =
            (RetryPolicy::none(), RetryPolicy::none());
        (settings.relay.send_timeout, settings.shutdown_deadline) = (ms(3000), ms(5000));
    };
    proxy.set(Mode::Cut);
    let service = world
        .service(transport(&url))
        .subscribe("x", Idempotent::new(note))
        .configure(strict)
        .start()
        .unwrap();
    let is_down = |name: &str| {
        service.health().loops().iter().any(|one| {
            one.name() == name && one.state() == LoopState::Down && one.cause().is_some()
        })
    };
    let mut round = 0;
    let mut outlast = async |end: &dyn Fn()| {
        round += 1;
        world.publish(rounds(20, round * 3).skip((round as usize - 1) * 60)).await;
        eventually("health is bad", async || is_down("outbox/relay") && is_down("receive/x")).await;
        assert!(service.health().is_live() && service.health().subscriptions()[0].lag().is_none());
        end();
        let recovering = async {
            world.effects_reach(round * 60).await;
            eventually("health is good", async || service.health().is_ready()).await;
        };
        let recovered = tokio::time::timeout(PATIENCE / 2, recovering).await;
        assert!(recovered.is_ok(), "it did not recover:\n{}", service.health());
        assert_eq!(
            (world.effects("x").await, world.rows("dead").await),
            (in_order(20, round * 3), 0)
        );
    };
    // The service starts before its broker.
    outlast(&|| proxy.set(Mode::Pass)).await;
    private.crash(process);
    outlast(&|| private.up()).await;
    proxy.set(Mode::Stall);
    outlast(&|| proxy.set(Mode::Pass)).await;

    // On this one thread, a blocked worker would stop the deadline too.
    proxy.set(Mode::Stall);
    world.publish([step("late", 0)]).await;
    tokio::time::timeout(PATIENCE, service.shutdown()).await.unwrap().unwrap();
    assert_eq!(world.rows("outbox").await, 1);
    proxy.set(Mode::Pass);
    (private, proxy)
}

#[tokio::test]
async fn rabbitmq_starts_late_is_killed_stalls_and_is_away_at_shutdown() {
    outages("amqp", "amqp").await;
}

#[tokio::test]
async fn kafka_starts_late_is_killed_stalls_and_is_away_at_shutdown() {
    let (private, proxy) = outages("kafka", "kafka.1").await;
    a_run_that_times_out_leaves_no_gap(&proxy.front(private.get("KAFKA_URL")), &proxy).await;
}

#[tokio::test]
async fn nats_starts_late_is_killed_stalls_and_is_away_at_shutdown() {
    outages("nats", "nats.1").await;
}

#[tokio::test]
async fn service_bus_starts_late_is_killed_stalls_and_is_away_at_shutdown() {
    outages("servicebus", "servicebus").await;
}

/// The broker gives up on a consumer after 3 or 5 s, and the handler takes 7. There is no inbox to help.
async fn a_handler_outlasts(url: &str) {
    let (starts, (finished, mut finishes)) =
        (Arc::new(AtomicUsize::new(0)), tokio::sync::mpsc::unbounded_channel());
    let counted = starts.clone();
    let slow = async move |event: Envelope<Step>| {
        counted.fetch_add(1, SeqCst);
        tokio::time::sleep(ms(if event.number == 0 { 7000 } else { 0 })).await;
        Ok(finished.send(event.number)?)
    };
    let service = start(
        Service::builder("x", transport(url))
            .subscribe("x", slow)
            .configure(|settings| settings.handlers.prefetch = 1),
    )
    .await;
    service.bus().publish_all((0..3).map(|number| step("k", number))).await;
    for number in 0..3 {
        let finished = tokio::time::timeout(PATIENCE, finishes.recv()).await.unwrap();
        assert_eq!(finished, Some(number), "{}", &url[..5]);
    }
    assert_eq!(starts.load(SeqCst), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handler_may_outlast_each_brokers_time_out() {
    let rabbitmq = Private::start(&["amqp"], &[("ACK_TIMEOUT_MS", "3000".to_owned())]);
    let kafka = with_option(&impatient(&super::fresh_url("kafka")), "max.poll.interval.ms=3000");
    let [nats, service_bus] = ["nats", "servicebus"].map(|name| impatient(&super::fresh_url(name)));
    futures_util::future::join_all(
        [rabbitmq.get("AMQP_URL"), &kafka, &nats, &service_bus].map(a_handler_outlasts),
    )
    .await;
}
