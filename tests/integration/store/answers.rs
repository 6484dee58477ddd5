//! Refusals, expiries and the news of a command's failure, with no saga.

use ferrybox::jiff::Timestamp;
use ferrybox::{
    Context, Event, EventBus, Failed, FailureKind, Idempotent, InMemory, State, Subscription,
    TransactionalCommandHandler,
};
use serde::{Deserialize, Serialize};

use super::*;
use crate::scripted::{Fate, Scripted};
use crate::step;

#[derive(Debug, Serialize, Deserialize, Event)]
#[event(name = "test.take", key = "shelf", reply = Step, refusal = Short)]
struct Take(i64);

#[derive(Serialize, Deserialize, Event)]
#[event(name = "test.put_back", key = "shelf", command)]
struct PutBack(i64);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Short {
    by: i64,
}

fn judge(command: &Envelope<Take>) -> Result<Step, HandlerError> {
    match command.0 {
        ..0 => Err(HandlerError::permanent("negative")),
        count @ 100.. => Err(command.refuse(Short { by: count - 99 })),
        count => Ok(step("shelf", count)),
    }
}

struct Clerk(World);

impl TransactionalCommandHandler for Clerk {
    type Command = Take;
    type Connection = Conn;

    async fn handle(
        &self,
        command: Envelope<Take>,
        _: Context,
        conn: &mut Conn,
    ) -> Result<Step, HandlerError> {
        self.0.note(conn, "clerk", &step("shelf", command.0)).await?;
        judge(&command)
    }
}

async fn put_back(
    command: Envelope<PutBack>,
    world: State<World>,
    conn: &mut Conn,
) -> Result<(), HandlerError> {
    world.note(conn, "clerk", &step("shelf", command.0)).await
}

async fn hear(
    failure: Envelope<Failed<Take>>,
    world: State<World>,
    conn: &mut Conn,
) -> Result<(), HandlerError> {
    let number = failure.refusal().map(|short| short.by).or(failure.command().map(|take| take.0));
    world.note(conn, "heard", &step(format!("{:?}", failure.kind()), number.unwrap_or(0))).await
}

fn failing() -> [Envelope<Take>; 3] {
    let expired = Envelope::new(Take(5)).with_expiry(Timestamp::now() - ms(1000));
    [Envelope::new(Take(102)), Envelope::new(Take(-1)), expired]
}

async fn all_were_heard(world: &World) {
    eventually("all are heard", async || world.effects("heard").await.len() == 3).await;
    world.drained().await;
    let expected =
        [("Dead", -1), ("Expired", 5), ("Refused", 3)].map(|(kind, n)| (kind.to_owned(), vec![n]));
    assert_eq!(world.effects("heard").await, expected.into());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sender_hears_once_of_each_failure_and_only_a_death_leaves_a_letter() {
    let world = World::new().await;
    let builder =
        world.service(InMemory::new()).subscribe("clerk", Idempotent::new(Clerk(world.clone())));
    let service = start(builder.subscribe("hear", Idempotent::new(hear))).await;
    let commands = failing().map(|command| command.into_message().unwrap());
    world.publish([commands.clone(), commands].concat()).await;
    all_were_heard(&world).await;
    assert_eq!(
        (world.the_dead().await.1, world.effects("clerk").await.len()),
        ("negative".into(), 0)
    );

    let bus = service.bus();
    assert_eq!(bus.request(Take(101)).await.unwrap_err().refusal::<Take>(), Some(Short { by: 2 }));
    assert_eq!(bus.request(Take(-1)).await.unwrap_err().refusal::<Take>(), None);
    assert_eq!(bus.request(Take(1)).await.unwrap(), step("shelf", 1));
    assert_eq!(world.effects("heard").await.into_values().flatten().count(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_receiver_with_no_database_tells_the_sender_too() {
    let (world, transport) = (World::new().await, InMemory::new());
    let clerk = async |command: Envelope<Take>| judge(&command);
    let _receiver =
        start(Service::builder("clerk", transport.clone()).subscribe("clerk", clerk)).await;
    let sender = start(world.consumer(transport).subscribe("hear", Idempotent::new(hear))).await;
    sender.bus().publish_all(failing()).await;
    all_were_heard(&world).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failure_that_nobody_listens_to_is_not_kept_as_unrouted() {
    let world = World::new().await;
    let _service = start(
        world.service(InMemory::new()).subscribe("clerk", Idempotent::new(Clerk(world.clone()))),
    )
    .await;
    world.publish(failing()).await;
    world.dead_reach(1).await;
    world.drained().await;
    assert_eq!((world.rows("unrouted").await, world.rows("sent").await), (0, 6));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_command_that_the_broker_refuses_for_good_is_reported_by_the_relay() {
    let world = World::new().await;
    let broker =
        Scripted::new(|message| if message.is_command() { Fate::Refuse } else { Fate::Confirm });
    let _relay =
        start(world.relay(broker.clone()).configure(|own| own.relay.retry = RetryPolicy::none()))
            .await;
    world.publish([Take(1)]).await;
    let id = world.dead_reach(1).await[0].id.to_string();
    world.drained().await;
    let failure = broker.arrived.lock()[0].decode::<Failed<Take>>().unwrap();
    assert_eq!((failure.kind(), failure.causation_id()), (FailureKind::Dead, Some(&*id)));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_expired_event_is_left_out_of_a_shared_commit_and_a_delay_postpones_its_expiry() {
    let world = World::new().await;
    let event = |number| Envelope::new(step("k", number));
    world
        .publish(
            (0..6).map(|number| {
                event(number).with_expiry(ms(if number == 3 { 0 } else { 3_600_000 }))
            }),
        )
        .await;
    world
        .outbox
        .bus()
        .publish_later(ms(7_200_000), event(6).with_expiry(ms(3_600_000)))
        .await
        .unwrap();
    let _service =
        start(world.service(InMemory::new()).subscribe("x", Idempotent::new(note).share_commits()))
            .await;
    world.effects_reach(5).await;
    world.advance(ms(7_200_001));
    world.effects_reach(6).await;
    assert_eq!(
        (&world.effects("x").await["k"][..], world.rows("dead").await),
        (&[0, 1, 2, 4, 5, 6][..], 0)
    );
}

/// One command is sent before its receiver has ever run.
pub(crate) async fn several_commands_keep_one_order<T: Transport>(transport: impl Fn() -> T) {
    let world = World::new().await;
    let early = ferrybox::Bus::new("early", transport()).timeout(ferrybox_tests::PATIENCE);
    let mut sending = std::pin::pin!(early.publish(PutBack(-7)));
    // In memory it is confirmed only once it is handled.
    let is_confirmed = match transport().capabilities().in_process {
        true => futures_util::poll!(&mut sending).is_ready(),
        false => sending.as_mut().await.map(|_| true).unwrap(),
    };
    let clerk = Subscription::new("clerk")
        .on(Idempotent::new(Clerk(world.clone())))
        .on(Idempotent::new(put_back));
    let _service = start(world.service(transport()).subscription(clerk)).await;
    if !is_confirmed {
        sending.await.unwrap();
    }
    world.effects_reach(1).await;
    let pairs =
        (0..20).flat_map(|n| [Take(2 * n).into_message(), PutBack(2 * n + 1).into_message()]);
    world.publish(pairs.map(Result::unwrap)).await;
    world.effects_reach(41).await;
    assert_eq!(
        world.effects("clerk").await["shelf"],
        [-7].into_iter().chain(0..40).collect::<Vec<_>>()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn several_commands_keep_one_order_in_memory() {
    let transport = InMemory::new();
    several_commands_keep_one_order(|| transport.clone()).await;
}
