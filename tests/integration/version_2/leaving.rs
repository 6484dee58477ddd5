//! Leaves a message in every state, through the public API alone.

use diesel_async::AsyncConnection;
use ferrybox::jiff::civil::date;
use ferrybox::{Calendar, RetryPolicy, Schedule};
use ferrybox_tests::eventually;

use super::super::store::changes::orders;
use super::*;
use crate::Step;
use crate::scripted::{Fate, Scripted};

async fn choosy(
    event: Envelope<Step>,
    world: State<World>,
    conn: &mut Conn,
) -> Result<(), HandlerError> {
    match event.event().key.as_str() {
        "dead" | "edited" => Err(HandlerError::permanent("the card was declined")),
        "waiting" => Err(HandlerError::retry_after(A_CENTURY, "the bank is closed")),
        _ => world.note(conn, "x", &event).await,
    }
}

pub(super) async fn leave_work(world: &World) {
    let unheard = start(world.service(InMemory::new()).configure(keep_all)).await;
    world.publish([first("unrouted")]).await;
    world.drained().await;
    unheard.shutdown().await.unwrap();

    in_the_inbox(world).await;
    in_the_outbox(world).await;
    for_later(world).await;
}

async fn in_the_inbox(world: &World) {
    world.admin.pause_tenant(TENANT, None).await.unwrap();
    let builder = world.service(InMemory::new()).configure(keep_all).saga(nap());
    let service = start(builder.subscribe("x", Idempotent::new(choosy))).await;
    world.publish(["processed", "dead", "edited", "waiting"].map(first)).await;
    world.publish([step("waiting", 1)]).await;
    world.publish([first("expired").with_expiry(ms(0)), first("paused").with_tenant(TENANT)]).await;
    world.publish([Dusk]).await;
    world.publish([Breakfast(8)]).await;

    world.dead_reach(2).await;
    let edited = Filter::new(Where::Dead).id(first("edited").id());
    assert!(world.admin.edit_and_replay(&edited, r#"{"key":"edited","number":5}"#).await.unwrap());
    eventually("all has come to rest", async || {
        let mut counts = Vec::new();
        for state in [Where::Pending, Where::Waiting, Where::Processed, Where::Dead] {
            counts.push(world.list(state).await.len());
        }
        counts == [0, 3, 4, 2]
    })
    .await;
    service.shutdown().await.unwrap();
}

async fn in_the_outbox(world: &World) {
    let mut patient = settings();
    patient.relay.retry = RetryPolicy::waits([A_CENTURY]);
    world.publish([first("held")]).await;
    world.outbox.relay_once(Scripted::new(|_| Fate::Refuse), &patient).await.unwrap();
    world.publish([step("pending", 0), step("pending", 1)]).await;

    world.run("create table @orders (id bigint primary key, status text)").await;
    orders(world).install(&world.outbox).await.unwrap();
    world.run("insert into @orders values (1, 'new')").await;
}

async fn for_later(world: &World) {
    let calendar = Calendar::new()
        .starting("2150-01-01T00:00:00Z".parse().unwrap())
        .closed_on_dates([date(2150, 1, 1)]);
    let noon = Schedule::new("noon", "0 12 * * *", step("recurring", 0)).calendar(calendar);
    let store = async |conn: &mut Conn| {
        world.outbox.publish_later(conn, A_CENTURY, first("scheduled")).await?;
        world.outbox.set_reminder(conn, "cart/7", A_CENTURY, step("reminder", 0)).await?;
        world.outbox.set_schedule(conn, &noon).await
    };
    world.connect().await.transaction(store).await.unwrap();
}
