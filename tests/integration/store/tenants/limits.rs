use std::sync::atomic::AtomicUsize;
use std::time::{Duration, Instant};

use ferrybox::Limit;
use tokio::sync::watch;

use super::*;

const DAY: Duration = Duration::from_secs(86_400);

/// Three nodes, which share the subscription's messages.
async fn three_nodes(world: &World, subscription: impl Fn(usize) -> Subscription) -> Vec<Service> {
    let (transport, mut nodes) = (InMemory::new(), Vec::new());
    for number in 0..3 {
        nodes.push(
            start(world.node().service(transport.clone()).subscription(subscription(number))).await,
        );
    }
    nodes
}

#[tokio::test(flavor = "multi_thread")]
async fn three_nodes_keep_one_rate_in_order_and_spend_no_attempt() {
    let (world, calls) = (World::new().await, Arc::new(Mutex::new(Vec::new())));
    let _nodes = three_nodes(&world, |node| {
        let calls = calls.clone();
        let handler = async move |event: Envelope<Step>,
                                  context: Context,
                                  world: State<World>,
                                  conn: &mut Conn| {
            calls.lock().push((Instant::now(), node, context.attempt()));
            world.note(conn, "x", &event).await
        };
        let limit = Limit::rate(4, Duration::from_secs(1)).burst(4);
        Subscription::new("x").on(Idempotent::new(handler).share_commits()).limit(limit)
    })
    .await;
    let began = Instant::now();
    world.publish(rounds(10, 2)).await;
    world.drained().await;
    assert_eq!(world.effects("x").await, in_order(10, 2));
    let calls = calls.lock();
    assert_eq!(calls.len(), 20);
    for (before, (at, _, attempt)) in calls.iter().enumerate() {
        let allowed = 4.0 + 4.0 * (*at - began).as_secs_f64();
        assert!(
            (before as f64) < allowed && *attempt == 1,
            "call {before} came after {:?}",
            *at - began
        );
    }
    assert!(calls.iter().any(|(_, node, _)| *node != calls[0].1));
}

#[tokio::test(flavor = "multi_thread")]
async fn each_tenant_has_its_own_burst_on_all_nodes_and_after_a_restart() {
    let world = World::new().await;
    let limited = |_| {
        Subscription::new("x")
            .on(Idempotent::new(note_tenant))
            .tenant_limit(Limit::rate(1, DAY).burst(4))
    };
    let nodes = three_nodes(&world, limited).await;
    world.publish(many("a", 20).chain(many("b", 20))).await;
    world.effects_reach(8).await;
    world.waiting_reach(32).await;
    futures_util::future::try_join_all(nodes.into_iter().map(Service::shutdown)).await.unwrap();

    let _nodes = three_nodes(&world, limited).await;
    world.publish(many("c", 4)).await;
    world.effects_reach(12).await;
    for tenant in ["a", "b", "c"] {
        assert_eq!(world.effects(tenant).await.len(), 4, "{tenant}");
    }
    assert!(world.list(Where::Waiting).await.iter().all(|entry| entry.attempts == 0));
}

/// Counts its calls in progress, which last until `gate` opens.
fn counting(
    gate: &watch::Receiver<bool>,
    now: &Arc<AtomicUsize>,
    most: &Arc<AtomicUsize>,
) -> Subscription {
    let (mut gate, now, most) = (gate.clone(), now.clone(), most.clone());
    let handler = move |_: Envelope<Step>| async move {
        most.fetch_max(now.fetch_add(1, SeqCst) + 1, SeqCst);
        gate.wait_for(|open| *open).await?;
        tokio::time::sleep(ms(5)).await;
        now.fetch_sub(1, SeqCst);
        Ok(())
    };
    Subscription::new("x").on(Idempotent::new(handler)).timeout(ferrybox_tests::PATIENCE)
}

#[tokio::test(flavor = "multi_thread")]
async fn three_nodes_keep_to_calls_at_once() {
    for (whole, each, expected) in [(4, 3, 4), (9, 1, 2)] {
        let (world, (gate, is_open), (now, most)) =
            (World::new().await, watch::channel(false), Default::default());
        let limited = |_| {
            counting(&is_open, &now, &most)
                .limit(Limit::at_once(whole))
                .tenant_limit(Limit::at_once(each))
        };
        let _nodes = three_nodes(&world, limited).await;
        world.publish(many("a", 15).chain(many("b", 15))).await;
        eventually("the limit is reached", async || now.load(SeqCst) >= expected).await;
        world.waiting_reach(30).await;
        gate.send_replace(true);
        world.drained().await;
        assert_eq!(most.load(SeqCst), expected);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_nodes_calls_end_with_its_lease() {
    let (world, (gate, is_open), (now, most)) =
        (World::new().await, watch::channel(false), Default::default());
    let node = || {
        let builder =
            world.node().service(InMemory::new()).configure(|settings| settings.lease = ms(1000));
        builder.subscription(counting(&is_open, &now, &most).limit(Limit::at_once(1)))
    };
    let first = start(node()).await;
    world.publish(many("a", 3)).await;
    eventually("a call runs", async || now.load(SeqCst) == 1).await;
    drop(first);
    gate.send_replace(true);
    let _second = start(node()).await;
    world.drained().await;
    assert_eq!(world.rows("processed").await, 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batchs_bad_message_is_found_under_a_rate() {
    async fn picky(events: Vec<Envelope<Step>>) -> Result<(), HandlerError> {
        if events.iter().any(|event| event.number == 5) { Err("five".into()) } else { Ok(()) }
    }
    let world = World::new().await;
    let subscription = twice().on(picky).tenant_limit(Limit::rate(10, Duration::from_secs(1)));
    let _service = start(world.service(InMemory::new()).subscription(subscription)).await;
    world.publish(many("a", 16)).await;
    assert_eq!(world.the_dead().await, (2, "five".to_owned()));
    world.drained().await;
}

#[tokio::test]
async fn a_second_rate_is_refused_rather_than_put_in_the_firsts_place() {
    let limited = twice().on(async |_: Envelope<Step>| Ok(())).limit(Limit::rate(1, DAY));
    let builder =
        Service::builder("test", InMemory::new()).subscription(limited.limit(Limit::rate(9, DAY)));
    assert!(builder.start().unwrap_err().to_string().contains("two limits of one kind"));
}
