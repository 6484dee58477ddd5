//! Microsoft's Python SDK beside ours.

use std::io::Write;
use std::process::{Command, Stdio};

use ferrybox::transport::SubscriptionSpec;
use ferrybox::{DeadLetter, EventBus, Message, Subscription, Transport};
use ferrybox_tests::servers::shared;
use serde_json::Value;

use crate::{Namespace, Seen, numbered, service, start, transport};

pub(crate) fn run(namespace: &Namespace, command: &str, input: &str) {
    let mut python = Command::new(shared("PYTHON"));
    python.args(["../tests/foreign/service_bus.py", command]).stdin(Stdio::piped());
    python.env("SERVICEBUS_URL", &namespace.url).env("SERVICEBUS_PREFIX", &namespace.prefix);
    let mut python = python.spawn().unwrap();
    python.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    assert!(python.wait().unwrap().success());
}

/// What the management API was asked, with the prefix left out.
async fn requests(namespace: &Namespace) -> Vec<Value> {
    let path = format!("$tests/requests/{}", namespace.prefix);
    let log = namespace.stand_in().ask("GET", &path, "").await;
    serde_json::from_str(&log.replace(&namespace.prefix, "P")).unwrap()
}

/// The elements of the description in a request.
fn fields(request: &mut Value) -> Option<&mut Vec<Value>> {
    request.pointer_mut("/body/content/0/content/0/content")?.as_array_mut()
}

#[tokio::test(flavor = "multi_thread")]
async fn our_management_requests_are_the_sdks() {
    let (ours, theirs) = (Namespace::fresh(), Namespace::fresh());
    let broker = || transport(&ours.url);
    let earlier = Subscription::new("x").on(async |_: Message| Ok(())).pattern("it's.<&.*");
    start(service(broker(), earlier)).await.shutdown().await.unwrap();
    start(service(broker(), Seen::default().subscription())).await.shutdown().await.unwrap();
    ours.bus().publish(numbered(0)).await.unwrap();
    let letter = DeadLetter::new(numbered(0), Some("x"), 1, "no");
    broker().bury(&SubscriptionSpec::new("x", Vec::new()), letter).await.unwrap();

    // That SDK cannot put a rule in a new subscription, so ours is compared with a rule of its own.
    let (mut asked, mut rules) = (requests(&ours).await, Vec::new());
    for fields in asked.iter_mut().filter_map(fields) {
        if let Some(at) = fields.iter().position(|one| one["name"] == "DefaultRuleDescription") {
            rules.push(fields.remove(at)["content"].clone());
        } else if fields[0]["name"] == "Filter" {
            rules.push(fields.clone().into());
        }
    }
    let line = |rule: &Value| {
        let [name, expression] = [&rule[2]["content"], &rule[0]["content"][0]["content"]];
        format!("{} {}\n", name.as_str().unwrap(), expression.as_str().unwrap())
    };
    run(&theirs, "declare", &rules.iter().map(line).collect::<String>());
    let mut expected = requests(&theirs).await;
    let their_rules: Vec<Value> =
        expected.iter_mut().filter_map(fields).map(|all| all.clone().into()).collect();
    assert!(rules.len() == 3 && rules.iter().all(|rule| their_rules.contains(rule)), "{rules:#?}");

    let (changes, looks): (Vec<_>, Vec<_>) = asked.iter().partition(|one| one["method"] != "GET");
    assert_eq!(changes.len(), 6, "{changes:#?}");
    for change in changes {
        assert!(expected.contains(change), "{change:#} is not among {expected:#?}");
    }
    for look in looks {
        let is_alike = |other: &Value| {
            ["method", "query", "accept"].iter().all(|part| other[part] == look[part])
        };
        assert!(expected.iter().any(is_alike), "{look}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn cleaning_up_deletes_all_under_a_prefix_and_nothing_else() {
    let (ours, others) = (Namespace::fresh(), Namespace::fresh());
    for namespace in [&ours, &others] {
        namespace.stand_in().create(&namespace.topic(), "Topic", &[]).await;
        namespace.stand_in().create(&format!("{}.dead.x", namespace.prefix), "Queue", &[]).await;
    }
    run(&ours, "clean", "");
    for (namespace, remains) in [(&ours, false), (&others, true)] {
        for entity in [namespace.topic(), format!("{}.dead.x", namespace.prefix)] {
            assert_eq!(
                namespace.stand_in().ask("GET", &entity, "").await.contains("<entry"),
                remains
            );
        }
    }
}
