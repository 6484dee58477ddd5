use ferrybox::Breaker;

use super::*;

/// Calls an API that is down for `tenant` while `is_down`. A negative number always fails.
fn calling(
    tenant: &'static str,
    is_down: &Arc<AtomicBool>,
    tried: &Seen,
    done: &Seen,
) -> Subscription {
    let (is_down, tried, done) = (is_down.clone(), tried.clone(), done.clone());
    twice().concurrency(1).on(move |event: Envelope<Step>| async move {
        tried.note(&event);
        if event.number < 0 || (is_down.load(SeqCst) && tenant_of(&event) == tenant) {
            return Err("503".into());
        }
        done.note(&event);
        Ok(())
    })
}

fn breakers(service: &Service) -> (bool, usize) {
    let health = service.health();
    (health.subscriptions()[0].breaker_is_open(), health.subscriptions()[0].open_tenant_breakers())
}

#[tokio::test(flavor = "multi_thread")]
async fn an_outage_opens_the_breaker_and_buries_next_to_nothing() {
    let (world, is_down, (tried, done)) =
        (World::new().await, Arc::new(AtomicBool::new(true)), Default::default());
    let subscription =
        calling("a", &is_down, &tried, &done).breaker(Breaker::after(3).pause(ms(50)));
    let service = start(world.service(InMemory::new()).subscription(subscription)).await;
    world.publish(many("a", 60)).await;
    eventually("it is open", async || breakers(&service) == (true, 0)).await;
    assert!(
        service.health().is_ready()
            && service.health().to_string().contains("x: its breaker is open")
    );
    let has_problem = async || {
        world.admin.status().await.unwrap().problems.iter().any(|one| one.code == "breaker")
    };
    eventually("the status says so", has_problem).await;
    tried.reach("a", 8).await;
    is_down.store(false, SeqCst);
    world.drained().await;
    let dead = world.rows("dead").await as usize;
    assert!(dead <= 2 && done.of("a").len() + dead == 60, "{dead} are dead");
    assert_eq!(breakers(&service), (false, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn one_tenants_outage_opens_only_its_own_breaker() {
    let (world, is_down, (tried, done)) =
        (World::new().await, Arc::new(AtomicBool::new(true)), Default::default());
    let breaker = Breaker::after(3).pause(ms(200));
    let subscription =
        calling("a", &is_down, &tried, &done).breaker(breaker).tenant_breaker(breaker);
    let service = start(world.service(InMemory::new()).subscription(subscription)).await;
    world.publish(many("a", 30)).await;
    eventually("it is open", async || breakers(&service) == (false, 1)).await;
    world.publish(many("b", 30)).await;
    done.reach("b", 30).await;
    assert_eq!(breakers(&service), (false, 1));
    is_down.store(false, SeqCst);
    world.drained().await;
    assert!(done.of("a").len() >= 28 && breakers(&service) == (false, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn bad_messages_still_die_alone_or_together() {
    let (world, is_down, (tried, done)) = (World::new().await, Arc::default(), Default::default());
    let subscription = calling("", &is_down, &tried, &done).breaker(Breaker::after(2).pause(ms(1)));
    let service = start(world.service(InMemory::new()).subscription(subscription)).await;
    world.publish([of("a", "bad", -1)]).await;
    assert_eq!(world.the_dead().await.0, 2);
    assert_eq!((tried.of("a").len(), breakers(&service)), (2, (false, 0)));

    // This one opens it, and is then the only probe that there is.
    world.publish([of("a", "bad", -2), of("a", "bad", 0)]).await;
    world.dead_reach(2).await;
    done.reach("a", 1).await;
    eventually("it is closed", async || breakers(&service) == (false, 0)).await;
}
