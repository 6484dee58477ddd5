//! Batches that must stay batches.

use ferrybox::{Idempotent, InMemory, State, Subscription};
use parking_lot::Mutex;

use super::*;
use crate::step;

type Sizes = Arc<Mutex<Vec<usize>>>;

async fn note_all(
    events: Vec<Envelope<Step>>,
    sizes: State<Sizes>,
    world: State<World>,
    conn: &mut Conn,
) -> Result<(), HandlerError> {
    sizes.lock().push(events.len());
    for event in &events {
        world.note(conn, "x", event).await?;
    }
    if events.iter().any(|event| event.number < 0) { Err("bad".into()) } else { Ok(()) }
}

fn batches(world: &World, sizes: &Sizes) -> ServiceBuilder {
    let subscription = twice().on(Idempotent::new(note_all)).concurrency(2);
    world.service(InMemory::new()).state(sizes.clone()).subscription(subscription)
}

/// Stores events as waiting deliveries of `x`.
async fn with_backlog(events: impl Iterator<Item = Step>) -> (World, Sizes) {
    let (world, sizes) = (World::new().await, Sizes::default());
    start(batches(&world, &sizes)).await.shutdown().await.unwrap();
    world.publish(events).await;
    world.outbox.relay_once(InMemory::new(), &settings()).await.unwrap();
    (world, sizes)
}

#[tokio::test(flavor = "multi_thread")]
async fn waiting_messages_go_in_batches_of_one_key_or_of_many() {
    for (keys, count) in [(1, 600), (600, 1), (30, 20)] {
        let (world, sizes) = with_backlog(rounds(keys, count)).await;
        let _service = start(batches(&world, &sizes)).await;
        world.drained().await;
        assert_eq!(world.effects("x").await, in_order(keys, count));
        let sizes = sizes.lock();
        assert!(
            sizes.iter().filter(|size| **size >= 50).sum::<usize>() > 300,
            "{keys} keys: {sizes:?}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_waiting_message_is_found_by_halving_and_batches_go_on() {
    let events = rounds(1, 40).chain([step(0, -1)]).chain(rounds(1, 400).skip(40));
    let (world, sizes) = with_backlog(events).await;
    let _service = start(batches(&world, &sizes)).await;
    world.drained().await;
    assert_eq!((world.effects("x").await, world.the_dead().await.0), (in_order(1, 400), 2));
    assert!(sizes.lock().len() < 40, "{:?}", sizes.lock());
}

#[tokio::test(flavor = "multi_thread")]
async fn waiting_messages_share_commits() {
    let (world, _) = with_backlog(rounds(2, 150)).await;
    // A commit's size follows this setting, and must not follow the machine's load.
    let patient = |settings: &mut Settings| settings.handlers.slow_key_after = ms(600_000);
    let service = world.service(InMemory::new()).configure(patient);
    let _service = start(service.subscribe("x", Idempotent::new(note).share_commits())).await;
    world.drained().await;
    assert_eq!(world.effects("x").await, in_order(2, 150));
    if world.is_postgres() {
        assert!(world.number("select count(distinct xmin::text) from @effects").await < 150);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_may_wait_longer_than_a_key_may_be_slow() {
    let (world, sizes) = (World::new().await, Sizes::default());
    world.publish(rounds(100, 1)).await;
    let subscription = Subscription::new("x")
        .on(Idempotent::new(note_all))
        .batch(500, 5 * settings().handlers.slow_key_after);
    let _service =
        start(world.service(InMemory::new()).state(sizes.clone()).subscription(subscription)).await;
    world.drained().await;
    assert_eq!(*sizes.lock(), [100]);
}
