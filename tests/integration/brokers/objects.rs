//! Queues, topics and streams that are made or deleted behind ferrybox's back.

use ferrybox::admin::{Action, Filter, State as Where};
use ferrybox::transport::BrokerUrl;
use ferrybox::{Envelope, ErrorKind, Idempotent, Subscription};
use ferrybox_tests::service_bus::StandIn;
use ferrybox_tests::{eventually, with_option};
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;

use super::transport;
use crate::postgres::store::*;
use crate::step;

/// The broker's own client, as an operator would use it.
enum Operator {
    Amqp(#[expect(dead_code)] lapin::Connection, lapin::Channel),
    Kafka(AdminClient<DefaultClientContext>),
    Nats(async_nats::jetstream::Context),
    ServiceBus(StandIn),
}

impl Operator {
    async fn connect(url: &str) -> (Self, String) {
        let (parsed, server) = (
            BrokerUrl::parse(url, &["amqp", "kafka", "nats", "sb"]).unwrap(),
            url.split('?').next().unwrap(),
        );
        let operator = match parsed.scheme.as_str() {
            "amqp" => {
                let connection =
                    lapin::Connection::connect(server, Default::default()).await.unwrap();
                let channel = connection.create_channel().await.unwrap();
                Self::Amqp(connection, channel)
            }
            "kafka" => Self::Kafka(
                rdkafka::ClientConfig::new()
                    .set("bootstrap.servers", parsed.host_ports(9092).join(","))
                    .create()
                    .unwrap(),
            ),
            "sb" => Self::ServiceBus(StandIn::at(url)),
            _ => Self::Nats(async_nats::jetstream::new(async_nats::connect(server).await.unwrap())),
        };
        (operator, parsed.prefix)
    }

    /// Deletes what the subscription `x` reads from.
    async fn delete(&self, prefix: &str) {
        match self {
            Self::ServiceBus(stand_in) => stand_in.delete(&format!("{prefix}.events")).await,
            Self::Amqp(_, channel) => {
                for shard in 0..4 {
                    channel
                        .queue_delete(format!("{prefix}.x:{shard}").into(), Default::default())
                        .await
                        .unwrap();
                }
            }
            Self::Kafka(admin) => {
                let topic = format!("{prefix}.events");
                let deleted = admin.delete_topics(&[&topic], &AdminOptions::new()).await.unwrap();
                assert!(deleted[0].is_ok(), "{deleted:?}");
                // The controller answers first. Until the broker follows, it takes events and loses them.
                let has_events = |partition| {
                    let ends = admin.inner().fetch_watermarks(&topic, partition, crate::ms(1000));
                    ends.is_ok_and(|(_, end)| end > 0)
                };
                eventually("the broker has let go of it", async || !(0..8).any(has_events)).await;
            }
            Self::Nats(jetstream) => {
                for shard in 0..16 {
                    jetstream
                        .delete_consumer_from_stream(format!("x-{shard}"), prefix.to_uppercase())
                        .await
                        .unwrap();
                }
            }
        }
    }

    /// Creates something that is both a destination and a source under this name.
    async fn create(&self, name: &str) {
        match self {
            Self::ServiceBus(stand_in) => {
                stand_in.create(name, "Queue", &[("RequiresSession", "true")]).await;
            }
            Self::Amqp(_, channel) => {
                let durable =
                    lapin::options::QueueDeclareOptions { durable: true, ..Default::default() };
                channel
                    .exchange_declare(
                        name.into(),
                        lapin::ExchangeKind::Fanout,
                        Default::default(),
                        Default::default(),
                    )
                    .await
                    .unwrap();
                channel.queue_declare(name.into(), durable, Default::default()).await.unwrap();
                channel
                    .queue_bind(
                        name.into(),
                        name.into(),
                        "".into(),
                        Default::default(),
                        Default::default(),
                    )
                    .await
                    .unwrap();
            }
            Self::Kafka(admin) => drop(
                admin
                    .create_topics(
                        [&NewTopic::new(name, 2, TopicReplication::Fixed(1))],
                        &AdminOptions::new(),
                    )
                    .await
                    .unwrap(),
            ),
            Self::Nats(jetstream) => {
                let stream = async_nats::jetstream::stream::Config {
                    name: name.into(),
                    subjects: vec![format!("{name}.>")],
                    ..Default::default()
                };
                jetstream.create_stream(stream).await.unwrap();
            }
        }
    }
}

pub async fn deleted_topology_comes_back(url: &str) {
    let (world, (operator, prefix)) = (World::new().await, Operator::connect(url).await);
    let service = start(world.service(transport(url)).subscribe("x", Idempotent::new(note))).await;
    world.publish(rounds(20, 1)).await;
    world.effects_reach(20).await;
    operator.delete(&prefix).await;
    // What was in them is gone with them, so this only waits for new traffic to flow.
    let mut number = 0;
    let flows = async || {
        number += 1;
        world.publish([step("probe", number)]).await;
        world.effects("x").await.contains_key("probe") && service.health().is_ready()
    };
    eventually("messages flow again", flows).await;
    world.publish(rounds(20, 2).skip(20)).await;
    let all_arrive = async || {
        world.admin.apply(Action::Replay, &Filter::new(Where::Unrouted)).await.unwrap();
        world.number("select count(*) from @effects where key <> 'probe'").await == 40
    };
    eventually("every key flows", all_arrive).await;
}

pub async fn it_can_use_what_exists_and_declare_nothing(url: &str) {
    let world = World::new().await;
    let service = |url: &str| world.service(transport(url)).subscribe("x", Idempotent::new(note));
    let passive = with_option(url, "declare=false");
    let error = service(&passive).run_until(std::future::pending::<()>()).await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Setup && error.to_string().ends_with("it does not exist"),
        "{error}"
    );
    start(service(url)).await.shutdown().await.unwrap();
    let _service = start(service(&passive)).await;
    world.publish(rounds(5, 2)).await;
    world.effects_reach(10).await;
}

pub async fn another_destination_and_a_source_that_someone_else_owns(url: &str) {
    let (world, (operator, prefix)) = (World::new().await, Operator::connect(url).await);
    let theirs = format!("{prefix}theirs");
    operator.create(&theirs).await;
    let foreign = Subscription::new("foreign").on(Idempotent::new(note)).read_from(&theirs);
    let _service = start(
        world.service(transport(url)).subscription(foreign).subscribe("own", Idempotent::new(note)),
    )
    .await;
    let to =
        |destination: &str, number| Envelope::new(step("k", number)).with_destination(destination);
    let unusable = if url.starts_with("amqp") { "amq.reserved" } else { "no such thing" };
    world
        .publish([to(&theirs, 0), Envelope::new(step("k", 1)), to(unusable, 2), to(&theirs, 3)])
        .await;
    world.effects_reach(3).await;
    assert_eq!(
        [&world.effects("foreign").await["k"], &world.effects("own").await["k"]],
        [&vec![0, 3], &vec![1]]
    );
    assert_eq!(world.dead_reach(1).await[0].attempts, 5);
}

pub async fn a_subscription_can_change_its_mind_about_order(url: &str) {
    let world = World::new().await;
    let (ordered, relay) = (Subscription::new("x").on(Idempotent::new(note)), transport(url));
    start(world.consumer(transport(url)).subscription(ordered.clone()))
        .await
        .shutdown()
        .await
        .unwrap();
    for (round, subscription) in (1..).zip([ordered.clone().unordered(), ordered]) {
        world.publish((0..10).map(|key| step(key, round))).await;
        world.outbox.relay_once(relay.clone(), &settings()).await.unwrap();
        let consumer = start(world.consumer(transport(url)).subscription(subscription)).await;
        world.effects_reach(round * 10).await;
        consumer.shutdown().await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn on_rabbitmq_what_is_published_before_any_queue_is_kept_and_replayable() {
    let (world, url) = (World::new().await, super::fresh_url("amqp"));
    let _relay = start(world.relay(transport(&url))).await;
    world.publish(rounds(3, 2)).await;
    eventually("all are unrouted", async || world.rows("unrouted").await == 6).await;
    let _consumer =
        start(world.consumer(transport(&url)).subscribe("x", Idempotent::new(note))).await;
    world.admin.apply(Action::Replay, &Filter::new(Where::Unrouted)).await.unwrap();
    world.effects_reach(6).await;
    assert_eq!(world.effects("x").await, in_order(3, 2));
}
