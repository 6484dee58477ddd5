//! Brokers as they are really set up: limits, policies, rights and other teams' topics.

mod kafka;
mod kafka_coordinator;
mod kafka_fencing;
mod kafka_first_batch;
pub mod kafka_runs;
mod nats;
mod nats_order;
mod rabbitmq;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use ferrybox::transport::{Sink, SubscriptionSpec};
use ferrybox::{Bus, Envelope, EventBus, HandlerError, Service, Subscription, Transport};
use ferrybox_tests::eventually;
use parking_lot::Mutex;

use super::transport;
use crate::postgres::store::start;
use crate::{Ask, Step, step};

/// The steps that a handler has taken.
#[derive(Clone, Default)]
struct Seen {
    steps: Arc<Mutex<Vec<Envelope<Step>>>>,
    refuses: Arc<AtomicBool>,
}

impl Seen {
    fn subscription(&self, name: &str) -> Subscription {
        let seen = self.clone();
        Subscription::new(name).on(async move |event: Envelope<Step>| {
            if seen.refuses.load(SeqCst) {
                return Err(HandlerError::permanent("not now"));
            }
            seen.steps.lock().push(event);
            Ok(())
        })
    }

    fn numbers(&self) -> Vec<i64> {
        self.steps.lock().iter().map(|event| event.number).collect()
    }

    async fn reach(&self, count: usize) {
        eventually(&format!("{count} are seen"), async || self.steps.lock().len() >= count).await;
    }
}

/// Each step's number, without the copies.
fn firsts(seen: &Seen) -> Vec<i64> {
    let mut known = std::collections::HashSet::new();
    seen.numbers().into_iter().filter(|number| known.insert(*number)).collect()
}

async fn serve(url: &str, subscription: Subscription) -> Service {
    start(Service::builder("test", transport(url)).subscription(subscription)).await
}

async fn dead_reach(broker: &impl Transport, subscription: &str, count: usize) {
    let has_all = async || broker.dead_letters(subscription, 1000).await.unwrap().len() == count;
    eventually(&format!("{count} are dead"), has_all).await;
}

/// Waits until a finding of this kind says so.
async fn finds(url: &str, specs: &[SubscriptionSpec], code: &str, says: &str) {
    let broker = transport(url);
    let is_found = async || {
        let all = broker.diagnose(specs).await.unwrap().findings;
        all.iter().any(|one| one.code == code && one.risk.contains(says))
    };
    eventually(&format!("{code} is found: {says}"), is_found).await;
}

async fn is_healthy(url: &str) {
    let found = transport(url).diagnose(&[]).await.unwrap();
    assert!(found.findings.is_empty(), "{found:?}");
}

fn reading(source: &str) -> [SubscriptionSpec; 1] {
    let mut spec = SubscriptionSpec::new("x", Vec::new());
    spec.source = Some(source.to_owned());
    [spec]
}

/// Publishes, handles, buries, lists, replays, requests and tails, with the subscription `x`.
async fn does_everything(url: &str) {
    let (seen, broker) = (Seen::default(), transport(url));
    let builder = Service::builder("test", broker.clone()).subscription(seen.subscription("x"));
    let service =
        start(builder.subscribe("answer", async |_: Envelope<Ask>| Ok(step("answer", 7)))).await;
    seen.refuses.store(true, SeqCst);
    service.bus().publish(step("k", 0)).await.unwrap();
    dead_reach(&broker, "x", 1).await;
    seen.refuses.store(false, SeqCst);
    assert_eq!(broker.replay_dead_letters("x", 10).await.unwrap(), 1);
    seen.reach(1).await;
    assert_eq!(service.bus().request(Ask(0)).await.unwrap().number, 7);

    let (spec, (sink, mut tail)) =
        (SubscriptionSpec::temporary(vec!["test.step".parse().unwrap()]), Sink::new(10));
    let tailing = async {
        sink.became_ready().await;
        Bus::new("test", transport(url)).publish(step("k", 1)).await.unwrap();
        tail.next().await.unwrap();
    };
    tokio::select! {
        ended = broker.consume(&spec, sink.clone()) => panic!("{ended:?}"),
        () = tailing => {}
    }
    // Nothing may be left for the next service of this name.
    seen.reach(2).await;
    service.shutdown().await.unwrap();
}

/// `theirs` is both a destination and a source. `length` counts all that was ever written to it.
async fn a_replay_stays_out_of_their_source(
    url: &str,
    theirs: &str,
    length: impl AsyncFn() -> u64,
) {
    let (seen, broker) = (Seen::default(), transport(url));
    let service = serve(url, seen.subscription("x").read_from(theirs)).await;
    seen.refuses.store(true, SeqCst);
    service.bus().publish(Envelope::new(step("k", 0)).with_destination(theirs)).await.unwrap();
    dead_reach(&broker, "x", 1).await;
    seen.refuses.store(false, SeqCst);
    assert_eq!(broker.replay_dead_letters("x", 10).await.unwrap(), 1);
    seen.reach(1).await;
    assert_eq!((seen.numbers(), length().await), (vec![0], 1));
    service.shutdown().await.unwrap();
}

#[test]
fn a_url_is_taken_or_refused_with_the_true_cause() {
    let refusal = |url| ferrybox::transport_from_url(url).err().unwrap().to_string();
    assert!(refusal("kafka://localhost/orders").contains("a path does not name the topic"));
    assert!(refusal("nats://localhost/orders").contains("`?events=NAME`"));
    assert!(refusal("nats://localhost?in_flight=0").ends_with("`in_flight` is from 1 to 1024"));
    assert!(refusal("kafka://:hunter2@localhost").ends_with("write `user:password@`"));
    assert!(refusal("amqp://localhost?management=localhost").contains("`management` is a URL"));
    for url in
        ["kafka://localhost/", "kafka://localhost/orders?events=orders", "nats://a:1,nats://b:2"]
    {
        ferrybox::transport_from_url(url).unwrap();
    }
}
