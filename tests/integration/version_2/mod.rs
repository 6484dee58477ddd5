//! What version 2 stored still opens whole. `leaving` is the program that wrote `tests/fixtures/v2`.

mod leaving;
mod wire;

use std::time::Duration;

use ferrybox::admin::{Action, Filter, ScheduleAction, State as Where};
use ferrybox::saga::{self, Next, Saga, SagaId, SagaState, Turn};
use ferrybox::{
    Change, Envelope, Event, EventId, HandlerError, Idempotent, InMemory, Settings, State,
};
use serde::{Deserialize, Serialize};

use super::dumps;
use super::store::changes::Order;
use super::store::*;
use crate::{ms, step};

const NAMESPACE: &str = "stored_2";
/// Nothing in a fixture falls due, or is cleaned away, by the date on which it is opened.
const A_CENTURY: Duration = ms(100 * 365 * 86_400_000);
const TENANT: &str = "größe & co";

#[derive(Serialize, Deserialize, SagaState)]
#[saga(name = "test.nap")]
enum Nap {
    Asleep { dreams: i64 },
    Awake,
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "test.dusk", key = "saga")]
struct Dusk;

#[derive(Serialize, Deserialize, Event)]
#[event(name = "test.alarm")]
struct Alarm;

#[derive(Serialize, Deserialize, Event)]
#[event(name = "test.breakfast", key = "saga")]
struct Breakfast(i64);

fn fall_asleep(_: Envelope<Dusk>, turn: &mut saga::Step) -> Turn<Nap> {
    turn.set_timer(A_CENTURY, Alarm);
    Ok(Next::To(Nap::Asleep { dreams: 7 }))
}

fn wake(nap: Nap, _: Envelope<Alarm>, turn: &mut saga::Step) -> Turn<Nap> {
    if let Nap::Asleep { dreams } = nap {
        turn.publish(step("saga", dreams));
    }
    Ok(Next::To(Nap::Awake))
}

fn eat(nap: Nap, breakfast: Envelope<Breakfast>, turn: &mut saga::Step) -> Turn<Nap> {
    let Nap::Awake = nap else { return Ok(Next::Later) };
    turn.publish(step("saga", breakfast.0));
    Ok(Next::Done)
}

fn nap() -> Saga<Nap> {
    Saga::new("nap")
        .starts(|_: &Envelope<Dusk>| "saga", fall_asleep)
        .on_timer(wake)
        .on(|_| "saga", eat)
        .keep_early_for(A_CENTURY)
}

fn keep_all(settings: &mut Settings) {
    let retention = &mut settings.retention;
    (retention.processed, retention.unrouted) = (A_CENTURY, A_CENTURY);
    retention.sent = Some(A_CENTURY);
}

fn first(key: &str) -> Envelope<crate::Step> {
    Envelope::new(step(key, 0)).with_id(EventId::derive(key, "0"))
}

async fn note_change(
    change: Envelope<Change<Order>>,
    world: State<World>,
    conn: &mut Conn,
) -> Result<(), HandlerError> {
    world.note(conn, "x", &step("changed", change.previous.is_some().into())).await
}

async fn all_is_there(world: &World) {
    for (state, count) in [
        (Where::Pending, 4),
        (Where::Scheduled, 4),
        (Where::Waiting, 3),
        (Where::Sent, 9),
        (Where::Processed, 4),
        (Where::Unrouted, 1),
        (Where::Dead, 2),
    ] {
        let entries = world.list(state).await;
        assert_eq!(entries.len(), count, "{state:?}: {entries:#?}");
    }
    let edited = world.admin.show(first("edited").id()).await.unwrap().unwrap();
    assert_eq!((edited.originals.len(), edited.actions.len()), (1, 1));
    assert_eq!(edited.failures[0].error, "the card was declined");

    let saga = world.admin.saga(SagaId::of("nap", None, "saga")).await.unwrap().unwrap();
    assert_eq!(
        (saga.summary.state.as_str(), saga.summary.timers.len(), saga.summary.early),
        ("Asleep", 1, 1)
    );
    let schedule = world.admin.schedules(None, 10).await.unwrap().remove(0);
    assert_eq!(schedule.next_at.unwrap().to_string(), "2150-01-02T12:00:00Z");
    assert!(schedule.calendar.unwrap().contains("2150-01-01"));
}

/// Each message's key is the state that it was left in.
async fn finish(world: &World) {
    all_is_there(world).await;
    let mut conn = world.connect().await;
    let replace = async |conn: &mut Conn| {
        world.outbox.set_reminder(conn, "cart/7", A_CENTURY, step("reminder", 1)).await
    };
    diesel_async::AsyncConnection::transaction(&mut conn, replace).await.unwrap();
    world.run("update @orders set status = 'paid'").await;
    world.publish([first("processed"), first("expired"), Envelope::new(step("waiting", 2))]).await;

    let builder = world.service(InMemory::new()).configure(keep_all).saga(nap());
    let builder = builder.subscribe("changes", Idempotent::new(note_change));
    let _service = start(builder.subscribe("x", Idempotent::new(note))).await;
    assert!(world.admin.resume_tenant(TENANT, None).await.unwrap());
    for (action, filter) in [
        (Action::Replay, Filter::new(Where::Dead)),
        (Action::Replay, Filter::new(Where::Unrouted)),
        (Action::RetryNow, Filter::new(Where::Waiting)),
        (Action::RetryNow, Filter::new(Where::Pending)),
        (Action::RetryNow, Filter::new(Where::Scheduled).event_type("test.step")),
        (Action::RetryNow, Filter::new(Where::Scheduled).event_type("test.alarm")),
    ] {
        world.admin.apply(action, &filter).await.unwrap();
    }
    assert!(world.admin.change_schedule("noon", ScheduleAction::Trigger).await.unwrap());

    let once = ["dead", "held", "paused", "processed", "recurring", "scheduled", "unrouted"];
    let expected = once.map(|key| (key, vec![0])).into_iter().chain([
        ("changed", vec![0, 1]),
        ("edited", vec![5]),
        ("pending", vec![0, 1]),
        ("reminder", vec![1]),
        ("saga", vec![7, 8]),
        ("waiting", vec![0, 1, 2]),
    ]);
    world.effects_reach(18).await;
    world.drained().await;
    assert_eq!(
        world.effects("x").await,
        expected.map(|(key, numbers)| (key.to_owned(), numbers)).collect()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_database_of_version_2_opens_years_later_and_its_work_is_finished() {
    let world = dumps::world_named(NAMESPACE);
    dumps::restore(&world, "fixtures/v2".as_ref()).await;
    world.database.migrate().await.unwrap();
    world.advance(A_CENTURY / 20);
    finish(&world).await;
}

/// With `FERRYBOX_TEST_WRITE_FIXTURES`, it also writes what it left into that folder.
#[tokio::test(flavor = "multi_thread")]
async fn this_build_leaves_work_in_every_state_and_finishes_it() {
    let folder = std::env::var_os("FERRYBOX_TEST_WRITE_FIXTURES");
    let world = if folder.is_some() { dumps::world_named(NAMESPACE) } else { World::unmigrated() };
    let world = world.migrated().await;
    leaving::leave_work(&world).await;
    if let Some(folder) = folder {
        dumps::write(&world, folder.as_ref()).await;
        wire::write(folder.as_ref()).await;
    }
    finish(&world).await;
}
