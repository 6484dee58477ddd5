//! Events and requests that a broker or a replay could take for others.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use ferrybox::{Bus, Envelope, EventBus, EventId, HandlerError, Idempotent, Schedule, Service};
use ferrybox_tests::eventually;

use super::transport;
use crate::postgres::store::*;
use crate::{Ask, ms, step};

pub async fn two_schedules_of_one_name_both_run(url: &str) {
    let (first, second) = (World::new().await, World::new().await);
    let nightly = Schedule::new("nightly", "* * * * * *", step("run", 0));
    let _handler =
        start(first.consumer(transport(url)).subscribe("x", Idempotent::new(note))).await;
    let run = |world: &World| start(world.relay(transport(url)).schedule(nightly.clone()));
    let _services = (run(&first).await, run(&second).await);
    let mut sent = 0;
    for world in [&second, &first] {
        eventually("it has run three times", async || world.rows("sent").await >= 3).await;
    }
    for world in [&first, &second] {
        world.admin.freeze_schedules(true).await.unwrap();
        world.drained().await;
        sent += world.rows("sent").await;
    }
    first.effects_reach(sent).await;
    assert_eq!(first.rows("dead").await, 0);
}

pub async fn two_events_with_one_id_both_arrive(url: &str) {
    let world = World::new().await;
    let _service = start(world.service(transport(url)).subscribe("x", Idempotent::new(note))).await;
    let order = |tenant, number| {
        Envelope::new(step("7", number)).with_id(EventId::derive("order", "7")).with_tenant(tenant)
    };
    world.publish([order("acme", 0), order("other", 1)]).await;
    assert!(world.the_dead().await.1.contains("first used by an event of another"));
    assert_eq!(world.effects("x").await["7"], [0]);
}

pub async fn a_failed_request_stays_dead_unless_it_is_asked_for(url: &str) {
    let (broker, calls) = (transport(url), Arc::new(AtomicUsize::new(0)));
    let counted = calls.clone();
    let answer = async move |_: Envelope<Ask>| match counted.fetch_add(1, SeqCst) {
        0 => Err(HandlerError::permanent("not now")),
        _ => Ok(step("answer", 0)),
    };
    let service = start(Service::builder("test", broker.clone()).subscribe("answer", answer)).await;
    assert_eq!(service.bus().request(Ask(0)).await.unwrap_err().reason(), "not now");
    assert_eq!(broker.replay_dead_letters("answer", 10).await.unwrap(), 0);
    assert_eq!(broker.dead_letters("answer", 10).await.unwrap().len(), 1);
    assert_eq!(broker.replay_dead_letters_and_requests("answer", 10).await.unwrap(), 1);
    eventually("it runs again", async || calls.load(SeqCst) == 2).await;
}

pub async fn a_request_from_a_handler_is_answered_during_shutdown(url: &str) {
    crate::service::a_request_is_answered_during_shutdown(transport(url)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_kafka_topic_that_is_made_again_is_read_from_its_start() {
    use rdkafka::admin::{AdminClient, AdminOptions};
    let (world, proxy) = (World::new().await, ferrybox_tests::proxy::Proxy::new().await);
    let port = [("ADVERTISED_PORT", proxy.port().to_string())];
    let kafka = ferrybox_tests::servers::Private::start(&["kafka"], &port);
    let url = format!("{}?shards=1", proxy.front(kafka.get("KAFKA_URL")));
    // The other listener does not go through the proxy, so only the consumer is stopped.
    let [ca, cert, key] =
        ["ca.pem", "client.pem", "client.key"].map(|file| kafka.certificate(file));
    let direct = format!("{}?shards=1&ca={ca}&cert={cert}&key={key}", kafka.get("KAFKA_TLS_URL"));
    let admin: AdminClient<_> = rdkafka::ClientConfig::new()
        .set("bootstrap.servers", kafka.get("KAFKA_TLS_URL").trim_start_matches("kafkas://"))
        .set("security.protocol", "ssl")
        .set("ssl.ca.location", ca)
        .set("ssl.certificate.location", cert)
        .set("ssl.key.location", key)
        .create()
        .unwrap();
    let publish = async |numbers: std::ops::Range<i64>| {
        let bus = Bus::new("test", transport(&direct));
        for number in numbers {
            eventually("it is sent", async || bus.publish(step(number, 0)).await.is_ok()).await;
        }
    };
    let _service =
        start(world.consumer(transport(&url)).subscribe("x", Idempotent::new(note))).await;
    publish(0..20).await;
    world.effects_reach(20).await;

    proxy.set(ferrybox_tests::proxy::Mode::Stall);
    let options = AdminOptions::new().operation_timeout(Some(ms(10_000)));
    admin.delete_topics(&["ferrybox.events"], &options).await.unwrap();
    publish(20..120).await;
    proxy.set(ferrybox_tests::proxy::Mode::Pass);
    eventually("all have arrived", async || world.effects("x").await.len() == 120).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_kafka_offset_that_is_committed_late_skips_nothing_of_a_new_topic() {
    use rdkafka::admin::{AdminClient, AdminOptions};
    use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
    let (world, url) = (World::new().await, super::fresh_url("kafka") + "&shards=1");
    let parsed = ferrybox::transport::BrokerUrl::parse(&url, &["kafka"]).unwrap();
    let mut config = rdkafka::ClientConfig::new();
    config.set("bootstrap.servers", parsed.host_ports(9092).join(","));
    let admin: AdminClient<_> = config.create().unwrap();
    let member: BaseConsumer =
        config.set("group.id", format!("{}.x", parsed.prefix)).create().unwrap();
    let publish = async |numbers: std::ops::Range<i64>| {
        let bus = Bus::new("test", transport(&url));
        for number in numbers {
            eventually("it is sent", async || bus.publish(step(number, 0)).await.is_ok()).await;
        }
    };
    let consume = || start(world.consumer(transport(&url)).subscribe("x", Idempotent::new(note)));
    let service = consume().await;
    publish(0..20).await;
    world.effects_reach(20).await;
    service.shutdown().await.unwrap();

    let (topic, mut offsets) =
        (format!("{}.events", parsed.prefix), rdkafka::TopicPartitionList::new());
    offsets.add_partition(&topic, 0);
    let committed = || member.committed_offsets(offsets.clone(), ms(30_000)).unwrap();
    let old = committed();
    assert_eq!(old.elements()[0].offset(), rdkafka::Offset::Offset(20));
    let options = AdminOptions::new().operation_timeout(Some(ms(10_000)));
    admin.delete_topics(&[&topic], &options).await.unwrap();
    let is_gone = async || committed().elements()[0].offset() == rdkafka::Offset::Invalid;
    eventually("the old offset is gone", is_gone).await;
    publish(20..50).await;
    eventually("it is committed", async || member.commit(&old, CommitMode::Sync).is_ok()).await;
    let _service = consume().await;
    eventually("all have arrived", async || world.effects("x").await.len() == 50).await;
}
