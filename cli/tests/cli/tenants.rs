//! `ferrybox tenants`.

use std::time::Duration;

use ferrybox::testing::TestKit;
use ferrybox::{Database, HandlerError, Limit, Message, Subscription};

use crate::Shell;

#[tokio::test(flavor = "multi_thread")]
async fn a_tenant_is_paused_listed_and_resumed() {
    let shell = Shell::new();
    let mut kit = TestKit::on(&Database::new(&shell.database()).unwrap()).await;
    let run = |line: &str| shell.run(&line.split(' ').collect::<Vec<_>>());
    assert_eq!(run("tenants pause acme").out, "Paused \"acme\" in all subscriptions.\n");
    let bill = Subscription::new("bill")
        .pattern("shop.*")
        .on(async |_: Message| Ok::<_, HandlerError>(()));
    // The kit leaves rates out.
    kit.start(|service| {
        service.subscription(bill.limit(Limit::rate(1, Duration::from_secs(3600))))
    })
    .await;
    for tenant in ["acme", "acme", "other"] {
        kit.publish(Message::raw("shop.placed", "1").with_tenant(tenant)).await;
    }

    let listed = shell.json(&["tenants"]);
    assert_eq!(
        (listed["backlogs"].as_array().unwrap().len(), &listed["backlogs"][0]["waiting"]),
        (1, &2.into())
    );
    assert!(run("tenants").out.contains("acme    bill          2"));
    assert!(run("status").out.contains("Paused: 1 tenant"));
    assert!(run("messages --state waiting").out.contains("its tenant is paused"));
    assert!(run("tenants resume acm").err.contains("did you mean \"acme\""));
    assert!(!run("tenants pause acme").err.contains("No waiting message"));
    assert!(run("tenants pause acmee").err.contains("No waiting message has that tenant"));
    assert_eq!(run("tenants resume acmee").code, 0);
    let lines =
        ["tenants pause x --subscription bil", "tenants resume acme", "tenants resume acme"];
    assert_eq!(lines.map(|line| run(line).code), [2, 0, 3]);
    kit.run_until_idle().await;
    assert_eq!(run("tenants").out, "No tenant has waiting messages in the inbox.\n");
}
