use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use ferrybox::admin::{Action, Kind, SubscriptionAction};
use ferrybox::{Event, EventId, Idempotent, InMemory, State, Subscription};
use serde::{Deserialize, Serialize};

use super::*;
use crate::scripted::{Fate, Scripted};
use crate::step;

/// Fails on number 0 of every tenant's key until it is fixed, and then waits an hour.
async fn failing_world() -> (World, Service, Arc<AtomicBool>) {
    let (world, is_fixed) = (World::new().await, Arc::new(AtomicBool::new(false)));
    let fixed = is_fixed.clone();
    let picky = async move |event: Envelope<Step>, world: State<World>, conn: &mut Conn| match event
        .number
    {
        0 if !fixed.load(SeqCst) && event.key.starts_with("dead") => {
            Err(HandlerError::permanent("no such account"))
        }
        0 if !fixed.load(SeqCst) => Err("the bank is closed".into()),
        _ => world.note(conn, "x", &event).await,
    };
    let subscription = Subscription::new("x")
        .on(Idempotent::new(picky))
        .retry(RetryPolicy::waits([ms(3_600_000)]));
    let service = start(world.service(InMemory::new()).subscription(subscription)).await;
    (world, service, is_fixed)
}

fn of_tenant(tenant: &str, number: i64) -> Envelope<Step> {
    Envelope::new(step(tenant, number)).with_tenant(tenant)
}

#[tokio::test(flavor = "multi_thread")]
async fn the_stuck_key_of_one_tenant_is_found_and_retried() {
    let (world, _service, is_fixed) = failing_world().await;
    world
        .publish([
            of_tenant("acme", 0),
            of_tenant("acme", 1),
            of_tenant("acme", 2),
            of_tenant("globex", 1),
        ])
        .await;
    world.retrying_reach(1).await;
    world.effects_reach(1).await;
    eventually("three wait", async || {
        world.rows("outbox").await == 0 && world.rows("waiting").await == 3
    })
    .await;
    let status = world.admin.status().await.unwrap();
    let (stuck, entry) = (&status.stuck[0], &status.stuck[0].entry);
    assert_eq!(
        (entry.tenant.as_deref(), entry.key.as_deref(), stuck.behind),
        (Some("acme"), Some("acme"), Some(2))
    );
    assert_eq!((entry.error.as_deref(), entry.attempts), (Some("the bank is closed"), 1));
    assert_eq!(
        (status.backlogs.waiting.count, status.relays, status.consumers, status.stuck.len()),
        (3, 1, 1, 1)
    );

    is_fixed.store(true, SeqCst);
    let operator = world.admin.clone().acting_as("night shift");
    assert_eq!(
        operator
            .apply(Action::RetryNow, &Filter::new(Where::Waiting).tenant("acme"))
            .await
            .unwrap(),
        3
    );
    world.drained().await;
    assert_eq!(world.effects("x").await["acme"], [0, 1, 2]);
    let logged = &world.admin.actions(10).await.unwrap()[0];
    assert_eq!(
        (&*logged.actor, &*logged.action),
        ("night shift", "retry 3 waiting messages tenant=\"acme\"")
    );
    let has_handled = async || {
        world
            .admin
            .history(ms(0))
            .await
            .unwrap()
            .iter()
            .any(|point| point.handled > 0.0 && point.handlers.is_some())
    };
    eventually("the charts show it", has_handled).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn discarding_or_marking_frees_the_key_and_still_skips_copies() {
    let (world, _service, is_fixed) = failing_world().await;
    let firsts = ["a", "b", "dead-a", "dead-b"].map(|tenant| of_tenant(tenant, 0));
    world.publish(firsts.iter().cloned().chain([of_tenant("a", 1), of_tenant("b", 1)])).await;
    world.retrying_reach(2).await;
    world.dead_reach(2).await;
    eventually("four wait", async || {
        world.rows("outbox").await == 0 && world.rows("waiting").await == 4
    })
    .await;
    let groups = world.admin.dead_groups().await.unwrap();
    assert_eq!((groups.len(), groups[0].count, &*groups[0].error), (1, 2, "no such account"));
    let states = [Where::Waiting, Where::Waiting, Where::Dead, Where::Dead];
    for ((first, state), action) in
        firsts.iter().zip(states).zip([Action::Discard, Action::MarkHandled].repeat(2))
    {
        assert_eq!(world.admin.apply(action, &Filter::new(state).id(first.id())).await.unwrap(), 1);
    }
    is_fixed.store(true, SeqCst);
    world.publish(firsts.clone()).await;
    world.drained().await;
    assert_eq!(world.effects("x").await, [("a".into(), vec![1]), ("b".into(), vec![1])].into());
    let processed = world.admin.show(firsts[3].id()).await.unwrap().unwrap().states.pop().unwrap();
    assert_eq!(
        (processed.state, processed.error.as_deref()),
        (Where::Processed, Some("marked as handled"))
    );
    let error = world.admin.apply(Action::Replay, &Filter::new(Where::Sent)).await.unwrap_err();
    assert_eq!(
        error.to_string(),
        "could not replay sent messages: that is for dead, unrouted ones"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn held_and_scheduled_messages_can_be_hurried_or_dropped() {
    let world = World::new().await;
    let broker = Scripted::new(|message| {
        if message.decode::<Step>().unwrap().number == 0 { Fate::Refuse } else { Fate::Confirm }
    });
    let _relay = start(
        world
            .relay(broker.clone())
            .configure(|settings| settings.relay.retry = RetryPolicy::linear(ms(3_600_000))),
    )
    .await;
    let refused = Envelope::new(step("k", 0));
    world.publish([refused.clone(), Envelope::new(step("k", 1))]).await;
    let (held, attempts) = (Filter::new(Where::Pending).id(refused.id()), async || {
        world.list(Where::Pending).await[0].attempts
    });
    eventually("it is held", async || attempts().await == 1).await;
    assert_eq!(world.admin.apply(Action::RetryNow, &held).await.unwrap(), 1);
    eventually("it was tried again", async || attempts().await == 2).await;
    assert_eq!(world.admin.apply(Action::Discard, &held).await.unwrap(), 1);
    world.drained().await;

    let delayed = [2, 3].map(|number| (ms(3_600_000), step("k", number)));
    let ids = world
        .connect()
        .await
        .transaction(async |conn| world.outbox.publish_all_later(conn, delayed).await)
        .await
        .unwrap();
    for (action, id) in [Action::Discard, Action::RetryNow].into_iter().zip(ids) {
        assert_eq!(
            world.admin.apply(action, &Filter::new(Where::Scheduled).id(id)).await.unwrap(),
            1
        );
    }
    eventually("it arrives", async || broker.of("k") == [1, 3]).await;
    assert_eq!(world.rows("delayed").await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_paused_subscription_waits_and_then_goes_on_in_order() {
    let world = World::new().await;
    let node = || start(world.service(InMemory::new()).subscribe("x", Idempotent::new(note)));
    let first = node().await;
    assert!(world.admin.change_subscription("x", SubscriptionAction::Pause).await.unwrap());
    assert!(!world.admin.change_subscription("y", SubscriptionAction::Pause).await.unwrap());
    assert!(world.admin.change_subscription("x", SubscriptionAction::Retire).await.is_err());
    first.shutdown().await.unwrap();
    let _second = node().await;
    world.publish(rounds(3, 3)).await;
    eventually("all wait", async || world.rows("waiting").await == 9).await;
    let listed = world.admin.subscriptions().await.unwrap().remove(0);
    assert_eq!(
        (
            listed.paused,
            listed.waiting_keys,
            listed.instances.len(),
            listed.instances[0].concurrency
        ),
        (true, 3, 1, 16)
    );
    assert_eq!(world.rows("effects").await, 0);
    world.admin.change_subscription("x", SubscriptionAction::Resume).await.unwrap();
    world.drained().await;
    assert_eq!(world.effects("x").await, in_order(3, 3));
}

async fn all_pages(world: &World, filter: &Filter, size: usize) -> (Vec<EventId>, usize) {
    let (mut ids, mut cut_short, mut after) = (Vec::new(), 0, None);
    loop {
        let page = world.admin.list(filter, after.as_ref(), size).await.unwrap();
        ids.extend(page.entries.iter().map(|entry| entry.id));
        cut_short += usize::from(page.search_cut_short);
        let Some(next) = page.next else { return (ids, cut_short) };
        after = Some(next.to_string().parse().unwrap());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn paging_and_filters_miss_and_repeat_nothing() {
    let world = World::new().await;
    let events: Vec<_> = (0..45).map(|n| of_tenant(["a", "b", "c"][n % 3], n as i64)).collect();
    let ids: Vec<_> = events.iter().map(Envelope::id).collect();
    world.publish(events.clone()).await;
    assert_eq!(all_pages(&world, &Filter::new(Where::Pending), 7).await, (ids.clone(), 0));
    let service = start(
        world
            .service(InMemory::new())
            .subscribe("x", Idempotent::new(note))
            .subscribe("y", Idempotent::new(note)),
    )
    .await;
    world.drained().await;
    service.shutdown().await.unwrap();

    let sorted = async |filter: Filter| {
        let mut found = all_pages(&world, &filter, 4).await.0;
        found.sort();
        assert_eq!(world.admin.count(&filter).await.unwrap(), found.len() as u64);
        found
    };
    let (sent, before) = (|| Filter::new(Where::Sent), events[0].time() - ms(1000));
    let of_a: Vec<_> = ids.iter().copied().step_by(3).collect();
    assert_eq!(sorted(sent().event_type("test.step")).await, ids);
    assert_eq!(sorted(sent().key("a")).await, of_a);
    assert_eq!(sorted(sent().correlation_id(events[4].correlation_id().as_str())).await, [ids[4]]);
    assert_eq!(sorted(sent().kind(Kind::Delayed)).await, []);
    assert_eq!(sorted(sent().since(before)).await, ids);
    assert_eq!(sorted(sent().until(before)).await, []);
    assert_eq!(sorted(Filter::new(Where::Processed)).await.len(), 90);
    assert_eq!(sorted(Filter::new(Where::Processed).subscription("y")).await, ids);
}

#[tokio::test(flavor = "multi_thread")]
async fn dead_letters_are_picked_by_error_cause_origin_and_row() {
    let (world, dead) = (World::new().await, || Filter::new(Where::Dead));
    world.bury(3, "acme", "'503 for order ' || n").await;
    world.bury(1, "acme", "'no'").await;
    world.run("update @dead set subscription = null where seq = 1").await;
    world.run("update @dead set causation_id = 'first' where seq = 3").await;
    let rows = async |filter: Filter| {
        let page = world.admin.list(&filter, None, 10).await.unwrap();
        page.entries.iter().rev().flat_map(|entry| entry.row).collect::<Vec<_>>()
    };
    assert_eq!(rows(dead().unsent()).await, [1]);
    assert_eq!(rows(dead().error("503 for order 2")).await, [2]);
    assert_eq!(rows(dead().causation_id("first")).await, [3]);
    assert_eq!(rows(dead().cause("503 for order N")).await, [1, 2, 3]);
    assert_eq!(rows(dead().rows([1, 3])).await, [1, 3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pending_message_is_as_old_as_its_row_however_old_its_event() {
    let (world, hour) = (World::new().await, ms(3_600_000));
    let mut old = Envelope::new(step("k", 0));
    old.metadata_mut().time -= 100 * hour;
    world.publish([old.clone()]).await;
    world.advance(hour);
    let age = world.admin.status().await.unwrap().backlogs.pending.oldest_seconds;
    assert!((3600.0..7200.0).contains(&age), "{age}");
    assert!(world.list(Where::Pending).await[0].at > old.time() + 99 * hour);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_search_of_the_outbox_is_bounded_and_says_so() {
    let world = World::new().await;
    let insert = "insert into @outbox (lane, id, time, type, source, correlation_id, payload)";
    world
        .run(&format!(
            "{insert} select 0, {}, 0, 't', 's', 'c', '1' from {}",
            world.random_id(),
            world.series(45_000)
        ))
        .await;
    if world.is_mysql() {
        // That insert has drawn numbers to spare, and the estimate goes by them.
        world.run("alter table @outbox auto_increment = 45001").await;
    }
    let needle = of_tenant("acme", 0);
    world.publish([needle.clone()]).await;
    assert_eq!(
        all_pages(&world, &Filter::new(Where::Pending).tenant("acme"), 10).await,
        (vec![needle.id()], 2)
    );
    let pending = world.admin.status().await.unwrap().backlogs.pending;
    assert_eq!((pending.count, pending.estimated), (45_001, true));
}

#[tokio::test(flavor = "multi_thread")]
async fn sensitive_fields_are_masked_and_large_numbers_keep_their_digits() {
    #[derive(Debug, PartialEq, Serialize, Deserialize, Event)]
    #[event(name = "test.paid")]
    struct Paid {
        #[event(sensitive)]
        #[serde(rename = "pan")]
        card: String,
        sums: [u64; 2],
    }
    let (world, seen) = (World::new().await, Arc::new(parking_lot::Mutex::new(Vec::new())));
    let noted = seen.clone();
    let refuse = async move |event: Envelope<Paid>| -> Result<(), HandlerError> {
        noted.lock().push(event.into_event());
        Err(HandlerError::permanent("no"))
    };
    let _service = start(world.service(InMemory::new()).subscribe("x", refuse)).await;
    let paid = || Paid { card: "4111".into(), sums: [(1 << 53) + 1, u64::MAX] };
    world.publish([paid()]).await;
    let shown =
        world.admin.show(world.dead_reach(1).await[0].id).await.unwrap().unwrap().message.unwrap();
    assert_eq!(shown.payload(), r#"{"pan":"***","sums":[9007199254740993,18446744073709551615]}"#);
    assert_eq!(world.admin.apply(Action::Replay, &Filter::new(Where::Dead)).await.unwrap(), 1);
    world.drained().await;
    assert_eq!(*seen.lock(), [paid(), paid()]);
}
