use ferrybox::admin::Action;

use super::*;

const HOUR: std::time::Duration = std::time::Duration::from_secs(3600);

#[derive(Clone, Copy)]
enum Kind {
    Plain,
    Claimed,
    Transactional,
}

/// The first attempt at a's number 0 fails, and waits for an hour.
fn stumbling(kind: Kind, seen: &Seen) -> Subscription {
    let seen = seen.clone();
    let plain = move |event: Envelope<Step>, context: Context| async move {
        if (tenant_of(&event), event.number, context.attempt()) == ("a", 0, 1) {
            return Err(HandlerError::retry_after(HOUR, "not yet"));
        }
        seen.note(&event);
        Ok(())
    };
    let subscription = Subscription::new("x");
    match kind {
        Kind::Plain => subscription.on(plain),
        Kind::Claimed => subscription.on(Idempotent::new(plain)),
        Kind::Transactional => subscription.on(Idempotent::new(
            async move |event: Envelope<Step>, context: Context, _: &mut Conn| {
                plain(event, context).await
            },
        )),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_tenants_retry_does_not_hold_anothers_equal_key() {
    let (world, seen) = (World::new().await, Seen::default());
    let subscription = stumbling(Kind::Transactional, &seen).order_within_tenant();
    let _service = start(world.service(InMemory::new()).subscription(subscription)).await;
    let long = "b".repeat(1024);
    world.publish([of("a", 7, 0), of(&long, 7, 0), of("a", 7, 1), of(&long, 7, 1)]).await;
    seen.reach(&long, 2).await;
    world.retrying_reach(1).await;
    world.waiting_reach(2).await;
    assert!(seen.of("a").is_empty());
    world.advance(HOUR);
    world.drained().await;
    assert_eq!((seen.of("a"), seen.of(&long)), (vec![0, 1], vec![0, 1]));
}

#[tokio::test(flavor = "multi_thread")]
async fn switching_it_on_or_off_while_messages_wait_swaps_none() {
    for (kind, is_on_first) in [
        (Kind::Transactional, false),
        (Kind::Transactional, true),
        (Kind::Plain, false),
        (Kind::Claimed, true),
    ] {
        let (world, seen) = (World::new().await, Seen::default());
        let deploy = async |is_on: bool| {
            let builder = world.service(InMemory::new()).subscription(stumbling(kind, &seen));
            start(builder.configure(|settings| settings.handlers.order_within_tenant = is_on)).await
        };
        let before = deploy(is_on_first).await;
        world.publish([of("a", 7, 0), of("a", 7, 1)]).await;
        world.retrying_reach(1).await;
        world.waiting_reach(2).await;
        before.shutdown().await.unwrap();

        let _after = deploy(!is_on_first).await;
        world.publish([of("a", 7, 2), of("b", 7, 0), of("a", 7, 3)]).await;
        seen.reach("b", 1).await;
        world.waiting_reach(4).await;
        assert!(seen.of("a").is_empty());
        world.admin.apply(Action::RetryNow, &Filter::new(Where::Waiting)).await.unwrap();
        world.drained().await;
        assert_eq!(seen.of("a"), [0, 1, 2, 3]);
    }
}
