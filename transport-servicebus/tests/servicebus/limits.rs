//! Throttling, quotas, locks and the service's own dead letters.

use std::time::Duration;

use ferrybox::transport::{SendOutcome, Sink, SubscriptionSpec};
use ferrybox::{ErrorKind, EventBus, Message, Transport};
use ferrybox_tests::eventually;
use futures_util::StreamExt;

use crate::{Namespace, Seen, codes, numbered, service, start, transport};

fn spec() -> SubscriptionSpec {
    SubscriptionSpec::new("x", vec!["shop.*".parse().unwrap()])
}

async fn outcome(transport: &impl Transport, mut message: Message) -> SendOutcome {
    message.metadata_mut().source = "test".to_owned();
    transport.send(vec![message]).next().await.unwrap().1
}

#[tokio::test(flavor = "multi_thread")]
async fn throttling_is_an_outage_at_both_ends() {
    let (namespace, seen) = (Namespace::fresh(), Seen::default());
    let sender = transport(&namespace.url);
    let service = start(service(transport(&namespace.url), seen.subscription())).await;
    assert!(matches!(outcome(&sender, numbered(0)).await, SendOutcome::Confirmed));
    seen.reaches(1).await;

    namespace.stand_in().throttle(&namespace.prefix, true).await;
    // One has the rules already, and the other must ask for them.
    for sender in [sender.clone(), transport(&namespace.url)] {
        let SendOutcome::Unknown(error) = outcome(&sender, numbered(9)).await else { panic!() };
        assert!(error.is_transient() && error.to_string().contains("throttled"), "{error}");
    }
    namespace.stand_in().throttle(&namespace.prefix, false).await;
    assert!(matches!(outcome(&sender, numbered(1)).await, SendOutcome::Confirmed));
    assert_eq!(seen.reaches(2).await, ["0", "1"]);

    namespace.stand_in().throttle(&namespace.prefix, true).await;
    eventually("health says so", async || service.health().to_string().contains("throttled")).await;
    assert!(service.health().is_live());
    namespace.stand_in().throttle(&namespace.prefix, false).await;
    eventually("it is ready again", async || service.health().is_ready()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_topic_is_an_outage_that_the_doctor_finds() {
    let namespace = Namespace::fresh();
    namespace.stand_in().create(&namespace.topic(), "Topic", &[("MaxSizeInMegabytes", "1")]).await;
    let sender = transport(&namespace.url);
    start(service(sender.clone(), Seen::default().subscription())).await.shutdown().await.unwrap();
    let large = || Message::raw("shop.placed", vec![b'1'; 220_000]);
    for _ in 0..5 {
        assert!(matches!(outcome(&sender, large()).await, SendOutcome::Confirmed));
    }
    let SendOutcome::Unknown(error) = outcome(&sender, large()).await else { panic!() };
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert_eq!(codes(&sender.diagnose(&[]).await.unwrap()), ["resources"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_resend_is_dropped_as_a_copy() {
    let (namespace, seen) = (Namespace::fresh(), Seen::default());
    let sender = transport(&namespace.url);
    let _service = start(service(sender.clone(), seen.subscription())).await;
    let first = numbered(0);
    for message in [first.clone(), first, numbered(1)] {
        assert!(matches!(outcome(&sender, message).await, SendOutcome::Confirmed));
    }
    assert_eq!(seen.reaches(2).await, ["0", "1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_message_outlives_more_deliveries_than_the_services_default() {
    let (namespace, mut spec) = (Namespace::fresh(), spec());
    spec.ordered = false;
    let broker = transport(&namespace.url);
    let unordered = Seen::default().subscription().unordered();
    start(service(broker.clone(), unordered)).await.shutdown().await.unwrap();
    let described = format!("{}/subscriptions", namespace.topic());
    let described = namespace.stand_in().ask("GET", &described, "").await;
    assert!(described.contains("<MaxDeliveryCount>2147483647<"), "{described}");
    namespace.bus().publish(numbered(0)).await.unwrap();
    for _ in 0..12 {
        let (sink, mut deliveries) = Sink::new(1);
        let receive = async move { drop(deliveries.next().await.unwrap()) };
        tokio::join!(broker.consume(&spec, sink), receive).0.unwrap();
    }
    assert_eq!(broker.backlog(&spec).await.unwrap(), Some(1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handler_outlasts_a_messages_own_lock() {
    let (namespace, seen) = (Namespace::fresh(), Seen::default());
    let (broker, mut spec) = (transport(&namespace.url), spec());
    spec.ordered = false;
    let slow = seen.after(Duration::from_secs(7)).unordered();
    let _service = start(service(broker.clone(), slow)).await;
    namespace.bus().publish(numbered(0)).await.unwrap();
    eventually("it is settled", async || broker.backlog(&spec).await.unwrap() == Some(0)).await;
    assert_eq!(seen.reaches(1).await, ["0"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_that_cannot_be_renewed_revokes_its_deliveries() {
    let namespace = Namespace::fresh();
    let (broker, (sink, mut deliveries)) = (transport(&namespace.url), Sink::new(10));
    let fed = sink.clone();
    let consuming = tokio::spawn(async move { broker.consume(&spec(), fed).await });
    sink.became_ready().await;
    namespace.bus().publish(numbered(0)).await.unwrap();
    let delivery = deliveries.next().await.unwrap();
    assert!(!delivery.is_revoked());
    namespace.stand_in().throttle(&namespace.prefix, true).await;
    eventually("it is revoked", async || delivery.is_revoked()).await;
    consuming.abort();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_listing_of_dead_letters_goes_through_every_page() {
    let broker = transport(&Namespace::fresh().url);
    for number in 0..120 {
        let mut message = numbered(number);
        message.metadata_mut().source = "test".to_owned();
        broker.bury(&spec(), ferrybox::DeadLetter::new(message, Some("x"), 1, "no")).await.unwrap();
    }
    let listed = broker.dead_letters("x", 110).await.unwrap();
    let payloads: Vec<_> = listed.iter().map(|letter| letter.message().payload().clone()).collect();
    assert_eq!(payloads, (0..110).map(|number| number.to_string()).collect::<Vec<_>>());
    let error = broker.replay_dead_letters("x", 10).await.unwrap_err();
    assert!(error.to_string().contains("no such subscription"), "{error}");
    assert_eq!(broker.dead_letters("x", 1000).await.unwrap().len(), 120);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_largest_event_that_is_taken_can_die_and_be_listed() {
    let namespace = Namespace::fresh();
    let broker = transport(&namespace.url);
    let fail = async |_: Message| Err::<(), _>(ferrybox::HandlerError::permanent("é".repeat(5000)));
    let failing = ferrybox::Subscription::new("x").on(fail).pattern("shop.*");
    let _service = start(service(broker.clone(), failing)).await;
    let mut taken = 0;
    for size in (256_000..262_200).step_by(200) {
        match outcome(&broker, Message::raw("shop.placed", vec![b'1'; size])).await {
            SendOutcome::Confirmed => taken += 1,
            SendOutcome::Refused(error) => {
                assert!(error.to_string().contains("the limit there is 258048"))
            }
            other => panic!("{other:?}"),
        }
    }
    assert!((1..10).contains(&taken), "{taken}");
    let listed = async || broker.dead_letters("x", 100).await.unwrap().len() == taken;
    eventually("all are dead", listed).await;
}
