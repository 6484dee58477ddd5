use std::time::Duration;

use ferrybox::testing::TestKit;
use ferrybox::{
    Database, Envelope, Event, HandlerError, Idempotent, RetryPolicy, Schedule, Subscription,
};
use ferrybox_tests::http;
use ferrybox_tests::servers::Process;
use serde::{Deserialize, Serialize};

use crate::Shell;

const ESCAPES: &str = "\u{1b}]0;owned\u{7}\u{9b}2J";

#[derive(Serialize, Deserialize, Event)]
#[event(name = "shop.placed", key = customer)]
struct Placed {
    customer: String,
    #[event(sensitive)]
    card: String,
    sum: u64,
    note: String,
}

fn placed(customer: &str) -> Envelope<Placed> {
    let placed = Placed {
        customer: customer.into(),
        card: "4111-1111-x".into(),
        sum: u64::MAX,
        note: ESCAPES.into(),
    };
    Envelope::new(placed).with_tenant(customer)
}

pub(crate) async fn failing_shop(shell: &Shell) -> TestKit {
    let fail = async |event: Envelope<Placed>| match event.customer.as_str() {
        "acme" => Err("the bank is closed".into()),
        _ if event.note == "mended" && event.card.starts_with("4111") => Ok(()),
        "fine" => Ok(()),
        _ => Err(HandlerError::permanent(format!("no address {ESCAPES}"))),
    };
    let mut kit = TestKit::on(&Database::new(&shell.database()).unwrap()).await;
    let subscription = Subscription::new("charge")
        .on(Idempotent::new(fail))
        .retry(RetryPolicy::linear(Duration::from_secs(3600)));
    kit.start(|service| {
        service.subscription(subscription.schedule(Schedule::new(
            "yearly",
            "0 0 1 1 *",
            placed("fine"),
        )))
    })
    .await;
    for customer in ["acme", "acme", "globex", "globex", "initech"] {
        kit.publish(placed(customer)).await;
    }
    kit
}

#[tokio::test(flavor = "multi_thread")]
async fn an_operator_finds_the_stuck_key_and_acts_on_the_dead() {
    let shell = Shell::new();
    assert_eq!(shell.run(&["status", "--check"]).code, 0);
    let kit = failing_shop(&shell).await;
    let status = shell.run(&["status", "--check"]);
    let stuck = status.out.lines().last().unwrap();
    assert!(
        status.code == 4
            && stuck.starts_with("acme  acme    charge")
            && stuck.ends_with("the bank is closed"),
        "{}",
        status.out
    );
    assert_eq!(
        shell.json(&["messages", "--tenant", "acme"])["entries"].as_array().unwrap().len(),
        4
    );
    assert_eq!(
        shell.run(&["messages", "retry", "--tenant", "acme"]).out,
        "Ended the wait of 2 waiting messages.\n"
    );

    let dead = shell.json(&["dead", "list", "--limit", "1"]);
    let (id, next) = (dead["entries"][0]["id"].as_str().unwrap(), dead["next"].as_str().unwrap());
    assert_eq!(
        shell.json(&["dead", "list", "--after", next])["entries"].as_array().unwrap().len(),
        2
    );
    for arguments in
        [&["show", id][..], &["show", id, "--json"], &["dead", "list"], &["dead", "list", "--json"]]
    {
        let out = shell.run(arguments).out;
        assert!(
            out.contains("no address")
                && !out.contains(['\u{1b}', '\u{7}', '\u{9b}'])
                && !out.contains("1111-x"),
            "{out}"
        );
        assert!(arguments[0] != "show" || out.contains("18446744073709551615"), "{out}");
    }
    assert_eq!(shell.run(&["dead", "discard"]).code, 2);
    let unconfirmed = shell.run(&["dead", "discard", "--tenant", "globex"]);
    assert!(
        unconfirmed.code == 2 && unconfirmed.err.contains("Discard 2 dead messages?"),
        "{}",
        unconfirmed.err
    );
    assert_eq!(shell.json(&["dead", "discard", "--tenant", "globex", "--yes"])["count"], 2);
    assert_eq!(shell.json(&["dead", "replay", id])["count"], 1);
    kit.run_until_idle().await;
    assert_eq!((kit.dead().len(), shell.run(&["dead", "mark-handled", id]).code), (4, 0));
    assert_eq!(
        (
            shell.run(&["dead", "replay", id]).code,
            shell.run(&["show", &ferrybox::EventId::generate().to_string()]).code
        ),
        (3, 3)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn schedules_and_subscriptions_can_be_changed() {
    let shell = Shell::new();
    let kit = failing_shop(&shell).await;
    for arguments in [
        "trigger yearly",
        "pause yearly",
        "edit yearly @monthly --zone Asia/Tokyo",
        "freeze",
        "thaw",
    ] {
        assert_eq!(
            shell
                .run(&[&["schedules"], &arguments.split(' ').collect::<Vec<_>>()[..]].concat())
                .code,
            0,
            "{arguments}"
        );
    }
    kit.run_until_idle().await;
    kit.assert_consumed::<Placed>("charge", |event| event.schedule_name() == Some("yearly"));
    assert!(shell.run(&["schedules"]).out.contains("@monthly    Asia/Tokyo  shop.placed  paused"));
    assert_eq!(
        ["yearly", "yearly"].map(|name| shell.run(&["schedules", "delete", name]).code),
        [0, 3]
    );
    assert_eq!(shell.run(&["subscriptions", "pause", "charge"]).code, 0);
    assert_eq!(shell.json(&["subscriptions"])[0]["paused"], true);
    assert!(shell.run(&["subscriptions", "retire", "charge"]).err.contains("it is still running"));
}

#[tokio::test]
async fn the_dashboard_prints_a_link_with_a_fresh_token_or_takes_one() {
    let shell = Shell::new();
    let mut fresh = Process::spawn(&mut shell.command(&["dashboard", "--listen", "127.0.0.1:0"]));
    let mut given = Process::spawn(
        shell
            .command(&["dashboard", "--listen", "127.0.0.1:0"])
            .env("FERRYBOX_DASHBOARD_TOKEN", "hunter2"),
    );
    for (link, token) in [(fresh.line(), None), (given.line(), Some("hunter2"))] {
        let (address, printed) = link.trim_start_matches("http://").split_once("/?token=").unwrap();
        assert!(
            !link.contains("hunter2")
                && http(address, "GET /api/status", &[], "").await.unwrap().contains(" 401 ")
        );
        let bearer = format!("authorization: Bearer {}", token.unwrap_or(printed));
        assert!(http(address, "GET /", &[&bearer], "").await.unwrap().contains("./assets/app.js"));
    }
}
