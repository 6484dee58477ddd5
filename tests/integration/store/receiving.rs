//! What a broker hands over, and what a handler sends it.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use ferrybox::cloudevents::{Binding, WireMessage};
use ferrybox::{Bus, EventBus, Idempotent, Message, State, Subscription};

use super::*;
use crate::scripted::{Fate, Scripted};
use crate::step;

fn on_the_wire(mut message: Message) -> WireMessage {
    message.metadata_mut().source = "test".to_owned();
    WireMessage::encode(Binding::Kafka, &message)
}

#[tokio::test(flavor = "multi_thread")]
async fn deeply_nested_and_oversized_messages_die_and_the_next_is_handled() {
    let world = World::new().await;
    let nested = format!("{}{}", "[".repeat(400_000), "]".repeat(400_000));
    let structured = format!(
        r#"{{"specversion":"1.0","id":"1","source":"s","type":"test.step","data":{nested}}}"#
    );
    let hostile = [
        on_the_wire(Message::raw("test.step", format!(r#"{{"key":{nested}}}"#)).with_key("k")),
        WireMessage::new(Binding::Nats, structured),
        WireMessage::new(Binding::Nats, nested),
        on_the_wire(Message::raw("test.step", "{}").with_header("long", "x".repeat(100_000))),
    ];
    let good = on_the_wire(step("k", 0).into_message().unwrap());
    let broker = Scripted::reliable().delivering(hostile.into_iter().chain([good]));
    let _service = start(world.consumer(broker).subscribe("x", Idempotent::new(note))).await;
    world.effects_reach(1).await;
    let dead = world.dead_reach(4).await;
    assert!(dead.iter().any(|one| one.error.as_ref().unwrap().contains("the limit is 16384")));
    for entry in dead {
        assert!(entry.attempts <= 1);
        assert!(world.admin.show(entry.id).await.unwrap().is_some());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_silent_broker_costs_a_handler_that_sends_to_it_no_attempt() {
    let (world, sends) = (World::new().await, Arc::new(AtomicUsize::new(0)));
    let counted = sends.clone();
    let broker =
        Scripted::new(
            move |_| if counted.fetch_add(1, SeqCst) == 0 { Fate::Hang } else { Fate::Confirm },
        )
        .delivering([on_the_wire(step("k", 0).into_message().unwrap())]);
    let forward =
        async |_: Envelope<Step>, bus: State<Bus>| Ok(bus.publish(step("k", 1)).await.map(drop)?);
    let builder =
        world.consumer(broker.clone()).configure(|settings| settings.handlers.timeout = ms(6000));
    let _service =
        start(builder.subscription(Subscription::new("x").on(forward).retry(RetryPolicy::none())))
            .await;
    eventually("it is sent or dead", async || {
        broker.count() + world.rows("dead").await as usize > 0
    })
    .await;
    assert_eq!((broker.of("k"), sends.load(SeqCst)), (vec![1], 2));
}
