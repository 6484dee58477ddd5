use ferrybox::{Idempotent, InMemory, State, Subscription};
use parking_lot::Mutex;

use super::*;
use crate::step;

async fn with_one_bad_event(wire: impl FnOnce(Subscription) -> Subscription) -> World {
    let world = World::new().await;
    let events: Vec<_> = rounds(20, 30).map(Envelope::new).collect();
    world.publish(events.iter().flat_map(|event| [event.clone(), event.clone()])).await;
    let subscription =
        wire(Subscription::new("x").retry(RetryPolicy::waits([ms(3_600_000)])).batch(256, ms(200)));
    let patient = |settings: &mut Settings| settings.handlers.slow_key_after = ms(60_000);
    let _service =
        start(world.service(InMemory::new()).subscription(subscription).configure(patient)).await;
    world.all_sent().await;
    world.effects_reach(19 * 30 + 5).await;
    world.retrying_reach(1).await;

    let mut expected = in_order(20, 30);
    expected.insert("7".to_owned(), (0..5).collect());
    assert_eq!(world.effects("x").await, expected);
    let waiting = world.list(Where::Waiting).await;
    assert_eq!((waiting.len(), waiting.iter().map(|entry| entry.attempts).sum::<u32>()), (25, 1));
    world
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_has_no_duplicates_and_its_bad_event_ends_up_alone() {
    let sizes = Arc::new(Mutex::new(Vec::new()));
    let noted = sizes.clone();
    let batch = async move |events: Vec<Envelope<Step>>, world: State<World>, conn: &mut Conn| {
        noted.lock().push(events.len());
        for event in &events {
            world.note(conn, "x", event).await?;
        }
        if events.iter().any(|event| **event == step(7, 5)) { Err("bad".into()) } else { Ok(()) }
    };
    with_one_bad_event(|subscription| subscription.on(Idempotent::new(batch))).await;
    let largest = sizes.lock().iter().copied().max().unwrap();
    assert!((50..=256).contains(&largest), "{largest}");
}

#[tokio::test(flavor = "multi_thread")]
async fn handlers_that_share_commits_keep_every_guarantee() {
    async fn one(
        event: Envelope<Step>,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        world.note(conn, "x", &event).await?;
        if *event == step(7, 5) { Err("bad".into()) } else { Ok(()) }
    }
    let world =
        with_one_bad_event(|subscription| subscription.on(Idempotent::new(one).share_commits()))
            .await;
    if world.is_postgres() {
        assert!(world.number("select count(distinct xmin::text) from @effects").await < 200);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn slow_handlers_share_smaller_commits() {
    async fn slow(
        event: Envelope<Step>,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        tokio::time::sleep(ms(20)).await;
        world.note(conn, "x", &event).await
    }
    let world = World::new().await;
    world.publish(rounds(40, 2)).await;
    let handler = Idempotent::new(slow).share_commits();
    let subscription = Subscription::new("x").on(handler).batch(256, ms(200)).concurrency(1);
    let hasty = |settings: &mut Settings| settings.handlers.slow_key_after = ms(1200);
    let service = world.service(InMemory::new()).subscription(subscription).configure(hasty);
    let _service = start(service).await;
    world.effects_reach(80).await;
    assert_eq!(world.effects("x").await, in_order(40, 2));
    if world.is_postgres() {
        let largest = "select count(*) from @effects group by xmin::text order by 1 desc limit 1";
        assert!(world.number(largest).await <= 16);
    }
}
