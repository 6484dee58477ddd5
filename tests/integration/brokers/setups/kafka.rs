use std::process::Command;
use std::sync::atomic::AtomicUsize;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ferrybox::cloudevents::Place;
use ferrybox::jiff::{SignedDuration, Timestamp};
use ferrybox::transport::BrokerUrl;
use ferrybox::{ErrorKind, Kafka, Message};
use ferrybox_tests::servers::{Private, shared};
use rdkafka::admin::{AdminClient, AdminOptions, NewPartitions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{FutureProducer, FutureRecord};
use rdkafka::types::RDKafkaErrorCode;

use super::*;
use crate::brokers::fresh_url;
use crate::ms;

pub struct Cluster {
    pub url: String,
    prefix: String,
    config: rdkafka::ClientConfig,
    admin: AdminClient<DefaultClientContext>,
}

impl Cluster {
    pub fn at(url: String) -> Self {
        let (parsed, mut config) =
            (BrokerUrl::parse(&url, &["kafka"]).unwrap(), rdkafka::ClientConfig::new());
        config.set("bootstrap.servers", parsed.host_ports(9092).join(","));
        Self { url, prefix: parsed.prefix, admin: config.create().unwrap(), config }
    }

    pub fn new() -> Self {
        Self::at(fresh_url("kafka"))
    }

    /// Creates the topic `<prefix>.<name>`, with one partition.
    pub async fn create(&self, name: &str, replicas: i32, settings: &[(&str, &str)]) -> String {
        let name = format!("{}.{name}", self.prefix);
        let topic = NewTopic::new(&name, 1, TopicReplication::Fixed(replicas));
        let topic = settings.iter().fold(topic, |topic, (name, value)| topic.set(name, value));
        let is_made = async || {
            let made = self.admin.create_topics([&topic], &AdminOptions::new()).await.unwrap();
            matches!(made[0], Ok(_) | Err((_, RDKafkaErrorCode::TopicAlreadyExists)))
        };
        eventually("the topic is made", is_made).await;
        eventually("it has a leader", async || self.length(&name).is_some()).await;
        name
    }

    pub fn length(&self, topic: &str) -> Option<u64> {
        // A client that has once found a topic missing believes so for minutes.
        let fresh: AdminClient<DefaultClientContext> = self.config.create().unwrap();
        Some(fresh.inner().fetch_watermarks(topic, 0, ms(5000)).ok()?.1 as u64)
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_that_are_not_text_keep_their_order_and_the_type_can_be_in_a_header() {
    let (cluster, seen) = (Cluster::new(), Seen::default());
    let theirs = cluster.create("theirs", 1, &[]).await;
    let producer: FutureProducer = cluster.config.create().unwrap();
    let keys = [7_i64.to_be_bytes().to_vec(), vec![0xff; 2000], 8_i64.to_be_bytes().to_vec()];
    for (number, key) in keys.iter().cycle().take(6).enumerate() {
        let headers =
            OwnedHeaders::new().insert(Header { key: "event-type", value: Some("test.step") });
        let body = format!(r#"{{"key":"k","number":{number}}}"#);
        producer
            .send(FutureRecord::to(&theirs).key(key).payload(&body).headers(headers), ms(0))
            .await
            .unwrap();
    }
    let places = (Place::Header("event-type".into()), Place::Property("position".into()));
    let _service = serve(
        &cluster.url,
        seen.subscription("x").read_from(&theirs).plain_json_from(places.0, places.1),
    )
    .await;
    seen.reach(6).await;
    let mut by_key = std::collections::BTreeMap::<_, Vec<_>>::new();
    for event in &*seen.steps.lock() {
        assert_eq!(event.foreign_id().unwrap(), format!("{theirs}/0/{}", event.number));
        by_key.entry(Envelope::key(event).unwrap().to_owned()).or_default().push(event.number);
    }
    assert_eq!((by_key.len(), &by_key["0x0000000000000007"]), (3, &vec![0, 3]));
    assert!(by_key.values().all(|numbers| numbers[0] + 3 == numbers[1]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_small_limit_on_a_batch_refuses_only_what_is_too_large_itself() {
    let cluster = Cluster::new();
    let topic = cluster.create("events", 1, &[("max.message.bytes", "65536")]).await;
    let of_size =
        |key: usize, size| Message::raw("test.big", vec![b'1'; size]).with_key(key.to_string());
    let bus = Bus::new("test", transport(&cluster.url));
    for round in 1..=2 {
        let messages = (0..=1000).map(|key| of_size(key, if key == 500 { 70_000 } else { 1000 }));
        let outcomes = bus.publish_messages(messages.collect()).await;
        let refused = outcomes
            .iter()
            .enumerate()
            .filter_map(|(key, one)| Some((key, one.as_ref().err()?.kind())));
        assert_eq!(refused.collect::<Vec<_>>(), [(500, ErrorKind::Refused)]);
        assert_eq!(cluster.length(&topic), Some(1000 * round));
    }
    finds(&cluster.url, &[], "message-size", "max.message.bytes=65536").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn no_reply_is_lost_when_partitions_are_added() {
    let cluster = Cluster::new();
    let topic = cluster.create("events", 1, &[]).await;
    let answer = async |ask: Envelope<Ask>| Ok(step(ask.0, ask.0));
    let url = format!("{}&topic.metadata.refresh.interval.ms=200", cluster.url);
    let service =
        start(Service::builder("test", transport(&url)).subscribe("answer", answer)).await;
    service.bus().request(Ask(0)).await.unwrap();
    cluster
        .admin
        .create_partitions([&NewPartitions::new(&topic, 4)], &AdminOptions::new())
        .await
        .unwrap();
    let mut number = 0;
    let has_spread = async || {
        number += 1;
        assert_eq!(service.bus().request(Ask(number)).await.unwrap().number, number);
        cluster.length(&topic).unwrap() + 40 < 2 * number as u64
    };
    eventually("the new partitions have carried forty records", has_spread).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replay_stays_out_of_their_topic() {
    let cluster = Cluster::new();
    let theirs = cluster.create("theirs", 1, &[]).await;
    a_replay_stays_out_of_their_source(&cluster.url, &theirs, async || {
        cluster.length(&theirs).unwrap()
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_clients_own_settings_work_under_any_of_their_names() {
    let options =
        "group.protocol=consumer&partitioner=consistent_random&retries=5&queue.buffering.max.ms=2";
    does_everything(&format!("{}&{options}", fresh_url("kafka"))).await;

    let proxy = ferrybox_tests::proxy::Proxy::new().await;
    let start = |name: &str| {
        Kafka::new(&format!("kafka://127.0.0.1:{}", proxy.port())).unwrap().client_option(name, "0")
    };
    for name in [
        "delivery.timeout.ms",
        "topic.delivery.timeout.ms",
        "request.required.acks",
        "auto.commit.enable",
    ] {
        assert!(start(name).unwrap_err().to_string().contains("guarantees"), "{name}");
    }
}

fn token(user: &str, expiry: Timestamp) -> String {
    let claims = serde_json::json!({ "sub": user, "iat": 1, "exp": expiry.as_second() });
    let parts = [r#"{"alg":"none"}"#.to_owned(), claims.to_string()]
        .map(|part| URL_SAFE_NO_PAD.encode(part));
    parts.join(".") + "."
}

fn sasl_url(user: &str, prefix: &str) -> String {
    let url = shared("KAFKA_SASL_URL").replace("ferrybox:ferrybox-secret@", user);
    format!("{url}?prefix={prefix}&ca={}/ca.pem", shared("CERTS"))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_comes_from_a_callback_or_a_file_and_is_renewed() {
    let (cluster, seen, calls) = (Cluster::new(), Seen::default(), Arc::new(AtomicUsize::new(0)));
    let (url, counted) = (sasl_url("", &cluster.prefix), calls.clone());
    let broker = Kafka::new(&url).unwrap().oauth_token(move || {
        counted.fetch_add(1, SeqCst);
        let expiry = Timestamp::now() + SignedDuration::from_secs(4);
        async move { Ok((token("ferrybox", expiry + SignedDuration::from_secs(600)), expiry)) }
    });
    let missing = async || {
        broker.check().await.unwrap_err().to_string().contains("cannot use a token for that")
    };
    eventually("it says that the topic must exist", missing).await;
    cluster.create("events", 1, &[]).await;
    let service =
        start(Service::builder("test", broker).subscription(seen.subscription("x"))).await;
    let at_start = calls.load(SeqCst);
    eventually("it is renewed", async || calls.load(SeqCst) > at_start + 2).await;
    service.bus().publish(step("k", 0)).await.unwrap();

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(
        &file,
        token("ferrybox", Timestamp::now() + SignedDuration::from_secs(600)) + "\n",
    )
    .unwrap();
    let by_file = transport(&format!("{url}&token_file={}", file.path().display()));
    Bus::new("test", by_file).publish(step("k", 1)).await.unwrap();
    seen.reach(2).await;

    let failing = Kafka::new(&url).unwrap().oauth_token(async || Err("the issuer is away".into()));
    let says_why =
        async || failing.check().await.unwrap_err().to_string().contains("the issuer is away");
    eventually("it says why there is no token", says_why).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_manuals_rights_are_enough() {
    let cluster = Cluster::new();
    let (events, dead) =
        (cluster.create("events", 1, &[]).await, cluster.create("dead.x", 1, &[]).await);
    let (url, prefix) =
        (sasl_url("narrow:ferrybox-secret@", &cluster.prefix) + "&declare=false", &cluster.prefix);
    finds(&url, &[], "rights", &events).await;
    let rights = format!(
        "topic:{events}:write topic:{events}:read topic:{dead}:write topic:{dead}:read topic:{dead}:delete \
         group:{prefix}.x:read group:{prefix}.command.test.ask:read"
    );
    let mut python = Command::new(shared("PYTHON"));
    python.args([
        "foreign/kafka_rights.py",
        cluster.config.get("bootstrap.servers").unwrap(),
        "narrow",
    ]);
    assert!(python.args(rights.split(' ')).status().unwrap().success());
    eventually("the rights hold", async || transport(&url).check().await.is_ok()).await;
    does_everything(&url).await;
    assert!(
        transport(&url).diagnose(&[]).await.unwrap().unchecked[0].contains("read the settings")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_doctor_finds_risks_in_a_topics_settings_and_lag() {
    for (setting, value, code) in [
        ("cleanup.policy", "compact", "retention"),
        ("retention.bytes", "1000000000", "retention"),
        ("unclean.leader.election.enable", "true", "durability"),
        ("min.insync.replicas", "2", "replicas"),
    ] {
        let cluster = Cluster::new();
        cluster.create("events", 1, &[(setting, value)]).await;
        finds(&cluster.url, &[], code, &format!("{setting}={value}")).await;
    }
    let (cluster, seen) = (Cluster::new(), Seen::default());
    finds(&cluster.url, &reading("nowhere"), "missing", "nowhere").await;
    let brief = cluster.create("brief", 1, &[("retention.ms", "60000")]).await;
    finds(&cluster.url, &reading(&brief), "retention", "keeps messages for 60 s").await;
    let topic = cluster.create("events", 1, &[("retention.ms", "3600000")]).await;
    let service = serve(&cluster.url, seen.subscription("x")).await;
    service.bus().publish(step("k", 0)).await.unwrap();
    seen.reach(1).await;
    service.shutdown().await.unwrap();
    is_healthy(&cluster.url).await;

    let producer: FutureProducer = cluster.config.create().unwrap();
    let (old_topic, old) = (
        cluster.create("theirs", 1, &[("retention.ms", "3600000")]).await,
        Timestamp::now().as_millisecond() - 2_400_000,
    );
    let send = async || {
        producer
            .send(FutureRecord::<str, _>::to(&old_topic).payload("{}").timestamp(old), ms(0))
            .await
            .unwrap()
    };
    send().await;
    let service = serve(&cluster.url, seen.subscription("x").read_from(&old_topic)).await;
    dead_reach(&transport(&cluster.url), "x", 1).await;
    service.shutdown().await.unwrap();
    send().await;
    finds(&cluster.url, &reading(&old_topic), "retention", "more than half of the 3600 s").await;

    Bus::new("test", transport(&cluster.url)).publish(step("k", 1)).await.unwrap();
    let mut until = rdkafka::TopicPartitionList::new();
    until.add_partition_offset(&topic, 0, rdkafka::Offset::Offset(2)).unwrap();
    cluster.admin.delete_records(&until, &AdminOptions::new()).await.unwrap();
    finds(&cluster.url, &[], "retention", "has deleted events that the group").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_a_cluster_no_event_is_confirmed_on_one_disk_unannounced() {
    let servers = Private::start(&["kafka"], &[("NODES", "2".into())]);
    let cluster = |prefix| Cluster::at(format!("{}?prefix={prefix}", servers.get("KAFKA_URL")));
    cluster("two").create("events", 2, &[]).await;
    finds(&cluster("two").url, &[], "replicas", "confirmed on one disk").await;
    cluster("one").create("events", 1, &[]).await;
    finds(&cluster("one").url, &[], "replicas", "one copy on a cluster of 2").await;
    let own = cluster("own").url;
    eventually("its own topic is made", async || transport(&own).check().await.is_ok()).await;
    is_healthy(&own).await;
}
