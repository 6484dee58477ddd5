use ferrybox::{Context, Idempotent, InMemory, State, Subscription};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::*;
use crate::step;

fn small_window(settings: &mut Settings) {
    (settings.relay.window, settings.relay.batch, settings.handlers.prefetch) = (100, 50, 50);
    settings.handlers.timeout = ferrybox_tests::PATIENCE;
    settings.handlers.slow_key_after = ms(100);
}

/// A plain handler that notes each step, but holds those that `blocks` picks until the gate opens.
fn gated(blocks: fn(&Step) -> bool) -> (Subscription, watch::Sender<bool>, Arc<Mutex<Vec<Step>>>) {
    let ((gate, mut is_open), seen) = (watch::channel(false), Arc::new(Mutex::new(Vec::new())));
    let noted = seen.clone();
    let subscription = Subscription::new("gated").on(move |event: Envelope<Step>| async move {
        if blocks(&event) {
            is_open.wait_for(|open| *open).await?;
        }
        noted.lock().push(event.into_event());
        Ok(())
    });
    (subscription, gate, seen)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_key_moves_to_the_inbox_and_other_keys_flow() {
    let (world, (subscription, gate, seen)) =
        (World::new().await, gated(|step| step.key == "slow"));
    let _service =
        start(world.service(InMemory::new()).subscription(subscription).configure(small_window))
            .await;
    world.publish((0..400).map(|number| step("slow", number)).chain([step("other", 0)])).await;
    eventually("the other key is handled", async || *seen.lock() == [step("other", 0)]).await;
    world.all_sent().await;
    gate.send_replace(true);
    world.drained().await;
    assert!(seen.lock()[1..].iter().map(|step| step.number).eq(0..400));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_subscription_does_not_hold_up_another() {
    let (world, (slow, gate, seen)) = (World::new().await, gated(|_| true));
    let builder = world.service(InMemory::new()).subscription(slow.concurrency(2));
    let _service =
        start(builder.subscribe("fast", Idempotent::new(note)).configure(small_window)).await;
    world.publish(rounds(50, 6)).await;
    eventually("the fast one has all", async || world.effects("fast").await == in_order(50, 6))
        .await;
    assert!(seen.lock().is_empty());
    gate.send_replace(true);
    world.drained().await;
    let mut by_key = BTreeMap::<_, Vec<_>>::new();
    seen.lock()
        .iter()
        .for_each(|step| by_key.entry(step.key.clone()).or_default().push(step.number));
    assert_eq!(by_key, in_order(50, 6));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_wait_spends_no_attempt() {
    async fn update(
        event: Envelope<Step>,
        context: Context,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        conn.batch_execute(&world.sql("update @effects set number = 1 where label = 'locked'"))
            .await?;
        world.note(conn, "x", &step(&event.key, context.attempt().into())).await
    }
    let world = World::new().await;
    world.run("insert into @effects (label) values ('locked')").await;
    let subscription = Subscription::new("x")
        .on(Idempotent::new(update))
        .retry(RetryPolicy::none())
        .timeout(ms(world.pick(2000, 2000, 5000)));
    let service = start(world.consumer(InMemory::new()).subscription(subscription)).await;
    let mut holder = world.connect().await;
    holder.batch_execute(&world.sql("begin; update @effects set number = 2")).await.unwrap();
    let bus = service.bus();
    let sending =
        tokio::spawn(async move { ferrybox::EventBus::publish(&bus, step("k", 0)).await });
    // Longer than any database waits for a lock.
    tokio::time::sleep(ms(6000)).await;
    holder.batch_execute("commit").await.unwrap();
    sending.await.unwrap().unwrap();
    world.drained().await;
    assert_eq!((world.effects("x").await["k"].clone(), world.rows("dead").await), (vec![1], 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_late_arrival_for_a_plain_handler_waits_behind_its_keys_retry() {
    let (world, hour) = (World::new().await, ms(3_600_000));
    let calls = Arc::new(Mutex::new(Vec::new()));
    let log = calls.clone();
    let fail_first = move |event: Envelope<Step>| {
        let mut log = log.lock();
        log.push(event.number);
        let first = log.len() == 1;
        async move { if first { Err(HandlerError::from("not yet")) } else { Ok(()) } }
    };
    let subscription = Subscription::new("x").on(fail_first).retry(RetryPolicy::waits([hour]));
    let _service = start(world.service(InMemory::new()).subscription(subscription)).await;
    for number in 0..2 {
        world.publish([step("k", number)]).await;
        let waits =
            async || world.rows("waiting").await > number && world.rows("outbox").await == 0;
        eventually("it waits in the inbox", waits).await;
    }
    world.retrying_reach(1).await;
    assert_eq!(*calls.lock(), [0]);
    world.advance(2 * hour);
    world.drained().await;
    assert_eq!(*calls.lock(), [0, 0, 1]);
}
