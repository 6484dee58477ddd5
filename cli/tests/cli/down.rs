//! What the command does and says while a service, or its database, is down.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use ferrybox::{Bus, Database, EventBus, Idempotent, Inbox, Message, Service, Subscription};
use ferrybox_tests::proxy::{Mode, Proxy};
use ferrybox_tests::servers::{Process, shared};
use ferrybox_tests::{eventually, http, unique, with_option};

use crate::Shell;

async fn a_stopped_service_is_a_problem_and_a_tail_of_its_name_takes_nothing(server: &str) {
    let (shell, url) =
        (Shell::new(), with_option(&shared(server), &format!("prefix={}", unique())));
    let (database, handled) =
        (Database::new(&shell.database()).unwrap(), Arc::new(AtomicUsize::new(0)));
    let start = async || {
        let counted = handled.clone();
        let count = async move |_: Message| {
            counted.fetch_add(1, SeqCst);
            Ok(())
        };
        let charge = Subscription::new("charge").on(Idempotent::new(count)).pattern("shop.*");
        let builder = Service::builder("shop", ferrybox::transport_from_url(&url).unwrap());
        let service = builder.inbox(Inbox::new(&database)).subscription(charge).start().unwrap();
        service.ready().await.unwrap();
        service
    };
    let bus = Bus::new("test", ferrybox::transport_from_url(&url).unwrap());
    let publish = async |event_type: &str, count: usize| {
        for key in 0..count {
            bus.publish(Message::raw(event_type, "{}").with_key(key.to_string())).await.unwrap();
        }
    };
    let status = ["status", "--check", "--transport", &url];
    start().await.shutdown().await.unwrap();
    eventually("an idle subscription may be down", async || shell.run(&status).code == 0).await;
    assert!(shell.run(&status[..2]).out.contains("Messages may be waiting on its broker"));
    publish("shop.placed", 30).await;
    let says = "No instance of charge is running. The broker holds 30 for it.";
    eventually("the backlog shows", async || shell.run(&status).out.contains(says)).await;
    assert_eq!(shell.run(&status).code, 4);

    let arguments = ["tail", "other.*", "--subscription", "charge", "--transport", &url];
    assert!(
        shell.run(&[&arguments[..], &["--adopt"]].concat()).err.contains("a subscription of shop")
    );
    let mut tail = Process::spawn(&mut shell.command(&arguments));
    assert_eq!(tail.error_line(), "ready");
    publish("shop.placed", 30).await;
    publish("other.thing", 1).await;
    assert!(tail.line().contains("other.thing"));
    let _service = start().await;
    eventually("the service gets them all", async || handled.load(SeqCst) == 60).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_rabbitmq() {
    a_stopped_service_is_a_problem_and_a_tail_of_its_name_takes_nothing("AMQP_URL").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_kafka() {
    a_stopped_service_is_a_problem_and_a_tail_of_its_name_takes_nothing("KAFKA_URL").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_nats() {
    a_stopped_service_is_a_problem_and_a_tail_of_its_name_takes_nothing("NATS_URL").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_service_bus() {
    a_stopped_service_is_a_problem_and_a_tail_of_its_name_takes_nothing("SERVICEBUS_URL").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_name_that_an_earlier_tail_made_goes_on_where_it_was() {
    for (server, later) in [("KAFKA_URL", None), ("NATS_URL", None), ("AMQP_URL", Some("--adopt"))]
    {
        let (shell, url) =
            (Shell::new(), with_option(&shared(server), &format!("prefix={}", unique())));
        let tail = |option: Option<&str>| {
            let mut command =
                shell.command(&["tail", "a", "--subscription", "audit", "--transport", &url]);
            let mut tail = Process::spawn(command.args(option));
            assert_eq!(tail.error_line(), "ready");
            tail
        };
        let bus = Bus::new("test", ferrybox::transport_from_url(&url).unwrap());
        // With --adopt it has the names that version 1 had.
        let mut earlier = tail(Some("--adopt"));
        bus.publish(Message::raw("a", "1").with_key("k")).await.unwrap();
        assert!(earlier.line().ends_with(":1}"));
        earlier.signal("TERM");
        earlier.0.wait().unwrap();
        bus.publish(Message::raw("a", "2").with_key("k")).await.unwrap();
        if later.is_some() {
            assert!(tail(None).error_line().contains("--adopt reads it"));
        }
        assert!(tail(later).line().ends_with(":2}"), "{server}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_backlog_is_not_reported_while_the_database_is_away() {
    let (shell, proxy, namespace) = (Shell::new(), Proxy::new().await, unique());
    let database = proxy.front(&shared("POSTGRES_URL"));
    let broker = with_option(&shared("NATS_URL"), &format!("prefix={namespace}"));
    let options = ["--database", &database, "--namespace", &namespace, "--transport", &broker];
    assert_eq!(shell.run(&[&["migrate"], &options[..]].concat()).code, 0);
    let mut relay =
        Process::spawn(shell.command(&["relay", "--listen", "127.0.0.1:0"]).args(options));
    let serving = std::iter::repeat_with(|| relay.error_line())
        .take(10)
        .find(|line| line.contains("http://"));
    let address = serving.unwrap().split('/').nth(2).unwrap().to_owned();
    let is_reported = async || {
        http(&address, "GET /metrics", &[], "").await.unwrap().contains("ferrybox_backlog{")
    };
    eventually("it is reported", is_reported).await;
    proxy.set(Mode::Cut);
    eventually("there is a gap", async || !is_reported().await).await;
    proxy.set(Mode::Pass);
    eventually("it is reported again", is_reported).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_broker_that_is_away_is_a_problem_though_nothing_is_pending() {
    let (shell, proxy) = (Shell::new(), Proxy::new().await);
    let url = with_option(&proxy.front(&shared("NATS_URL")), &format!("prefix={}", unique()));
    let database = Database::new(&shell.database()).unwrap();
    let subscription = Subscription::new("charge").on(async |_: Message| Ok(())).pattern("a");
    let builder = Service::builder("shop", ferrybox::transport_from_url(&url).unwrap());
    let service = builder.inbox(Inbox::new(&database)).subscription(subscription).start().unwrap();
    service.ready().await.unwrap();
    assert_eq!(shell.run(&["status", "--check", "--transport", &url]).code, 0);
    proxy.set(Mode::Cut);
    assert!(shell.run(&["status", "--transport", &url]).out.contains("The broker does not answer"));
    let says_so =
        async || shell.run(&["status"]).out.contains("No instance of charge can read its broker");
    eventually("its nodes say so", says_so).await;
    proxy.set(Mode::Pass);
    eventually("all is clear", async || shell.run(&["status", "--check"]).code == 0).await;
}
