//! Scenarios for a transport by itself.

use ferrybox_core::transport::{SendOutcome, SubscriptionSpec};
use ferrybox_core::{ErrorKind, EventBus, Message, Origin};
use futures_util::StreamExt;
use tokio::task::JoinHandle;

use super::tap::{Tap, spec};
use super::{Broker, eventually, number_of, numbered};

/// Sends in the background, because in memory a confirmation waits for the consumer.
fn send(broker: &Broker, messages: impl IntoIterator<Item = Message>) -> JoinHandle<()> {
    let (bus, messages) = (broker.bus(), messages.into_iter().collect());
    tokio::spawn(async move {
        for outcome in bus.publish_messages(messages).await {
            outcome.expect("a confirmation");
        }
    })
}

fn numbers(messages: &[Message]) -> Vec<usize> {
    messages.iter().map(number_of).collect()
}

pub async fn every_attribute_and_byte_arrives_unchanged(broker: &Broker) {
    let mut tap = Tap::open(broker, &spec("all", "shop.**")).await;
    let awkward = " größe \"100%\" 日本 🚢 ";
    let cause =
        Message::raw("shop.cause", "").with_tenant(awkward).with_correlation_id(awkward.repeat(30));
    let mut messages = vec![
        Origin::caused_by(&cause)
            .sync_scope(|| Message::raw("shop.größe", (0..=255).collect::<Vec<u8>>())),
        Message::raw("shop.empty", "")
            .with_header("note", awkward)
            .with_header("blank", "")
            .with_header("X-Request-Id", "é %41")
            .with_header("cc", "x"),
        Message::raw("shop.long", "{}")
            .with_header("long", "é".repeat(7500))
            .with_content_type("text/x; a=\"b c\""),
        Message::raw("shop.large", vec![7; broker.largest_message.saturating_sub(16_000)])
            .with_header("long", "é".repeat(7500)),
    ];
    for message in &mut messages {
        let metadata = message.metadata_mut();
        (metadata.key, metadata.source) = (Some(awkward.to_owned()), "urn:shop/ü".to_owned());
    }
    let sent = send(broker, messages.clone());
    for (mut received, expected) in tap.take(messages.len()).await.into_iter().zip(messages) {
        // A subscriber that traces gives each message a context as it is published.
        received.metadata_mut().attributes.remove(ferrybox_core::attribute::TRACE_PARENT);
        assert_eq!(received.metadata(), expected.metadata());
        assert!(
            received.payload() == expected.payload(),
            "the payload of {} changed",
            expected.event_type()
        );
    }
    sent.await.expect("all confirmed");
}

pub async fn an_unmatched_message_is_unrouted_or_kept_for_later(broker: &Broker) {
    let mut tap = Tap::open(broker, &spec("known", "shop.known")).await;
    let unmatched = |number: usize| number % 7 == 3;
    let batch = (0..50).map(|n| {
        numbered(if unmatched(n) { "shop.other" } else { "shop.known" }, &n.to_string(), n)
    });
    let bus = broker.bus();
    let (outcomes, _) = tokio::join!(bus.publish_all(batch), tap.take(43));
    let blamed: Vec<_> =
        outcomes.iter().map(|outcome| outcome.as_ref().err().map(|error| error.kind())).collect();
    let routes = broker.capabilities().routes;
    assert_eq!(
        blamed,
        (0..50)
            .map(|n| (routes && unmatched(n)).then_some(ErrorKind::Unrouted))
            .collect::<Vec<_>>()
    );
    if !routes {
        let mut kept =
            numbers(&Tap::open(broker, &spec("later", "shop.other")).await.take(7).await);
        kept.sort_unstable();
        assert_eq!(kept, (0..50).filter(|n| unmatched(*n)).collect::<Vec<_>>());
    }
}

pub async fn a_subscription_keeps_messages_while_it_has_no_consumer(broker: &Broker) {
    let spec = spec("away", "shop.*");
    Tap::open(broker, &spec).await.close().await;
    let mut sent = send(broker, (0..5).map(|n| numbered("shop.placed", "k", n)));
    if !broker.capabilities().in_process {
        (&mut sent).await.expect("all confirmed");
    }
    assert_eq!(numbers(&Tap::open(broker, &spec).await.take(5).await), [0, 1, 2, 3, 4]);
}

pub async fn after_a_crash_unsettled_messages_come_again_in_order(broker: &Broker) {
    let mut spec = spec("crashing", "shop.*");
    spec.prefetch = 20;
    let mut first = Tap::open(broker, &spec).await;
    let mut sent =
        send(broker, (0..60).map(|n| numbered(["shop.placed", "shop.paid"][n % 2], "k", n)));
    if !broker.capabilities().in_process {
        (&mut sent).await.expect("all confirmed");
    }
    assert_eq!(numbers(&first.take(3).await), [0, 1, 2]);
    let (fourth, unsettled) = first.next().await;
    assert_eq!(number_of(&fourth), 3);
    drop(first);
    eventually("the delivery is revoked", async || unsettled.is_revoked()).await;

    // A crash may lose any of the acknowledgements, and so bring back any of the first three.
    let mut second = Tap::open(broker, &spec).await;
    let mut again = Vec::new();
    while again.last() != Some(&59) {
        again.extend(numbers(&second.take(1).await));
    }
    assert!(again.is_sorted_by(|earlier, later| earlier < later), "{again:?}");
    again.retain(|number| *number >= 3);
    assert_eq!(again, (3..60).collect::<Vec<_>>());
}

pub async fn settled_messages_leave_no_lag_and_do_not_come_again(broker: &Broker) {
    let spec = spec("nine", "shop.*");
    let mut first = Tap::open(broker, &spec).await;
    let sent = send(broker, (0..9).map(|n| numbered("shop.placed", &(n % 3).to_string(), n)));
    first.take(9).await;
    first.close().await;
    sent.await.expect("all confirmed");

    let mut second = Tap::open(broker, &spec).await;
    eventually("the lag is known", async || second.sink.lag().is_some()).await;
    assert_eq!(second.sink.lag(), Some(0));
    // A copy would come before the next message of its key.
    let _sent = send(broker, (9..12).map(|n| numbered("shop.placed", &(n % 3).to_string(), n)));
    assert!(numbers(&second.take(3).await).iter().all(|number| *number >= 9));
}

pub async fn prefetch_is_bounded_and_the_rest_shows_as_lag(broker: &Broker) {
    let mut spec = spec("stalled", "shop.*");
    spec.prefetch = 32;
    let mut tap = Tap::open(broker, &spec).await;
    let sent = send(broker, (0..400).map(|n| numbered("shop.placed", &n.to_string(), n)));
    eventually("it has deliveries, and the lag is 400", async || {
        tap.sink.unsettled() > 0 && tap.sink.lag() == Some(400)
    })
    .await;
    assert!(tap.sink.unsettled() <= 2 * spec.prefetch, "{} are unsettled", tap.sink.unsettled());
    let mut all = numbers(&tap.take(400).await);
    all.sort_unstable();
    assert_eq!(all, (0..400).collect::<Vec<_>>());
    sent.await.expect("all confirmed");
    eventually("the lag is 0", async || tap.sink.lag() == Some(0)).await;
}

pub async fn a_temporary_subscription_gets_only_what_comes_while_it_lasts(broker: &Broker) {
    let bus = broker.bus();
    let before = bus.publish(numbered("shop.placed", "k", 0)).await;
    assert_eq!(before.is_err(), broker.capabilities().routes);
    let mut tap =
        Tap::open(broker, &SubscriptionSpec::temporary(spec("any", "shop.*").patterns)).await;
    let sent = send(broker, [numbered("shop.placed", "k", 1)]);
    assert_eq!(numbers(&tap.take(1).await), [1]);
    sent.await.expect("confirmed");
    tap.close().await;
    if broker.capabilities().routes {
        let is_unrouted = async || {
            bus.publish(numbered("shop.placed", "k", 2))
                .await
                .is_err_and(|e| e.kind() == ErrorKind::Unrouted)
        };
        eventually("nothing takes the type any more", is_unrouted).await;
    }
}

/// It needs a broker that refuses a message of 20 MB.
pub async fn an_oversized_message_is_refused_alone(broker: &Broker) {
    let mut tap = Tap::open(broker, &spec("sizes", "shop.*")).await;
    let sized = |size| {
        let mut message = Message::raw("shop.placed", vec![b'1'; size]);
        message.metadata_mut().source = "conformance".to_owned();
        message
    };
    let (transport, has_limit) = (broker.connect(), !broker.capabilities().in_process);
    let sending = transport.send(vec![sized(1), sized(20 << 20), sized(1)]).collect::<Vec<_>>();
    let (mut outcomes, _) = tokio::join!(sending, tap.take(if has_limit { 2 } else { 3 }));
    outcomes.sort_by_key(|(index, _)| *index);
    let refused: Vec<_> = outcomes
        .iter()
        .map(|(_, outcome)| match outcome {
            SendOutcome::Confirmed => false,
            SendOutcome::Refused(_) => true,
            other => panic!("{other:?}"),
        })
        .collect();
    assert_eq!(refused, [false, has_limit, false]);
}
