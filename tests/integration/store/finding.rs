//! The search, the timeline, and why a message waits.

use ferrybox::admin::{Action, SubscriptionAction, Wait};
use ferrybox::{EventId, Idempotent, InMemory, Message, State, Subscription};

use super::*;
use crate::step;

async fn found(world: &World, text: &str) -> Vec<(Where, &'static str)> {
    let hits = world.admin.search(text).await.unwrap().hits;
    hits.iter().map(|hit| (hit.entry.state, hit.matched)).collect()
}

fn hourly(name: &str) -> Subscription {
    Subscription::new(name).retry(RetryPolicy::linear(ms(3_600_000)))
}

#[tokio::test(flavor = "multi_thread")]
async fn one_search_finds_every_state_by_whatever_an_operator_has() {
    let world = World::new().await;
    let fail = async |message: Message| match message.key() {
        Some("stuck") => Err::<(), _>("the Bank is 100% closed".into()),
        _ => Err(HandlerError::permanent("no account")),
    };
    let subscription = hourly("x").on(Idempotent::new(fail)).pattern("shop.*");
    let service = start(world.service(InMemory::new()).subscription(subscription)).await;
    let foreign = br#"{"specversion":"1.0","id":"order_7","source":"/erp","type":"shop.b","data":{"to":"Ulm"}}"#;
    let foreign = ferrybox::cloudevents::from_json(foreign).unwrap();
    let of_acme = |event_type| Message::raw(event_type, "{}").with_tenant("acme");
    let stuck = of_acme("shop.a").with_key("stuck").with_correlation_id("request-9");
    let stuck = stuck.with_id(EventId::derive("test", "stuck"));
    world.publish([stuck.clone(), foreign, of_acme("other.c")]).await;
    world.retrying_reach(1).await;
    world.dead_reach(1).await;
    world.all_sent().await;
    service.shutdown().await.unwrap();
    world.publish([of_acme("shop.d")]).await;
    let later = async |conn: &mut Conn| {
        world.outbox.publish_later(conn, ms(3_600_000), of_acme("shop.e")).await
    };
    world.connect().await.transaction(later).await.unwrap();

    let states: Vec<_> =
        found(&world, " acme ").await.into_iter().map(|(state, _)| state).collect();
    assert_eq!(
        states,
        [Where::Waiting, Where::Unrouted, Where::Pending, Where::Scheduled, Where::Sent]
    );
    let id = stuck.id().to_string();
    for (text, first) in [
        (&*id, (Where::Waiting, "id")),
        (&id[..11].to_uppercase(), (Where::Waiting, "id")),
        ("stuck", (Where::Waiting, "key")),
        ("request-9", (Where::Waiting, "correlation id")),
        ("bank is 100%", (Where::Waiting, "error")),
        ("order_7", (Where::Dead, "foreign id")),
        ("Ulm", (Where::Dead, "payload")),
    ] {
        assert_eq!(found(&world, text).await.first(), Some(&first), "{text}");
    }
    assert_eq!((found(&world, "b_nk").await, found(&world, "'; --").await), (vec![], vec![]));
    assert!(world.admin.search(" ").await.is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_search_says_where_it_stopped_and_finds_an_id_beyond_that() {
    let world = World::new().await;
    world.bury(1, "old", "'no'").await;
    let oldest = world.list(Where::Dead).await[0].id;
    world.bury(30, "acme", "'no'").await;
    let search = world.admin.search("acme").await.unwrap();
    assert_eq!(
        (search.hits.len(), search.with_more, search.cut_short),
        (25, vec![Where::Dead], vec![])
    );
    world.bury(10_000, "globex", "'no'").await;
    let search = world.admin.search("old").await.unwrap();
    assert_eq!((search.hits.len(), search.cut_short), (0, vec![Where::Dead]));
    assert_eq!(found(&world, &oldest.to_string()[..18]).await, [(Where::Dead, "id")]);

    let large = || Message::raw("a", format!("\"{}\"", "x".repeat(900_000)));
    world.publish(std::iter::repeat_with(large).take(10)).await;
    assert!(world.admin.search("y").await.unwrap().cut_short.contains(&Where::Pending));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_timeline_is_a_tree_with_each_outcome_and_what_is_due() {
    async fn follow(
        message: Message,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        let next = |name| Message::raw(name, "{}");
        match message.event_type() {
            "shop.placed" => {
                world.outbox.publish(conn, next("shop.paid")).await?;
                world.outbox.publish_later(conn, ms(3_600_000), next("shop.review")).await?;
            }
            "shop.paid" => drop(world.outbox.publish(conn, next("shop.ship")).await?),
            _ => return Err(HandlerError::permanent("no address")),
        }
        Ok(())
    }
    let world = World::new().await;
    let subscription = hourly("x").on(Idempotent::new(follow)).pattern("shop.*");
    let _service = start(world.service(InMemory::new()).subscription(subscription)).await;
    world.publish([Message::raw("shop.placed", "{}")]).await;
    let dead = world.dead_reach(1).await.remove(0);
    world.drained().await;

    let drawn = async |id: &str| {
        let line = |step: ferrybox::admin::TimelineStep| {
            let states: Vec<_> = step.states.iter().map(|one| one.state.to_string()).collect();
            format!("{} {} {} {:?}", step.depth, step.event_type, states.join("+"), step.unrecorded)
        };
        world.admin.timeline(id).await.unwrap().steps.into_iter().map(line).collect::<Vec<_>>()
    };
    let expected = [
        "0 shop.placed sent+processed []",
        "1 shop.paid sent+processed []",
        "2 shop.ship sent+dead []",
        "1 shop.review scheduled []",
    ];
    let correlation_id = dead.correlation_id.unwrap();
    assert_eq!(drawn(&correlation_id).await, expected);
    // Later traffic puts it beyond the scan.
    let columns = "at, seq, kind, id, time, type, source, correlation_id, payload";
    let (id, series) = (world.random_id(), world.series(20_100));
    let values = format!("(select max(at) from @sent) + n, n, 0, {id}, 0, 't', 's', 'c', '1'");
    world.run(&format!("insert into @sent ({columns}) select {values} from {series}")).await;
    assert_eq!(drawn(&dead.id.to_string()).await, expected);
    world.run("delete from @dead; delete from @delayed").await;
    assert_eq!(drawn(&correlation_id).await[1..], [expected[1], "2 shop.ship sent [\"x\"]"]);
    assert!(world.admin.timeline("c").await.unwrap().is_cut);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_message_says_why_it_waits() {
    let world = World::new().await;
    let handler = async |event: Envelope<Step>| match &*event.key {
        "slow" => std::future::pending::<Result<(), _>>().await,
        _ => Err(HandlerError::from("no")),
    };
    let events = [step("k", 0), step("k", 1), step("slow", 0)].map(Envelope::new);
    let wait = async |index: usize| {
        let states = world.admin.show(events[index].id()).await.unwrap().unwrap().states;
        states.into_iter().find_map(|entry| entry.wait)
    };
    world.publish(events.clone()).await;
    assert_eq!(wait(0).await, Some(Wait::NoRelay));
    let builder =
        world.service(InMemory::new()).subscription(hourly("x").on(Idempotent::new(handler)));
    let service = start(builder.configure(|settings| settings.shutdown_deadline = ms(100))).await;
    let own_place = format!("pid {}", std::process::id());
    let is_running = async || matches!(wait(2).await, Some(Wait::Running { place, .. }) if place.ends_with(&own_place));
    eventually("it runs", is_running).await;
    let is_behind =
        async || matches!(wait(1).await, Some(Wait::Behind { id, .. }) if id == events[0].id());
    eventually("it is behind the first", is_behind).await;
    eventually("the first is due later", async || matches!(wait(0).await, Some(Wait::Due { .. })))
        .await;
    let _ = service.shutdown().await;
    eventually("nothing runs it", async || wait(0).await == Some(Wait::NoInstance)).await;
    world.admin.change_subscription("x", SubscriptionAction::Pause).await.unwrap();
    assert_eq!(wait(0).await, Some(Wait::Paused));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_first_failure_and_the_latest_are_kept_with_a_panics_place_and_the_root_cause() {
    #[derive(Debug, thiserror::Error)]
    #[error("{}", "context ".repeat(500))]
    struct Wrapped(#[source] std::io::Error);

    let handler = async |_: Envelope<Step>, context: ferrybox::Context| match context.attempt() {
        1 => panic!("it broke"),
        _ => Err::<(), _>(HandlerError::from(Wrapped(std::io::Error::other("the root cause")))),
    };
    let (world, policy) = (World::new().await, RetryPolicy::waits([ms(1); 11]));
    let subscription = Subscription::new("x").on(Idempotent::new(handler)).retry(policy);
    let _service = start(world.service(InMemory::new()).subscription(subscription)).await;
    world.publish([step("k", 0)]).await;
    let id = world.dead_reach(1).await[0].id;
    let failures = world.admin.show(id).await.unwrap().unwrap().failures;
    let numbers: Vec<_> = failures.iter().map(|failure| failure.number).collect();
    assert_eq!(numbers, [1, 4, 5, 6, 7, 8, 9, 10, 11, 12]);
    assert!(
        failures[0].error.contains("it broke (at ") && failures[0].error.contains("finding.rs:")
    );
    assert!(failures[9].error.ends_with(": the root cause") && failures[9].error.len() <= 2048);

    world.admin.apply(Action::Replay, &Filter::new(Where::Dead)).await.unwrap();
    world.dead_reach(1).await;
    assert_eq!(world.admin.show(id).await.unwrap().unwrap().failures[9].number, 24);
}
