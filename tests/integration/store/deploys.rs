//! Two versions of one subscription, side by side and one after the other.

use ferrybox::admin::{Action, SubscriptionAction};
use ferrybox::{Context, Event, Idempotent, InMemory, Message, State, Subscription};
use serde::{Deserialize, Serialize};

use super::*;
use crate::step;

/// The type that the second version adds.
#[derive(Serialize, Deserialize, Event)]
#[event(name = "other.added", key = 0)]
struct Added(String, i64);

async fn added(
    event: Envelope<Added>,
    context: Context,
    world: State<World>,
    conn: &mut Conn,
) -> Result<(), HandlerError> {
    world.note(conn, context.subscription(), &step(&event.0, event.1)).await
}

fn first() -> Subscription {
    Subscription::new("x").on(Idempotent::new(note))
}

fn second() -> Subscription {
    first().on(Idempotent::new(added))
}

/// Rounds over 20 keys, in which the two types take turns.
fn mixed(numbers: std::ops::Range<i64>) -> Vec<Message> {
    let message = |Step { key, number }| match number % 2 {
        0 => Step { key, number }.into_message().unwrap(),
        _ => Added(key, number).into_message().unwrap(),
    };
    rounds(20, numbers.end).filter(|step| numbers.contains(&step.number)).map(message).collect()
}

/// `connect` makes a transport as another process would.
pub(crate) async fn a_new_type_survives_a_deploy_and_a_rollback<T: Transport>(
    connect: impl Fn() -> T,
) {
    let world = World::new().await;
    let node = |version| {
        let audit = Subscription::new("audit").on(Idempotent::new(added));
        start(world.node().service(connect()).subscription(version).subscription(audit))
    };
    let of_x = async || world.number("select count(*) from @effects where label = 'x'").await;
    node(first()).await.shutdown().await.unwrap();
    // The old version starts last, as after a crash in the middle of the deploy.
    let (new, old) = (node(second()).await, node(first()).await);
    world.publish(mixed(0..10)).await;
    eventually("both versions have done their part", async || of_x().await == 200).await;

    new.shutdown().await.unwrap();
    old.shutdown().await.unwrap();
    let _rolled_back = node(first()).await;
    world.publish(mixed(10..14)).await;
    eventually("the rest waits", async || world.rows("waiting").await == 60 && of_x().await == 220)
        .await;
    assert!(world.the_stuck().await.1.starts_with("it waits for a node that has a handler"));

    let _again = node(second()).await;
    eventually("all are handled", async || of_x().await == 280).await;
    assert_eq!((world.effects("x").await, world.rows("dead").await), (in_order(20, 14), 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_type_survives_a_deploy_in_memory() {
    a_new_type_survives_a_deploy_and_a_rollback(InMemory::new).await;
    let shared = InMemory::new();
    a_new_type_survives_a_deploy_and_a_rollback(|| shared.clone()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn retries_that_the_new_version_stored_are_left_to_it() {
    async fn fails_once(
        event: Envelope<Added>,
        context: Context,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        if context.attempt() == 1 {
            Err("not yet".into())
        } else {
            added(event, context, world, conn).await
        }
    }
    let world = World::new().await;
    let new = first().on(Idempotent::new(fails_once)).retry(RetryPolicy::waits([ms(300)]));
    let _new = start(world.service(InMemory::new()).subscription(new)).await;
    let eager = |settings: &mut Settings| settings.poll = ms(5);
    let _old =
        start(world.node().consumer(InMemory::new()).subscription(first()).configure(eager)).await;
    world.publish((0..40).map(|key| Added(key.to_string(), 0))).await;
    world.drained().await;
    assert_eq!((world.effects("x").await, world.rows("dead").await), (in_order(40, 1), 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_newer_version_of_an_event_waits_for_a_node_that_can_read_it() {
    #[derive(Serialize, Deserialize, Event)]
    #[event(name = "other.added", key = 0, version = 2, upgrade = from_first)]
    struct Newer(String, i64);
    fn from_first(old: &Message) -> Result<Newer, ferrybox::BoxError> {
        Ok(serde_json::from_slice(old.payload())?)
    }
    let world = World::new().await;
    // A raw handler beside the typed one never gets that type, whatever its version.
    let raw = async |_: Message| Ok::<(), HandlerError>(());
    let old = || Subscription::new("x").on(Idempotent::new(added)).pattern("other.*").on(raw);
    let newer = async |event: Envelope<Newer>, world: State<World>, conn: &mut Conn| {
        world.note(conn, "x", &step(&event.0, event.1)).await
    };
    let _new =
        start(world.node().consumer(InMemory::new()).subscribe("x", Idempotent::new(newer))).await;
    let _other_old = start(world.node().consumer(InMemory::new()).subscription(old())).await;
    let _old = start(world.service(InMemory::new()).subscription(old())).await;
    let pair = |key: i64| {
        [Newer(key.to_string(), 0).into_message(), Added(key.to_string(), 1).into_message()]
    };
    world.publish((0..20).flat_map(pair).map(Result::unwrap)).await;
    world.drained().await;
    assert_eq!((world.effects("x").await, world.rows("dead").await), (in_order(20, 2), 0));

    // No node has ever read this version, so nothing is worth waiting for.
    let alone = World::new().await;
    let _old = start(alone.service(InMemory::new()).subscription(old())).await;
    alone.publish([Newer("0".into(), 0)]).await;
    alone.dead_reach(1).await;
}

async fn after_a_handler_is_removed(version: Subscription) -> (World, Service) {
    let world = World::new().await;
    start(world.service(InMemory::new()).subscription(second())).await.shutdown().await.unwrap();
    let service = start(world.service(InMemory::new()).subscription(version)).await;
    world
        .publish([
            Added("k".into(), 0).into_message().unwrap(),
            step("k", 1).into_message().unwrap(),
        ])
        .await;
    (world, service)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_type_that_no_node_has_taken_for_the_stated_time_is_dead_and_frees_its_key() {
    let (world, _service) = after_a_handler_is_removed(first()).await;
    assert_eq!((world.the_stuck().await.0, world.rows("effects").await), (0, 0));
    assert_eq!(world.admin.subscriptions().await.unwrap()[0].missing_handlers, ["other.added"]);
    world.advance(ms(16 * 60_000));
    let (_, reason) = world.the_dead().await;
    assert!(
        reason.starts_with("no node has had a handler for \"other.added\" for 15m"),
        "{reason}"
    );
    world.effects_reach(1).await;

    world.admin.change_subscription("x", SubscriptionAction::DropTypes).await.unwrap();
    let refusal = world.admin.apply(Action::Replay, &Filter::new(Where::Dead)).await.unwrap_err();
    assert!(refusal.reason().starts_with("it no longer takes \"other.added\""), "{refusal}");

    let _new = start(world.consumer(InMemory::new()).subscription(second())).await;
    world.admin.apply(Action::Replay, &Filter::new(Where::Dead)).await.unwrap();
    world.effects_reach(2).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_type_that_the_program_or_an_operator_has_dropped_holds_nothing_up() {
    let (world, _service) = after_a_handler_is_removed(first().no_longer_takes("other.*")).await;
    world.drained().await;
    assert_eq!((world.effects("x").await["k"].clone(), world.rows("dead").await), (vec![1], 0));

    let (world, _service) = after_a_handler_is_removed(first()).await;
    world.the_stuck().await;
    world.admin.change_subscription("x", SubscriptionAction::DropTypes).await.unwrap();
    world.drained().await;
    assert_eq!((world.effects("x").await["k"].clone(), world.rows("dead").await), (vec![1], 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_retired_subscriptions_dead_letter_is_not_replayed() {
    let world = World::new().await;
    let fail = async |_: Envelope<Step>| Err::<(), _>(HandlerError::permanent("no"));
    let service = start(world.service(InMemory::new()).subscribe("gone", fail)).await;
    world.publish([step("k", 0)]).await;
    world.dead_reach(1).await;
    service.shutdown().await.unwrap();
    assert!(world.admin.change_subscription("gone", SubscriptionAction::Retire).await.unwrap());
    let refusal = world.admin.apply(Action::Replay, &Filter::new(Where::Dead)).await.unwrap_err();
    assert!(refusal.to_string().contains("\"gone\": it is retired"), "{refusal}");
    assert_eq!((world.rows("dead").await, world.rows("waiting").await), (1, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_whose_row_was_cleaned_up_goes_on_under_a_new_id_with_its_lanes() {
    let (world, broker) = (World::new().await, crate::scripted::Scripted::reliable());
    let _relay = start(world.relay(broker.clone())).await;
    world.run("create table @before as select id from @nodes; delete from @nodes").await;
    eventually("it has a row again", async || world.rows("nodes").await == 1).await;
    assert_eq!(
        world.number("select count(*) from @nodes where id in (select id from @before)").await,
        0
    );
    let unowned =
        "select count(*) from @lanes where owner is null or owner not in (select id from @nodes)";
    eventually("it owns the lanes", async || world.number(unowned).await == 0).await;
    world.publish(rounds(5, 3)).await;
    world.drained().await;
    assert_eq!(broker.first_arrivals(), in_order(5, 3));
}
