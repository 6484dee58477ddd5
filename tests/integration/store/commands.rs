use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use ferrybox::admin::Action;
use ferrybox::{ErrorKind, Event, EventId, Idempotent, InMemory, Message, State, Subscription};
use serde::{Deserialize, Serialize};

use super::*;
use crate::scripted::{Fate, Scripted};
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

async fn audit(message: Message, world: State<World>, conn: &mut Conn) -> Result<(), HandlerError> {
    world.note(conn, "audit", &step("slot", message.decode::<Reserve>()?.0)).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_command_reaches_its_receiver_and_an_audit_whichever_process_relays_it() {
    for auditor_is_first in [false, true] {
        let world = World::new().await;
        let audits = Subscription::new("audit").pattern("test.reserve").on(Idempotent::new(audit));
        let auditor = world.node().service(InMemory::new()).subscription(audits);
        let receiver =
            world.node().service(InMemory::new()).subscribe("reserve", Idempotent::new(reserve));
        let (first, second) =
            if auditor_is_first { (auditor, receiver) } else { (receiver, auditor) };
        let _services = (start(first).await, start(second).await);
        world.publish([Reserve(1), Reserve(2)]).await;
        world.effects_reach(4).await;
        world.drained().await;
        assert_eq!(world.effects("reserved").await["slot"], [1, 2]);
        assert_eq!(world.effects("audit").await["slot"], [1, 2]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_audits_dead_copy_of_a_command_replays_to_the_audit_alone() {
    let (world, calls) = (World::new().await, Arc::new(AtomicUsize::new(0)));
    let fails_once =
        async |_: Message, calls: State<Arc<AtomicUsize>>| match calls.fetch_add(1, SeqCst) {
            0 => Err(HandlerError::permanent("not yet")),
            _ => Ok(()),
        };
    let audits = Subscription::new("audit").pattern("test.reserve").on(fails_once);
    let receiver = async |command: Envelope<Reserve>, world: State<World>| {
        let reply = step("slot", command.0);
        world.note(&mut world.connect().await, "reserved", &reply).await.map(|()| reply)
    };
    let service = world.relay(InMemory::new()).state(calls.clone()).state(world.clone());
    let _service = start(service.subscription(audits).subscribe("reserve", receiver)).await;
    world.publish([Reserve(1)]).await;
    world.dead_reach(1).await;
    world.admin.apply(Action::Replay, &Filter::new(Where::Dead)).await.unwrap();
    eventually("the audit has it again", async || calls.load(SeqCst) == 2).await;
    world.drained().await;
    assert_eq!(world.effects("reserved").await["slot"], [1]);
}

#[tokio::test]
async fn a_request_that_the_broker_never_took_is_an_outage() {
    let bus = ferrybox::Bus::new("test", Scripted::new(|_| Fate::Hang)).timeout(ms(50));
    assert_eq!(bus.request(Reserve(1)).await.unwrap_err().kind(), ErrorKind::Unavailable);
}
