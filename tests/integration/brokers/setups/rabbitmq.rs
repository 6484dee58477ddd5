use base64::Engine;
use ferrybox::cloudevents::{Place, WireMessage};
use ferrybox::{ErrorKind, HandlerError, Message};
use ferrybox_tests::servers::shared;
use ferrybox_tests::{http, unique};
use lapin::options::QueueDeclareOptions;
use lapin::types::{AMQPValue, FieldTable};
use lapin::{BasicProperties, Channel, Connection};
use serde_json::{Value, json};

use super::*;
use crate::ms;

/// A virtual host of its own.
struct Host {
    name: String,
    url: String,
    channel: Channel,
    connection: Connection,
}

async fn put(path: &str, body: Value) {
    let login = base64::engine::general_purpose::STANDARD.encode("ferrybox-client:ferrybox-secret");
    let headers = [&*format!("authorization: Basic {login}"), "content-type: application/json"];
    let (address, request) =
        (shared("AMQP_MANAGEMENT").replace("http://", ""), format!("PUT /api/{path}"));
    let answer = http(&address, &request, &headers, &body.to_string()).await.unwrap();
    assert!(answer[9..].starts_with("20"), "{answer}");
}

impl Host {
    async fn new() -> Self {
        let name = unique();
        put(&format!("vhosts/{name}"), json!({})).await;
        let server = format!("{}/{name}", shared("AMQP_URL"));
        let connection = Connection::connect(&server, Default::default()).await.unwrap();
        let url = format!("{server}?management={}", shared("AMQP_MANAGEMENT"));
        Self { name, url, channel: connection.create_channel().await.unwrap(), connection }
    }

    async fn set_policy(&self, definition: Value) {
        let policy = json!({ "pattern": ".*", "apply-to": "queues", "definition": definition });
        put(&format!("policies/{}/all", self.name), policy).await;
    }

    /// The URL of a new user with these rights to configure, write and read.
    async fn user(&self, [configure, write, read]: [&str; 3]) -> String {
        let user = unique();
        put(
            &format!("users/{user}"),
            json!({ "password": "ferrybox-secret", "tags": "management" }),
        )
        .await;
        let rights = json!({ "configure": configure, "write": write, "read": read });
        put(&format!("permissions/{}/{user}", self.name), rights).await;
        self.url.replace("ferrybox-client", &user)
    }

    async fn declare_theirs(&self, kind: &str) {
        let mut arguments = FieldTable::default();
        arguments.insert("x-queue-type".into(), AMQPValue::LongString(kind.into()));
        let durable = QueueDeclareOptions { durable: true, ..Default::default() };
        self.channel.queue_declare("theirs".into(), durable, arguments).await.unwrap();
    }

    async fn send_to_theirs(&self, number: i64) {
        let properties = BasicProperties::default()
            .with_type("test.step".into())
            .with_message_id(format!("m{number}").into());
        let body = format!(r#"{{"key":"k","number":{number}}}"#);
        self.channel
            .basic_publish(
                "".into(),
                "theirs".into(),
                Default::default(),
                body.as_bytes(),
                properties,
            )
            .await
            .unwrap();
    }
}

fn from_theirs(subscription: Subscription) -> Subscription {
    let [event_type, id] = ["type", "message-id"].map(|name| Place::Property(name.into()));
    subscription.read_from("theirs").plain_json_from(event_type, id)
}

#[tokio::test(flavor = "multi_thread")]
async fn listing_destroys_no_dead_letter_under_a_delivery_limit() {
    let (host, seen) = (Host::new().await, Seen::default());
    host.set_policy(json!({ "delivery-limit": 2 })).await;
    let (service, broker) = (serve(&host.url, seen.subscription("x")).await, transport(&host.url));
    seen.refuses.store(true, SeqCst);
    for number in 0..5 {
        service.bus().publish(step("k", number)).await.unwrap();
    }
    let length = async || {
        let passive = QueueDeclareOptions { passive: true, ..Default::default() };
        let channel = host.connection.create_channel().await.unwrap();
        let queue =
            channel.queue_declare("ferrybox.x:dead".into(), passive, Default::default()).await;
        queue.map_or(0, |queue| queue.message_count())
    };
    eventually("all are dead", async || length().await == 5).await;
    for limit in [5, 2, 9, 1, 5, 3, 5, 5] {
        let listed = broker.dead_letters("x", limit).await.unwrap();
        let numbers = listed.iter().map(|letter| letter.message().decode::<Step>().unwrap().number);
        assert!(numbers.eq((0..5).take(limit)));
    }
    seen.refuses.store(false, SeqCst);
    assert_eq!(broker.replay_dead_letters("x", 10).await.unwrap(), 5);
    seen.reach(5).await;
    assert_eq!(seen.numbers(), [0, 1, 2, 3, 4]);
    finds(&host.url, &[], "delivery-limit", "a queue of \"x\" has a delivery limit of 2").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn instances_take_turns_at_their_queue_and_keep_its_order() {
    for kind in ["classic", "quorum"] {
        let (host, seen) = (Host::new().await, Arc::new(Mutex::new(Vec::new())));
        host.declare_theirs(kind).await;
        let instance = |name: &'static str| {
            let seen = seen.clone();
            let note = async move |event: Envelope<Step>| {
                seen.lock().push((name, event.number));
                tokio::time::sleep(ms(1)).await;
                Ok::<_, HandlerError>(())
            };
            let keyed = |wire: &WireMessage| {
                Ok(Message::raw("test.step", wire.body().clone()).with_key("k"))
            };
            serve(&host.url, Subscription::new("x").on(note).read_from("theirs").adapt(keyed))
        };
        let (mut first, _second) = (Some(instance("first").await), instance("second").await);
        for (name, numbers) in [("first", 0..50), ("second", 50..100)] {
            for number in numbers.clone() {
                host.send_to_theirs(number).await;
            }
            eventually("they are seen", async || seen.lock().len() >= 50).await;
            let taken = std::mem::take(&mut *seen.lock());
            assert!(taken.into_iter().eq(numbers.map(|number| (name, number))));
            if let Some(first) = first.take() {
                first.shutdown().await.unwrap();
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replay_stays_out_of_their_queue() {
    let (host, seen) = (Host::new().await, Seen::default());
    host.declare_theirs("classic").await;
    let (service, broker) =
        (serve(&host.url, from_theirs(seen.subscription("x"))).await, transport(&host.url));
    seen.refuses.store(true, SeqCst);
    host.send_to_theirs(3).await;
    dead_reach(&broker, "x", 1).await;
    service.shutdown().await.unwrap();
    assert_eq!(broker.replay_dead_letters("x", 10).await.unwrap(), 1);
    assert!(host.channel.basic_get("theirs".into(), Default::default()).await.unwrap().is_none());
    seen.refuses.store(false, SeqCst);
    let _service = serve(&host.url, from_theirs(seen.subscription("x"))).await;
    seen.reach(1).await;
    assert_eq!((seen.numbers(), seen.steps.lock()[0].foreign_id()), (vec![3], Some("m3")));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_manuals_rights_are_enough() {
    let (host, seen) = (Host::new().await, Seen::default());
    let write = r"^(ferrybox\..*|amq\.default)$";
    let url = host.user([r"^ferrybox\.", write, r"^ferrybox\."]).await;
    does_everything(&url).await;
    is_healthy(&url).await;
    does_everything(
        &(host.user([r"^ferrybox\.temporary-", write, r"^ferrybox\."]).await + "&declare=false"),
    )
    .await;

    let sender = Bus::new(
        "test",
        transport(&(host.user(["^$", r"^ferrybox\.events$", "^$"]).await + "&declare=false")),
    );
    sender.publish(step("k", 0)).await.unwrap();
    let elsewhere = sender.publish(Envelope::new(step("k", 0)).with_destination("amq.topic")).await;
    assert_eq!(elsewhere.unwrap_err().kind(), ErrorKind::Refused);

    host.declare_theirs("classic").await;
    let _reader =
        serve(&host.user(["^$", "^$", "^theirs$"]).await, from_theirs(seen.subscription("y")))
            .await;
    host.send_to_theirs(0).await;
    seen.reach(1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_password_with_no_user_is_not_dropped() {
    let url = shared("AMQP_URL").replace("ferrybox-client:ferrybox-secret", ":token");
    let error = transport(&url).check().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Denied, "{error}");
    let log = std::path::Path::new(&shared("CERTS")).with_file_name("amqp.log");
    eventually("it was not as guest", async || {
        std::fs::read_to_string(&log).unwrap().contains("user ''")
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_doctor_finds_risks_in_policies_and_their_queue() {
    let host = Host::new().await;
    finds(&format!("{}&declare=false", host.url), &[], "missing", "ferrybox.events").await;
    serve(&host.url, Seen::default().subscription("x")).await.shutdown().await.unwrap();
    is_healthy(&host.url).await;
    let own = [SubscriptionSpec::new("x", Vec::new())];
    assert!(transport(&host.url).diagnose(&own).await.unwrap().findings.is_empty());
    finds(&host.user(["^$", "^$", "^$"]).await, &[], "rights", "ferrybox.events").await;
    finds(&host.user([".*", ".*", "^$"]).await, &own, "rights", "ferrybox.events").await;
    let blind = transport(host.url.split('?').next().unwrap()).diagnose(&[]).await.unwrap();
    assert!(blind.unchecked[0].contains("?management="));
    finds(&host.url, &reading("theirs"), "missing", "theirs").await;
    let passing = QueueDeclareOptions::default();
    host.channel.queue_declare("theirs".into(), passing, Default::default()).await.unwrap();
    finds(&host.url, &reading("theirs"), "durability", "not durable").await;
    host.set_policy(json!({ "max-length": 1000, "message-ttl": 60000, "expires": 3600000 })).await;
    for says in ["drops its oldest", "message-ttl 60000", "expires 3600000"] {
        finds(&host.url, &[], "retention", says).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_doctor_finds_an_alarm() {
    let server =
        ferrybox_tests::servers::Private::start(&["amqp"], &[("FREE_DISK", "900000GB".into())]);
    transport(server.get("AMQP_URL")).check().await.unwrap();
    finds(server.get("AMQP_URL"), &[], "resources", "disk space").await;
}
