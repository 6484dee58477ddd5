//! Stored messages that meet another version of their subscription.

use ferrybox::admin::Action;
use ferrybox::cloudevents::{Binding, WireMessage};
use ferrybox::internal::Item;
use ferrybox::{Idempotent, InMemory, Message, Subscription};
use ferrybox_diesel::internal::waiting;

use super::*;
use crate::scripted::Scripted;
use crate::step;

async fn store(world: &World, message: Message) {
    let mut transaction = world.database.transaction().await.unwrap();
    let items = [Item::new("x", true, message)];
    waiting::append(&world.database, &mut transaction, "x", &items).await.unwrap();
    transaction.commit().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stored_type_that_this_version_lacks_is_dead_and_not_dropped() {
    let world = World::new().await;
    store(&world, Message::raw("test.newer", "{}")).await;
    let _service =
        world.consumer(Scripted::reliable()).subscribe("x", Idempotent::new(note)).start().unwrap();
    let dead = world.dead_reach(1).await;
    assert_eq!(dead[0].error.as_deref(), Some("there is no handler for \"test.newer\""));
}

#[tokio::test(flavor = "multi_thread")]
async fn two_dead_copies_of_an_unreadable_message_take_effect_once_when_replayed() {
    let world = World::new().await;
    for _ in 0..2 {
        store(&world, WireMessage::new(Binding::Kafka, "plain text").to_unreadable()).await;
    }
    let subscription = || Subscription::new("x").on(Idempotent::new(note));
    let before = start(world.consumer(InMemory::new()).subscription(subscription())).await;
    world.dead_reach(2).await;
    before.shutdown().await.unwrap();

    let adapted = step("a", 0).into_message().unwrap();
    let fixed = subscription().adapt(move |_| Ok(adapted.clone()));
    let _after = start(world.consumer(InMemory::new()).subscription(fixed)).await;
    world.admin.apply(Action::Replay, &Filter::new(Where::Dead)).await.unwrap();
    world.drained().await;
    assert_eq!((&world.effects("x").await["a"], world.rows("dead").await), (&vec![0], 0));
}
