//! Entities that someone else has made.

use ferrybox::transport::SubscriptionSpec;
use ferrybox::{EventBus, HandlerError, Message, Subscription, Transport};
use ferrybox_tests::{eventually, with_option};

use crate::{Namespace, Seen, codes, numbered, sdk, service, start, transport};

fn spec() -> SubscriptionSpec {
    SubscriptionSpec::new("x", vec!["shop.*".parse().unwrap()])
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subscription_with_the_services_defaults_is_used_and_its_risks_are_found() {
    let (namespace, seen) = (Namespace::fresh(), Seen::default());
    let (stand_in, topic) = (namespace.stand_in(), namespace.topic());
    stand_in.create(&topic, "Topic", &[]).await;
    let settings = [("DefaultMessageTimeToLive", "PT10M"), ("AutoDeleteOnIdle", "P1D")];
    stand_in.create(&format!("{topic}/subscriptions/x"), "Subscription", &settings).await;
    let broker = transport(&with_option(&namespace.url, "declare=false"));
    let found = broker.diagnose(&[spec()]).await.unwrap();
    assert_eq!(codes(&found), ["order", "missing", "delivery-limit", "retention", "retention"]);

    // Its rule takes everything.
    let _service = start(service(broker.clone(), seen.subscription())).await;
    let other = Message::raw("bank.paid", "other").with_key("k");
    assert!(namespace.bus().publish_all([other, numbered(0)]).await.iter().all(Result::is_ok));
    eventually("both are settled", async || broker.backlog(&spec()).await.unwrap() == Some(0))
        .await;
    assert_eq!(seen.reaches(1).await, ["0"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_native_dead_letter_is_reported_and_can_be_read() {
    let (namespace, seen) = (Namespace::fresh(), Seen::default());
    let broker = transport(&namespace.url);
    let _service = start(service(broker.clone(), seen.subscription())).await;
    sdk::run(&namespace, "plain", "");
    let found = broker.diagnose(&[]).await.unwrap();
    assert_eq!(codes(&found), ["dead-letters"]);

    let queue = found.findings[0].remedy.split('"').nth(1).unwrap();
    let noted = seen.clone();
    let note = async move |message: Message| {
        noted.0.lock().push(message.event_type().to_owned());
        Ok(())
    };
    let rescue =
        Subscription::new("rescue").on(note).pattern("**").read_from(queue).adapt(|wire| {
            assert!(wire.header("DeadLetterReason").is_some());
            Ok(Message::raw(wire.property("subject").ok_or("no subject")?, wire.body().clone()))
        });
    let _rescuer = start(service(broker.clone(), rescue)).await;
    assert_eq!(seen.reaches(1).await, ["shop.placed"]);
    let is_clear = async || codes(&broker.diagnose(&[]).await.unwrap()).is_empty();
    eventually("the queue is empty", is_clear).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replay_never_goes_into_someone_elses_queue() {
    let (namespace, seen) = (Namespace::fresh(), Seen::default());
    let (broker, queue) = (transport(&namespace.url), format!("{}-theirs", namespace.prefix));
    namespace.stand_in().create(&queue, "Queue", &[]).await;
    let fail = async |_: Message| Err::<(), _>(HandlerError::permanent("not yet"));
    let failing = Subscription::new("x").on(fail).pattern("shop.*").read_from(&queue);
    let failing = start(service(broker.clone(), failing)).await;
    namespace.bus().publish(numbered(0).with_destination(&queue)).await.unwrap();
    eventually("it is dead", async || broker.dead_letters("x", 9).await.unwrap().len() == 1).await;
    failing.shutdown().await.unwrap();

    assert_eq!(broker.replay_dead_letters("x", 9).await.unwrap(), 1);
    let mut theirs = spec();
    theirs.source = Some(queue.clone());
    assert_eq!(broker.backlog(&theirs).await.unwrap(), Some(0));
    let _mended = start(service(broker, seen.subscription().read_from(&queue))).await;
    assert_eq!(seen.reaches(1).await, ["0"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_loose_filter_lets_through_is_skipped() {
    let (namespace, seen) = (Namespace::fresh(), Seen::default());
    let broker = transport(&namespace.url);
    let everything = Subscription::new("all").on(async |_: Message| Ok(())).pattern("**");
    let loose = service(broker.clone(), seen.subscription().pattern("*.b.**"));
    let _service = start(loose.subscription(everything)).await;
    let events = ["a.a.b.c", "a.b.c"].map(|name| Message::raw(name, name).with_key("k"));
    assert!(namespace.bus().publish_all(events).await.iter().all(Result::is_ok));
    assert_eq!(seen.reaches(1).await, ["a.b.c"]);
    assert!(broker.dead_letters("x", 9).await.unwrap().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_queue_in_place_of_the_topic_is_refused_by_name() {
    let namespace = Namespace::fresh();
    namespace.stand_in().create(&namespace.topic(), "Queue", &[]).await;
    let reading = service(transport(&namespace.url), Seen::default().subscription());
    let errors = [
        reading.run_until(std::future::pending::<()>()).await.unwrap_err(),
        ferrybox::EventBus::publish(&namespace.bus(), crate::numbered(0)).await.unwrap_err(),
    ];
    assert!(errors.iter().all(|error| error.to_string().contains("it is a queue")), "{errors:?}");
}
