use tokio::sync::Semaphore;

use super::*;

/// Each call takes 5 ms, and one of `calls`.
fn metered(seen: &Seen, calls: &Arc<Semaphore>) -> Subscription {
    let (seen, calls) = (seen.clone(), calls.clone());
    let handler = move |event: Envelope<Step>| async move {
        calls.acquire().await?.forget();
        tokio::time::sleep(ms(5)).await;
        seen.note(&event);
        Ok(())
    };
    Subscription::new("x").on(handler).timeout(ferrybox_tests::PATIENCE).concurrency(2)
}

/// No handler ends until both tenants' messages have left the transport, which holds ten at a time.
/// There is one slot, so that the flood cannot use up the calls while the quiet tenant's claim is slow.
pub(crate) async fn a_quiet_tenant_gets_past_a_flood(transport: impl Transport) {
    let (world, seen, calls) = (World::new().await, Seen::default(), Arc::new(Semaphore::new(0)));
    let subscription = metered(&seen, &calls).concurrency(1).fair();
    let builder = world.service(transport).subscription(subscription);
    let _service = start(builder.configure(|settings| settings.handlers.prefetch = 10)).await;
    world.publish(many("flood", 100)).await;
    world.publish(many("quiet", 1)).await;
    world.waiting_reach(101).await;
    calls.add_permits(10);
    seen.reach("quiet", 1).await;
    calls.add_permits(100);
    world.drained().await;
    assert_eq!(seen.of("flood").len(), 100);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_quiet_tenant_gets_past_a_flood_in_memory() {
    a_quiet_tenant_gets_past_a_flood(InMemory::new()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_heavier_tenant_gets_more_and_the_last_gets_everything() {
    let (world, seen, calls) =
        (World::new().await, Seen::default(), Arc::new(Semaphore::new(1000)));
    let subscription = metered(&seen, &calls)
        .tenant_weights(|tenant| if tenant.as_str() == "gold" { 1000 } else { 0 });
    let _service =
        with_backlog(&world, subscription, many("plain", 30).chain(many("gold", 30))).await;
    world.drained().await;
    let calls = seen.0.lock();
    let before_gold_ends = calls.iter().rposition(|(tenant, _)| tenant == "gold").unwrap() + 1 - 30;
    assert!(before_gold_ends < 10 && calls.len() == 60, "{calls:?}");
}

/// Starts the subscription once all the events wait in the inbox.
async fn with_backlog(
    world: &World,
    subscription: Subscription,
    events: impl Iterator<Item = Envelope<Step>>,
) -> Service {
    let first = start(world.service(InMemory::new()).subscription(subscription.clone())).await;
    first.shutdown().await.unwrap();
    let (relay, events) = (start(world.relay(InMemory::new())).await, Vec::from_iter(events));
    let count = events.len() as i64;
    world.publish(events).await;
    world.waiting_reach(count).await;
    // A row that is still in the outbox would be sent again, and a plain handler sees such copies.
    world.all_sent().await;
    relay.shutdown().await.unwrap();
    start(world.service(InMemory::new()).subscription(subscription)).await
}

/// There are more than a node knows at once, and the first of them have more than one turn's work.
#[tokio::test(flavor = "multi_thread")]
async fn thousands_of_tenants_all_get_a_turn_in_mixed_batches() {
    let (world, seen) = (World::new().await, Seen::default());
    let noted = seen.clone();
    let subscription =
        Subscription::new("x").fair().on(move |events: Vec<Envelope<Step>>| async move {
            events.iter().for_each(|event| noted.note(event));
            Ok(())
        });
    let tenants = world.pick(4200, 600, 600);
    let others = (0..tenants).map(|n| of(&format!("t{n:04}"), n, 0));
    let _service = with_backlog(&world, subscription, many("a", 300).chain(others)).await;
    world.drained().await;
    let mut calls = seen.0.lock().clone();
    calls.sort();
    calls.dedup();
    assert_eq!((calls.len(), seen.0.lock().len()), (tenants + 300, tenants + 300));
}
