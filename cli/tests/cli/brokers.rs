use ferrybox::cloudevents::UNREADABLE;
use ferrybox_tests::servers::{Process, shared};
use ferrybox_tests::{eventually, http, unique, with_option};

use crate::{Shell, event};

fn stop(mut process: Process) {
    process.signal("TERM");
    assert!(process.0.wait().unwrap().success());
}

async fn publish_relay_and_tail(server: &str) {
    let (shell, url) =
        (Shell::new(), with_option(&shared(server), &format!("prefix={}", unique())));
    let start = |arguments: &[&str]| {
        Process::spawn(shell.command(arguments).env("FERRYBOX_TRANSPORT", &url))
    };
    let tail = |options: &[&str]| {
        let mut tail = start(&[&["tail", "shop.*"], options].concat());
        // A broker that has just started may turn the first try away.
        let mut notes = std::iter::repeat_with(|| tail.error_line());
        assert_eq!(notes.find(|note| !note.ends_with("; trying again")).unwrap(), "ready");
        tail
    };
    let publish = |id: &str| {
        assert_eq!(shell.feed(&["publish", "-"], event(id, "9007199254740993").as_bytes()).code, 0)
    };
    let expect = |tail: &mut Process, id: &str| {
        let line = tail.line();
        assert!(
            line.contains(&format!("\"id\":\"{id}\""))
                && line.ends_with("\"data\":9007199254740993}"),
            "{line}"
        );
    };
    let (mut temporary, mut durable) = (tail(&[]), tail(&["--subscription", "audit"]));
    let mut relay = start(&["relay", "--listen", "127.0.0.1:0"]);
    let mut log = std::iter::repeat_with(|| relay.error_line()).take(10);
    let serving = log.find(|line| line.contains("http://")).unwrap();
    let address = serving.split("http://").nth(1).unwrap().split('/').next().unwrap().to_owned();

    // The bus would refuse a message with no source, which no CloudEvent can be.
    let transport = ferrybox::transport_from_url(&url).unwrap();
    let unreadable = ferrybox::Message::raw("shop.placed", "oops").with_key("k");
    ferrybox::transport::confirmed(transport.send(vec![unreadable]), "send").await.unwrap();
    publish("first");
    for tail in [&mut temporary, &mut durable] {
        // Kafka may not yet list a topic that it has just made, and then the tail starts again.
        let mut notes = std::iter::repeat_with(|| tail.error_line());
        let is_restart = |note: &str| note == "ready" || note.ends_with("; trying again");
        let note = notes.find(|note| !is_restart(note)).unwrap();
        assert!(note.contains("it has no \"source\" attribute"), "{note}");
        expect(tail, "first");
    }
    [temporary, durable].into_iter().for_each(stop);
    publish("second");
    expect(&mut tail(&["--subscription", "audit"]), "second");

    let buried = shell.json(&[
        "dead",
        "list",
        "--broker",
        "--subscription",
        "audit.tail",
        "--transport",
        &url,
    ]);
    assert_eq!(buried[0]["event"]["type"], UNREADABLE);
    let get = async |path| http(&address, path, &[], "").await.unwrap();
    eventually("the sends are counted", async || {
        get("GET /metrics").await.contains("messaging_client_sent_messages_total")
    })
    .await;
    assert!(
        get("GET /readyz").await.contains(" 200 ")
            && get("GET /metrics").await.contains("ferrybox_backlog_oldest_age_seconds")
    );
    stop(relay);
    assert_eq!(shell.json(&["status"])["relays"], 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn over_rabbitmq() {
    publish_relay_and_tail("AMQP_URL").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn over_kafka() {
    publish_relay_and_tail("KAFKA_URL").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn over_nats() {
    publish_relay_and_tail("NATS_URL").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn over_service_bus() {
    publish_relay_and_tail("SERVICEBUS_URL").await;
}

/// Starts a command that goes on until it is stopped, and logs at this level.
fn logging(shell: &Shell, arguments: &[&str], url: &str, level: &str) -> Process {
    Process::spawn(
        shell.command(arguments).env("FERRYBOX_TRANSPORT", url).env("FERRYBOX_LOG", level),
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn a_first_start_and_a_clean_stop_on_rabbitmq_log_no_error() {
    let (shell, url) =
        (Shell::new(), with_option(&shared("AMQP_URL"), &format!("prefix={}", unique())));
    // As a service does. Otherwise it asks for an earlier tail's queue, and the client logs the answer.
    let arguments = ["tail", "shop.*", "--subscription", "audit", "--adopt"];
    let mut tail = logging(&shell, &arguments, &url, "error");
    assert_eq!(tail.error_line(), "ready");
    let relay = logging(&shell, &["relay"], &url, "error");
    assert_eq!(shell.feed(&["publish", "-"], event("1", "1").as_bytes()).code, 0);
    assert!(tail.line().contains("shop.placed"));
    for mut process in [tail, relay] {
        process.signal("TERM");
        assert_eq!(process.error_line(), "");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_risk_on_the_broker_is_logged_at_start_up_and_found_by_the_doctor() {
    let (shell, url) = (
        Shell::new(),
        with_option(&shared("NATS_URL"), &format!("prefix={}&max_bytes=400", unique())),
    );
    assert_eq!(shell.run(&["doctor", "--transport", &url]).code, 0);
    let bus = ferrybox::Bus::new("test", ferrybox::transport_from_url(&url).unwrap());
    for size in (0..400).rev() {
        let message = ferrybox::Message::raw("a", "1".repeat(size));
        let _ = ferrybox::EventBus::publish(&bus, message).await;
    }
    let line = logging(&shell, &["relay"], &url, "warn").error_line();
    assert!(line.contains("is nearly full") && line.contains("remedy="), "{line}");
    for database in [&shell.database(), ""] {
        let ran = shell.run(&["doctor", "--transport", &url, "--database", database]);
        assert!(ran.code == 4 && ran.out.starts_with("retention: the stream"), "{}", ran.out);
    }
}
