//! Scenarios for a transport under services that have no database.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use ferrybox_core::{
    Envelope, ErrorKind, Event, EventBus, HandlerError, Message, Pattern, RetryPolicy, Service,
    ServiceBuilder, Subscription,
};
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Broker, eventually, number_of, numbered};

/// What each labelled subscription or instance has handled, in order.
#[derive(Clone, Default)]
struct Seen(Arc<Mutex<Vec<(usize, Message)>>>);

impl Seen {
    fn subscription(&self, name: &str, label: usize, patterns: &[&str]) -> Subscription {
        let seen = self.clone();
        let note = async move |message: Message| {
            seen.0.lock().push((label, message));
            Ok(())
        };
        patterns.iter().fold(Subscription::new(name).on(note), |subscription, pattern| {
            subscription.pattern(pattern)
        })
    }

    fn by(&self, label: usize) -> Vec<Message> {
        self.0
            .lock()
            .iter()
            .filter(|(by, _)| *by == label)
            .map(|(_, message)| message.clone())
            .collect()
    }
}

async fn start(broker: &Broker, wire: impl FnOnce(ServiceBuilder) -> ServiceBuilder) -> Service {
    let service =
        wire(Service::builder("conformance", broker.connect())).start().expect("valid wiring");
    eventually("the service is ready", async || {
        service.health().is_ready() || !service.health().is_live()
    })
    .await;
    service.ready().await.expect("a running service");
    service
}

pub async fn patterns_mean_the_same_everywhere(broker: &Broker) {
    let mut random = fastrand::Rng::with_seed(7);
    let mut sets: Vec<Vec<String>> =
        vec![vec!["a.*".into()], vec!["a.**".into()], vec!["**".into()]];
    for _ in 0..3 {
        let mut pattern = || {
            let mut words: Vec<_> =
                (0..random.usize(1..3)).map(|_| ["a", "b", "*"][random.usize(..3)]).collect();
            words.extend(random.bool().then_some("**"));
            words.join(".")
        };
        sets.push(vec![pattern(), pattern()]);
    }
    let seen = Seen::default();
    let subscribe = |builder: ServiceBuilder, (label, set): (usize, &Vec<String>)| {
        builder.subscription(seen.subscription(
            &format!("set-{label}"),
            label,
            &set.iter().map(String::as_str).collect::<Vec<_>>(),
        ))
    };
    let _service = start(broker, |builder| sets.iter().enumerate().fold(builder, subscribe)).await;

    let words = |depth: u32, bits: usize| {
        (0..depth).map(|bit| ["a", "b"][bits >> bit & 1]).collect::<Vec<_>>().join(".")
    };
    let types: Vec<_> =
        (1..=4).flat_map(|depth| (0..1 << depth).map(move |bits| words(depth, bits))).collect();
    let outcomes = broker
        .bus()
        .publish_all(types.iter().map(|name| Message::raw(name, "").with_key("k")))
        .await;
    assert!(outcomes.iter().all(Result::is_ok), "{outcomes:?}");
    for (label, set) in sets.iter().enumerate() {
        let matches = |name: &&String| {
            set.iter().any(|pattern| pattern.parse::<Pattern>().expect("valid").matches(name))
        };
        let expected: Vec<_> = types.iter().filter(matches).cloned().collect();
        eventually("each subscription has its messages", async || {
            seen.by(label).len() >= expected.len()
        })
        .await;
        let got: Vec<_> =
            seen.by(label).iter().map(|message| message.event_type().to_owned()).collect();
        assert_eq!(got, expected, "for {set:?}");
    }
}

/// Publishes rounds of `keys` until both instances have had work, and returns the number of rounds.
async fn feed_both(broker: &Broker, seen: &Seen, keys: usize) -> usize {
    let (bus, mut rounds) = (broker.bus(), 0);
    let feed = async || {
        let round = (0..keys).map(|key| {
            numbered(["shop.placed", "shop.paid"][rounds % 2], &key.to_string(), rounds)
        });
        let twice =
            bus.publish_all(round.chain((0..8).map(|n| numbered("shop.filler", "0", n)))).await;
        assert!(twice.iter().all(Result::is_ok), "{twice:?}");
        rounds += 1;
        rounds >= 10 && !seen.by(0).is_empty() && !seen.by(1).is_empty()
    };
    eventually("both instances have had work", feed).await;
    rounds
}

pub async fn instances_share_the_work_in_order_per_key(broker: &Broker) {
    let seen = Seen::default();
    let _first =
        start(broker, |builder| builder.subscription(seen.subscription("shared", 0, &["shop.*"])))
            .await;
    let _second =
        start(broker, |builder| builder.subscription(seen.subscription("shared", 1, &["shop.*"])))
            .await;
    let rounds = feed_both(broker, &seen, 40).await;
    let first_arrivals = || {
        let (mut known, mut by_key) = (HashSet::new(), HashMap::<String, Vec<usize>>::new());
        for (_, message) in
            seen.0.lock().iter().filter(|(_, message)| message.event_type() != "shop.filler")
        {
            if known.insert(message.id()) {
                by_key
                    .entry(message.key().unwrap_or_default().to_owned())
                    .or_default()
                    .push(number_of(message));
            }
        }
        by_key
    };
    eventually("all have arrived", async || {
        first_arrivals().values().map(Vec::len).sum::<usize>() == 40 * rounds
    })
    .await;
    for (key, numbers) in first_arrivals() {
        assert_eq!(numbers, (0..rounds).collect::<Vec<_>>(), "for the key {key}");
    }
}

pub async fn unordered_instances_share_one_key(broker: &Broker) {
    let seen = Seen::default();
    let instance = |label| seen.subscription("any-order", label, &["shop.*"]).unordered();
    let _first = start(broker, |builder| builder.subscription(instance(0))).await;
    let _second = start(broker, |builder| builder.subscription(instance(1))).await;
    // A partitioned log gives each key to one instance whatever the subscription asks for.
    let keys = if broker.capabilities().routes { 1 } else { 40 };
    let rounds = feed_both(broker, &seen, keys).await;
    let arrived =
        || seen.0.lock().iter().map(|(_, message)| message.id()).collect::<HashSet<_>>().len();
    eventually("all have arrived", async || arrived() == (keys + 8) * rounds).await;
}

pub async fn a_changed_pattern_leaves_nothing_stale(broker: &Broker) {
    let seen = Seen::default();
    let old = start(broker, |builder| {
        builder.subscription(seen.subscription("moving", 0, &["shop.old"]))
    })
    .await;
    old.shutdown().await.expect("a clean stop");
    let _new = start(broker, |builder| {
        builder.subscription(seen.subscription("moving", 1, &["bank.new"]))
    })
    .await;
    let outcomes = broker
        .bus()
        .publish_all([numbered("shop.old", "k", 0), numbered("bank.new", "k", 1)])
        .await;
    let stale = outcomes[0].as_ref().err().map(|error| error.kind());
    assert_eq!(stale, broker.capabilities().routes.then_some(ErrorKind::Unrouted));
    eventually("the new type arrives", async || !seen.by(1).is_empty()).await;
    assert_eq!(seen.by(1).iter().map(number_of).collect::<Vec<_>>(), [1]);
}

pub async fn a_dead_letter_is_replayed_to_its_subscription_alone(broker: &Broker) {
    let (seen, is_fixed) = (Seen::default(), Arc::new(AtomicBool::new(false)));
    let (noted, fixed) = (seen.clone(), is_fixed.clone());
    let picky = async move |message: Message| {
        if number_of(&message) == 0 && !fixed.load(SeqCst) {
            return Err("card declined\r\n".into());
        }
        noted.0.lock().push((0, message));
        Ok(())
    };
    let twice = RetryPolicy::waits([Duration::from_millis(10)]);
    let picky = Subscription::new("picky").on(picky).pattern("shop.*").retry(twice);
    let _service = start(broker, |builder| {
        builder.subscription(picky).subscription(seen.subscription("other", 1, &["shop.*"]))
    })
    .await;
    let (bus, transport) = (broker.bus(), broker.connect());
    let outcomes =
        bus.publish_all([numbered("shop.placed", "k", 0), numbered("shop.placed", "k", 1)]).await;
    eventually("the key has gone on", async || seen.by(0).len() == 1).await;
    if transport.capabilities().in_process {
        let error = outcomes[0].as_ref().expect_err("the failure goes back to the publisher");
        return assert!(error.to_string().contains("picky gave up: card declined"), "{error}");
    }

    for _ in 0..2 {
        let letters = transport.dead_letters("picky", 10).await.expect("a list");
        let listed: Vec<_> =
            letters.iter().map(|l| (number_of(l.message()), l.attempts(), l.reason())).collect();
        assert_eq!(listed, [(0, 2, "card declined\\r\\n")]);
    }
    assert!(transport.dead_letters("other", 10).await.expect("a list").is_empty());
    is_fixed.store(true, SeqCst);
    assert_eq!(transport.replay_dead_letters("picky", 10).await.expect("a replay"), 1);
    bus.publish(numbered("shop.placed", "k", 2)).await.expect("confirmed");
    eventually("both have the last message", async || {
        seen.by(0).len() >= 3 && seen.by(1).len() >= 3
    })
    .await;
    assert_eq!(seen.by(0).iter().map(number_of).collect::<Vec<_>>(), [1, 0, 2]);
    assert_eq!(seen.by(1).iter().map(number_of).collect::<Vec<_>>(), [0, 1, 2]);
    assert!(transport.dead_letters("picky", 10).await.expect("a list").is_empty());
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "maths.double", reply = Doubled)]
struct Double(u32);

#[derive(Debug, Serialize, Deserialize, Event)]
#[event(name = "maths.doubled")]
struct Doubled(u32);

pub async fn a_command_waits_for_its_one_receiver(broker: &Broker) {
    let bus = broker.bus();
    let mut sent = tokio::spawn({
        let bus = bus.clone();
        async move { bus.publish(Double(0)).await }
    });
    if !broker.capabilities().in_process {
        (&mut sent).await.expect("no panic").expect("confirmed with no receiver");
    }
    let seen = Arc::new(Mutex::new(Vec::new()));
    let receiver = |name| {
        let seen = seen.clone();
        Subscription::new(name).on(async move |command: Envelope<Double>| {
            seen.lock().push(command.0);
            Ok(())
        })
    };
    let _first = start(broker, |builder| builder.subscription(receiver("first"))).await;
    eventually("the waiting command arrives", async || *seen.lock() == [0]).await;
    let _second = start(broker, |builder| builder.subscription(receiver("second"))).await;
    assert!(bus.publish_all((1..40).map(Double)).await.iter().all(Result::is_ok));
    eventually("all have arrived", async || {
        seen.lock().iter().collect::<BTreeSet<_>>().len() == 40
    })
    .await;
    // A hand-over between the two may repeat a few, but each does not get its own copy.
    assert!(seen.lock().len() < 60, "{:?}", seen.lock());
}

pub async fn requests_from_several_instances_get_their_own_replies(broker: &Broker) {
    async fn double(command: Envelope<Double>) -> Result<Doubled, HandlerError> {
        command.0.checked_mul(2).map(Doubled).ok_or_else(|| HandlerError::permanent("too large"))
    }
    let _service = start(broker, |builder| builder.subscribe("double", double)).await;
    let buses = [broker.bus(), broker.bus()];
    let replies = join_all((0..60).map(|n| buses[n as usize % 2].request(Double(n)))).await;
    let replies: Vec<_> = replies.into_iter().map(|reply| reply.expect("a reply").0).collect();
    assert_eq!(replies, (0..60).map(|n| n * 2).collect::<Vec<_>>());
    let failure = buses[0].request(Double(u32::MAX)).await.expect_err("the handler's failure");
    assert_eq!(failure.kind(), ErrorKind::Handler);
    assert!(failure.to_string().contains("too large"), "{failure}");
}
