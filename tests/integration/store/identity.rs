//! Different events under one id, and one reminder under many.

use ferrybox::admin::Action;
use ferrybox::cloudevents::{Binding, WireMessage};
use ferrybox::{Amendment, Context, Event, EventId, Idempotent, InMemory, State, Subscription};
use serde::{Deserialize, Serialize};

use super::*;
use crate::scripted::Scripted;
use crate::step;

fn order(tenant: &str, number: i64) -> Envelope<Step> {
    Envelope::new(step("7", number)).with_id(EventId::derive("order", "7")).with_tenant(tenant)
}

async fn replay_the_second(world: &World, id: EventId) {
    let (_, reason) = world.the_dead().await;
    assert!(
        reason.starts_with(&format!("its id {id} was first used by an event of another")),
        "{reason}"
    );
    world.drained().await;
    assert_eq!((world.effects("x").await["7"].clone(), world.rows("dead").await), (vec![0], 1));
    world.admin.apply(Action::Replay, &Filter::new(Where::Dead)).await.unwrap();
    world.drained().await;
    assert_eq!((world.effects("x").await["7"].clone(), world.rows("dead").await), (vec![0, 1], 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_second_tenants_event_under_the_same_id_is_dead_once_and_can_be_replayed() {
    async fn second_time(
        event: Envelope<Step>,
        context: Context,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        if context.attempt() == 1 {
            Err("not yet".into())
        } else {
            note(event, context, world, conn).await
        }
    }
    let unconnected = async |event: Envelope<Step>, world: State<World>| {
        world.note(&mut world.connect().await, "x", &event).await
    };
    for subscription in [
        twice().on(Idempotent::new(note)),
        twice().on(Idempotent::new(note).share_commits()),
        twice().on(Idempotent::new(second_time)),
        twice().on(Idempotent::new(unconnected)),
    ] {
        let world = World::new().await;
        let events = [order("acme", 0), order("other", 1), order("acme", 0), order("other", 1)];
        world.publish(events.clone()).await;
        let _service = start(world.service(InMemory::new()).subscription(subscription)).await;
        replay_the_second(&world, order("acme", 0).id()).await;
        world.publish(events).await;
        world.drained().await;
        assert_eq!((world.rows("effects").await, world.rows("dead").await), (2, 0));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_uuid_from_two_foreign_sources_is_two_events() {
    let (world, id) = (World::new().await, EventId::generate());
    let from = |source: &str, number: i64| {
        let event = serde_json::json!({
            "specversion": "1.0", "id": id, "source": source, "type": "test.step",
            "partitionkey": "7", "data": step("7", number),
        });
        WireMessage::new(Binding::Nats, event.to_string())
    };
    let broker = Scripted::reliable().delivering([from("eu", 0), from("us", 1), from("eu", 0)]);
    let _service = start(world.consumer(broker).subscribe("x", Idempotent::new(note))).await;
    replay_the_second(&world, id).await;
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "test.renamed", former_name = "test.step", upgrade = same, key = key)]
struct Renamed {
    key: String,
    number: i64,
}

fn same(old: &ferrybox::Message) -> Result<Renamed, ferrybox::BoxError> {
    Ok(serde_json::from_slice(old.payload())?)
}

fn renamed_order(number: i64) -> Envelope<Renamed> {
    let renamed = Envelope::new(Renamed { key: "7".into(), number });
    renamed.with_id(order("acme", 0).id()).with_tenant("acme")
}

fn after_the_rename() -> Subscription {
    let renamed = async |event: Envelope<Renamed>, world: State<World>, conn: &mut Conn| {
        world.note(conn, "x", &step(&event.key, event.number)).await
    };
    Subscription::new("x").on(Idempotent::new(renamed))
}

#[tokio::test(flavor = "multi_thread")]
async fn an_event_that_another_service_issues_again_or_under_its_new_name_counts_once() {
    let world = World::new().await;
    let _service = start(world.service(InMemory::new()).subscription(after_the_rename())).await;
    world.publish([order("acme", 0)]).await;
    let worker = World { outbox: Outbox::new("worker", &world.database), ..world.clone() };
    worker.publish([order("acme", 1)]).await;
    world.publish([renamed_order(2)]).await;
    world.drained().await;
    assert_eq!((world.effects("x").await["7"].clone(), world.rows("dead").await), (vec![0], 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn two_tenants_delayed_events_under_one_id_are_both_kept() {
    let (world, hour) = (World::new().await, ms(3_600_000));
    let events = [order("acme", 0), order("other", 1), order("acme", 2), order("other", 3)];
    let mut conn = world.connect().await;
    let later = async |conn: &mut Conn| {
        world.outbox.publish_all_later(conn, events.map(|event| (hour, event))).await
    };
    let ids = conn.transaction(later).await.unwrap();
    assert!(
        ids[0] == order("acme", 0).id() && ids[0] == ids[2] && ids[1] == ids[3] && ids[0] != ids[1]
    );
    let _service =
        start(world.service(InMemory::new()).subscribe("x", Idempotent::new(note))).await;
    world.advance(2 * hour);
    world.effects_reach(2).await;
    assert_eq!(
        (world.effects("x").await["7"].clone(), world.rows("delayed").await),
        (vec![0, 1], 0)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reminder_is_replaced_cancelled_and_set_again_by_its_name() {
    let (world, hour) = (World::new().await, ms(3_600_000));
    let sweeping = |settings: &mut Settings| settings.retention.interval = ms(50);
    let _service = start(
        world.service(InMemory::new()).subscribe("x", Idempotent::new(note)).configure(sweeping),
    )
    .await;
    let set = async |number| {
        let set = async |conn: &mut Conn| {
            world.outbox.set_reminder(conn, "acme/cart-7", hour, step("k", number)).await
        };
        world.connect().await.transaction(set).await.unwrap()
    };
    let cancel = async || {
        world.outbox.cancel_reminder(&mut world.connect().await, "acme/cart-7").await.unwrap()
    };
    set(0).await;
    assert_eq!((cancel().await, cancel().await), (Amendment::InTime, Amendment::TooLate));
    for round in 1..=2 {
        futures_util::future::join_all([set(-1), set(-2), set(-3)]).await;
        set(round).await;
        assert_eq!(world.rows("delayed").await, 1);
        world.advance(hour + ms(1000));
        world.effects_reach(round).await;
    }
    assert_eq!(world.effects("x").await["k"], [1, 2]);
    world.advance(2 * hour);
    eventually("its name is forgotten", async || world.rows("reminders").await == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_that_reuse_the_numbers_of_rows_in_flight_are_not_taken_for_them() {
    let (world, gate) = (World::new().await, tokio::sync::watch::Sender::new(false));
    let (broker, gated) = (Scripted::reliable(), gate.subscribe());
    let _relay = start(world.relay(broker.clone().confirming_once(gated))).await;
    world.publish([step("old", 0)]).await;
    eventually("it is in flight", async || broker.count() == 1).await;
    let restart = world.pick(
        "truncate @outbox restart identity",
        "delete from @outbox; delete from sqlite_sequence where name = '@outbox'",
        "truncate @outbox; begin",
    );
    let reuse = async |conn: &mut Conn| {
        conn.batch_execute(&world.sql(restart)).await?;
        world.outbox.publish_all(conn, rounds(3, 1)).await
    };
    world.connect().await.transaction(reuse).await.unwrap();
    gate.send_replace(true);
    world.drained().await;
    assert_eq!([broker.of("0"), broker.of("1"), broker.of("2")], [[0]; 3]);
    assert_eq!(world.rows("sent").await, 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn transactions_that_cancel_and_set_one_reminder_wait_for_each_other() {
    let world = World::new().await;
    for round in 1..=10 {
        let name = format!("cart-{round}");
        let change = async |conn: &mut Conn| {
            let _ = world.outbox.cancel_reminder(conn, &name).await?;
            world.outbox.set_reminder(conn, &name, ms(3_600_000), step("k", round)).await
        };
        let one = async |_| world.connect().await.transaction(change).await.unwrap();
        futures_util::future::join_all((0..4).map(one)).await;
        assert_eq!(world.rows("delayed").await, round);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_under_a_new_name_waits_through_a_rollback_and_is_then_skipped() {
    let world = World::new().await;
    let (old, new) = (Subscription::new("x").on(Idempotent::new(note)), after_the_rename);
    start(world.service(InMemory::new()).subscription(new())).await.shutdown().await.unwrap();
    let _old = start(world.service(InMemory::new()).subscription(old)).await;
    world.publish([order("acme", 0)]).await;
    world.publish([renamed_order(1)]).await;
    world.the_stuck().await;
    let _new = start(world.consumer(InMemory::new()).subscription(new())).await;
    world.drained().await;
    assert_eq!((world.effects("x").await["7"].clone(), world.rows("dead").await), (vec![0], 0));
}
