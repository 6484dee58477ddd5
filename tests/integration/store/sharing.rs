//! Services that share tables, or one in-memory transport.

use ferrybox::admin::SubscriptionAction;
use ferrybox::{Idempotent, InMemory};

use super::*;
use crate::step;

fn small_window(settings: &mut Settings) {
    (settings.relay.window, settings.relay.batch) = (20, 10);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_service_that_stops_holds_up_nobody_on_its_transport_and_loses_nothing() {
    let (world, transport) = (World::new().await, InMemory::new());
    let other =
        || start(world.node().consumer(transport.clone()).subscribe("b", Idempotent::new(note)));
    let builder = world.service(transport.clone()).subscribe("a", Idempotent::new(note));
    let _staying = start(builder.configure(small_window)).await;
    other().await.shutdown().await.unwrap();
    world.publish(rounds(5, 20)).await;
    world.all_sent().await;
    let back = other().await;
    world.drained().await;
    assert_eq!(
        [world.effects("a").await, world.effects("b").await],
        [in_order(5, 20), in_order(5, 20)]
    );

    back.shutdown().await.unwrap();
    world.admin.change_subscription("b", SubscriptionAction::Retire).await.unwrap();
    world.publish(rounds(5, 40).skip(100)).await;
    world.drained().await;
    assert_eq!((world.effects("a").await, world.rows("dead").await), (in_order(5, 40), 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_messages_of_a_stopped_service_with_no_inbox_become_its_dead_letters() {
    let (world, transport) = (World::new().await, InMemory::new());
    let _staying =
        start(world.service(transport.clone()).subscribe("a", Idempotent::new(note))).await;
    let plain =
        Service::builder("other", transport).subscribe("b", async |_: Envelope<Step>| Ok(()));
    start(plain).await.shutdown().await.unwrap();
    world.publish([step("k", 0)]).await;
    assert_eq!(world.dead_reach(1).await[0].subscription.as_deref(), Some("b"));
    assert_eq!(world.effects("a").await["k"], [0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_short_retention_takes_only_its_own_ids_and_nobodys_history() {
    let world = World::new().await;
    let service = |name, processed, sent| {
        let builder =
            Service::builder(name, InMemory::new()).settings(settings()).state(world.clone());
        let builder = builder.outbox(world.outbox.clone()).inbox(Inbox::new(&world.database));
        start(builder.subscribe(name, Idempotent::new(note)).configure(move |settings| {
            let kept = &mut settings.retention;
            (kept.processed, kept.sent, kept.interval) = (processed, sent, ms(50));
        }))
    };
    let (hour, day) = (ms(3_600_000), ms(86_400_000));
    let patient = service("patient", 30 * day, Some(7 * day)).await;
    let _hasty = service("hasty", hour, None).await;
    world.publish(rounds(20, 1)).await;
    world.effects_reach(40).await;
    world.drained().await;
    patient.shutdown().await.unwrap();

    world.advance(2 * day);
    eventually("its own ids are gone", async || world.rows("processed").await == 20).await;
    let of_patient = "select count(*) from @processed where subscription = 'patient'";
    assert_eq!((world.number(of_patient).await, world.rows("sent").await), (20, 20));
    // A relay by itself has the default of one day.
    world.outbox.relay_once(InMemory::new(), &Settings::default()).await.unwrap();
    assert_eq!(world.rows("sent").await, 20);
    world.advance(30 * day);
    eventually("all has expired", async || {
        world.rows("processed").await + world.rows("sent").await == 0
    })
    .await;
}
