use async_nats::jetstream::consumer::{AckPolicy, pull};
use async_nats::jetstream::{self, stream};
use ferrybox::ErrorKind;
use ferrybox::cloudevents::Place;
use ferrybox_tests::servers::{Private, shared};
use ferrybox_tests::unique;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::*;
use crate::brokers::security::nats as configured;
use crate::ms;

pub const SERVERS: [&str; 2] = ["NATS_URL", "NATS_CURRENT_URL"];

pub async fn connect(url: &str) -> jetstream::Context {
    jetstream::new(async_nats::connect(url.split('?').next().unwrap()).await.unwrap())
}

/// A stream of this name, on the subjects that start with it.
fn theirs(name: &str) -> stream::Config {
    stream::Config { name: name.into(), subjects: vec![format!("{name}.>")], ..Default::default() }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_that_advertises_no_node_gets_three_replicas() {
    let servers = Private::start(&["nats"], &[("NODES", "3".into()), ("NO_ADVERTISE", "1".into())]);
    let addresses: Vec<_> =
        servers.get("NATS_URL").trim_start_matches("nats://").split(',').collect();
    let (url, all) =
        (format!("nats://{}", addresses[0]), format!("nats://{}", addresses.join(",nats://")));
    eventually("all nodes have joined", async || {
        transport(&format!("{all}?prefix=all")).check().await.is_ok()
    })
    .await;
    transport(&url).check().await.unwrap();
    let stream = connect(&url).await.get_stream("FERRYBOX").await.unwrap();
    assert_eq!(stream.cached_info().config.num_replicas, 3);
    is_healthy(&url).await;
    let alone = format!("{url}?prefix=alone&replicas=1");
    transport(&alone).check().await.unwrap();
    finds(&alone, &[], "replicas", "1 of 3 replicas").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_header_that_is_not_utf8_stops_no_shard() {
    for (server, ordered) in
        SERVERS.into_iter().zip([true, false]).chain([("NATS_CURRENT_URL", true)])
    {
        let (prefix, seen) = (unique(), Seen::default());
        let url = format!("{}?prefix={prefix}&shards=1&ack_wait=2", shared(server));
        let subscription =
            if ordered { seen.subscription("x") } else { seen.subscription("x").unordered() };
        let service = serve(&url, subscription).await;
        service.bus().publish(step("k", 0)).await.unwrap();
        seen.reach(1).await;

        let socket =
            tokio::net::TcpStream::connect(shared(server).trim_start_matches("nats://")).await;
        let (mut socket, body) = (BufReader::new(socket.unwrap()), r#"{"key":"k","number":1}"#);
        socket.write_all(b"CONNECT {\"headers\":true,\"verbose\":false}\r\n").await.unwrap();
        let own = b"NATS/1.0\r\nce-specversion: 1.0\r\nce-id: 1\r\nce-source: s\r\nce-type: test.step\r\nce-partitionkey: k\r\n";
        for bad in [&b"ce-note: \xff\r\n\r\n"[..], b"x-note: \xff\r\n\r\n"] {
            let size = own.len() + bad.len();
            let start =
                format!("HPUB {prefix}.events.0.test.step {size} {}\r\n", size + body.len());
            socket
                .write_all(&[start.as_bytes(), own, bad, body.as_bytes(), b"\r\n"].concat())
                .await
                .unwrap();
        }
        socket.write_all(b"PING\r\n").await.unwrap();
        let mut lines = socket.lines();
        while lines.next_line().await.unwrap().unwrap() != "PONG" {}

        let bus = Bus::new("test", transport(&url));
        bus.publish(step("k", 2)).await.unwrap();
        eventually("all are seen", async || [1, 2].iter().all(|one| seen.numbers().contains(one)))
            .await;
        dead_reach(&transport(&url), "x", 1).await;
        assert!(!ordered || seen.numbers().is_sorted(), "{:?}", seen.numbers());
        let is_settled = async || {
            service.health().subscriptions()[0].lag() == Some(0) && service.health().is_ready()
        };
        eventually("nothing is left", is_settled).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replay_stays_out_of_their_stream() {
    for server in SERVERS {
        let (url, name) = (format!("{}?prefix={}", shared(server), unique()), unique());
        let stream = connect(&url).await.create_stream(theirs(&name)).await.unwrap();
        let length = async || stream.get_info().await.unwrap().state.last_sequence;
        a_replay_stays_out_of_their_source(&url, &name, length).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_type_can_be_the_subject() {
    let (directory, seen) = (tempfile::tempdir().unwrap(), Seen::default());
    let (_server, address) = configured(directory.path(), "");
    let jetstream = connect(&address).await;
    jetstream.create_stream(theirs("test")).await.unwrap();
    jetstream
        .publish("test.step", r#"{"key":"k","number":4}"#.into())
        .await
        .unwrap()
        .await
        .unwrap();
    let places = ["subject", "position"].map(|name| Place::Property(name.into()));
    let subscription = seen
        .subscription("x")
        .read_from("test")
        .plain_json_from(places[0].clone(), places[1].clone());
    let _service = serve(&format!("nats://{address}"), subscription).await;
    seen.reach(1).await;
    assert_eq!((seen.numbers(), seen.steps.lock()[0].foreign_id()), (vec![4], Some("test/1")));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_accounts_limits_and_a_domain_are_worked_with() {
    let directory = tempfile::tempdir().unwrap();
    let (_server, address) = configured(
        directory.path(),
        "jetstream { store_dir: STORE, domain: hub, limits { max_ack_pending: 50, max_request_batch: 3 } }
        max_payload: 65536
        accounts { A { jetstream { max_file: 1G, max_bytes_required: true }, users [{ user: a, password: b }] } }",
    );
    let url = format!("nats://a:b@{address}?domain=hub&shards=2");
    let error = transport(&url).check().await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Setup && error.to_string().ends_with("`max_bytes`"),
        "{error}"
    );
    let url = format!("{url}&max_bytes=1000000");
    does_everything(&url).await;
    let seen = Seen::default();
    let _service = serve(
        &format!("{url}&max_ack_pending=9&max_request_batch=2"),
        seen.subscription("y").unordered(),
    )
    .await;
    seen.reach(2).await;
    finds(&url, &[], "message-size", "max_payload is 65536").await;
    let elsewhere = transport(&url.replace("hub", "leaf")).check().await.unwrap_err();
    assert!(elsewhere.to_string().contains("`domain`"), "{elsewhere}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_manuals_rights_are_enough() {
    let manual = include_str!("../../../../docs/rights.md").split("## NATS").nth(1).unwrap();
    let (publish, _) = manual.split_once("| Subscribe").unwrap();
    let subjects = publish.split('`').skip(1).step_by(2).filter(|subject| subject.contains('.'));
    let of_streams =
        |subject: &str| ["FERRYBOX", "FERRYBOX_DEAD"].map(|name| subject.replace("<stream>", name));
    let allowed: Vec<_> = subjects.flat_map(of_streams).collect();
    let directory = tempfile::tempdir().unwrap();
    let user = format!(
        "{{ user: a, password: b, permissions {{ publish: {allowed:?}, subscribe: \"_INBOX.>\" }} }}"
    );
    let (_server, address) =
        configured(directory.path(), &format!("authorization {{ users [{user}] }}"));
    let url = format!("nats://a:b@{address}");
    does_everything(&url).await;
    is_healthy(&url).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_doctor_finds_risks_in_streams_and_consumers() {
    use stream::{Config, DiscardPolicy, RetentionPolicy, StorageType};
    for server in SERVERS {
        let jetstream = connect(&shared(server)).await;
        let own = async |config: Config| {
            let name = unique();
            let (subjects, url) = (
                vec![format!("{name}.>")],
                format!("{}?prefix={name}&events={name}", shared(server)),
            );
            let stream = jetstream
                .create_stream(Config { name: name.clone(), subjects, ..config })
                .await
                .unwrap();
            jetstream.publish(format!("{name}.a"), "".into()).await.unwrap().await.unwrap();
            (url, stream)
        };
        for (config, code, says) in [
            (
                Config { storage: StorageType::Memory, ..Config::default() },
                "durability",
                "in memory",
            ),
            (Config { max_messages: 100, ..Config::default() }, "retention", "drops its oldest"),
            (
                Config { max_messages: 1, discard: DiscardPolicy::New, ..Config::default() },
                "retention",
                "nearly full",
            ),
            (
                Config { retention: RetentionPolicy::Interest, ..Config::default() },
                "retention",
                "new subscription",
            ),
            (Config { max_message_size: 1000, ..Config::default() }, "message-size", "1000 bytes"),
        ] {
            finds(&own(config).await.0, &[], code, says).await;
        }
        let usual = || pull::Config { durable_name: Some("x-0".into()), ..Default::default() };
        for (config, code, says) in [
            (pull::Config { max_deliver: 5, ..usual() }, "delivery-limit", "after 5 deliveries"),
            (pull::Config { ack_policy: AckPolicy::All, ..usual() }, "durability", "may not be"),
            (
                pull::Config { inactive_threshold: ms(600_000), ..usual() },
                "retention",
                "starts over",
            ),
        ] {
            let (url, stream) = own(Config::default()).await;
            is_healthy(&url).await;
            stream.create_consumer(config).await.unwrap();
            finds(&url, &[], code, says).await;
            finds(&url, &[SubscriptionSpec::new("x", Vec::new())], code, says).await;
        }
        let (url, stream) = own(Config { max_age: ms(4000), ..Config::default() }).await;
        stream.create_consumer(usual()).await.unwrap();
        let (broker, subject) =
            (transport(&url), format!("{}.a", stream.cached_info().config.name));
        let is_behind = async || {
            jetstream.publish(subject.clone(), "".into()).await.unwrap().await.unwrap();
            broker
                .diagnose(&[])
                .await
                .unwrap()
                .findings
                .iter()
                .any(|one| one.risk.contains("half of the 4 s"))
        };
        eventually("the lag is found", is_behind).await;
        finds(&url, &[], "retention", "keeps messages for 4 s").await;
        jetstream
            .update_stream(Config { no_ack: true, ..stream.cached_info().config.clone() })
            .await
            .unwrap();
        finds(&url, &[], "durability", "acknowledges no message").await;
        finds(&url, &reading("nowhere"), "missing", "nowhere").await;
    }
}
