use ferrybox::{ErrorKind, Event, EventId, Idempotent, InMemory, State};
use serde::{Deserialize, Serialize};

use super::*;
use crate::step;

#[derive(Clone, Serialize, Deserialize, Event)]
#[event(name = "test.reserve", reply = Step, key = "slots")]
struct Reserve(i64);

async fn reserve(
    command: Envelope<Reserve>,
    world: State<World>,
    conn: &mut Conn,
) -> Result<Step, HandlerError> {
    world.note(conn, "reserved", &step("slot", command.0)).await?;
    if command.0 < 0 {
        Err(HandlerError::permanent("no such slot"))
    } else {
        Ok(step("slot", command.0))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_command_waits_for_its_receiver_and_its_reply_commits_once() {
    let (world, command) = (World::new().await, |slot| {
        Envelope::new(Reserve(slot)).with_id(EventId::derive("slot", &format!("{slot}")))
    });
    let sender =
        start(world.service(InMemory::new()).subscribe("replies", Idempotent::new(note))).await;
    world
        .publish([command(1).with_correlation_id("trip"), command(1), command(-1), command(2)])
        .await;
    eventually("it is held", async || !world.admin.status().await.unwrap().stuck.is_empty()).await;
    assert_eq!((world.rows("outbox").await, world.rows("unrouted").await), (4, 0));

    let _receiver =
        start(world.node().service(InMemory::new()).subscribe("reserve", Idempotent::new(reserve)))
            .await;
    world.effects_reach(4).await;
    world.drained().await;
    assert_eq!(
        [&world.effects("reserved").await["slot"], &world.effects("replies").await["slot"]],
        [&[1, 2]; 2]
    );
    let replies = world.admin.show(command(1).id()).await.unwrap().unwrap().effects;
    assert_eq!((replies.len(), replies[0].correlation_id.as_deref()), (1, Some("trip")));
    drop(sender);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_gets_the_reply_the_failure_or_a_time_out() {
    let world = World::new().await;
    let service =
        start(world.service(InMemory::new()).subscribe("reserve", Idempotent::new(reserve))).await;
    assert_eq!(service.bus().request(Reserve(3)).await.unwrap(), step("slot", 3));
    assert_eq!(service.bus().request(Reserve(-1)).await.unwrap_err().reason(), "no such slot");
    assert_eq!(world.effects("reserved").await["slot"], [3]);
    let nobody = ferrybox::Bus::new("test", InMemory::new()).timeout(ms(50));
    assert_eq!(nobody.request(Reserve(1)).await.unwrap_err().kind(), ErrorKind::TimedOut);
}
