//! Odd failures: each counts or is excused, and each is on record.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use ferrybox::admin::Action;
use ferrybox::cloudevents::{Binding, WireMessage};
use ferrybox::{
    Bus, EventBus, HandlerService, Idempotent, InMemory, Invocation, State, Subscription,
};
use tower::ServiceExt;

use super::*;
use crate::scripted::{Fate, Scripted};
use crate::{Ask, step};

/// A statement that takes far longer than any test waits.
fn endless(world: &World) -> &'static str {
    let counting =
        "with recursive s(n) as (select 1 union all select n + 1 from s) select count(*) from s";
    world.pick("select pg_sleep(3600)", counting, "select sleep(3600)")
}

async fn run_one(world: &World, subscription: Subscription) -> Service {
    let service = start(world.service(InMemory::new()).subscription(subscription)).await;
    world.publish([step("k", 0)]).await;
    service
}

#[tokio::test(flavor = "multi_thread")]
async fn a_statement_that_outlasts_the_time_out_is_stopped_and_counts() {
    let world = World::new().await;
    let slow = async |event: Envelope<Step>, world: State<World>, conn: &mut Conn| {
        world.note(conn, "x", &event).await?;
        Ok(conn.batch_execute(endless(&world)).await?)
    };
    let _service = run_one(&world, twice().on(Idempotent::new(slow)).timeout(ms(300))).await;
    assert_eq!(world.the_dead().await, (2, "the handler timed out after 300ms".to_owned()));
    assert_eq!(world.rows("effects").await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handler_that_gives_up_on_its_own_statement_is_dead_after_its_attempts() {
    let world = World::new().await;
    let impatient = async |_: Envelope<Step>, world: State<World>, conn: &mut Conn| {
        Ok(tokio::time::timeout(ms(100), conn.batch_execute(endless(&world))).await??)
    };
    // On SQLite nothing but the handler's own time-out can stop the statement.
    let timeout = ms(if world.is_sqlite() { 500 } else { 3_600_000 });
    let _service = run_one(&world, twice().on(Idempotent::new(impatient)).timeout(timeout)).await;
    assert_eq!(world.the_dead().await.0, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_triggers_words_do_not_make_its_failure_an_outage() {
    let world = World::new().await;
    world
        .run(world.pick(
"create function @veto() returns trigger language plpgsql as $$ begin raise 'deadlock detected'; end $$;
                create trigger veto before insert on @effects execute function @veto()",
            "create trigger veto before insert on @effects begin select raise(abort, 'the disk account is locked'); end",
            "create trigger veto before insert on @effects for each row signal sqlstate '45000' set message_text = 'the table is full'",
        ))
        .await;
    let _service = run_one(&world, twice().on(Idempotent::new(note))).await;
    assert_eq!(world.the_dead().await.0, 2);
}

async fn commits(
    event: Envelope<Step>,
    world: State<World>,
    conn: &mut Conn,
) -> Result<(), HandlerError> {
    world.note(conn, "x", &event).await?;
    if event.key != "plain" {
        conn.batch_execute(if event.key == "rolls back" { "rollback" } else { "commit" }).await?;
    }
    if event.key == "fails" { Err("and then this".into()) } else { Ok(()) }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handler_that_commits_and_then_fails_is_a_dead_letter_that_says_so() {
    let world = World::new().await;
    let _service =
        start(world.service(InMemory::new()).subscription(twice().on(Idempotent::new(commits))))
            .await;
    world.publish([step("succeeds", 0), step("fails", 0)]).await;
    let (_, reason) = world.the_dead().await;
    assert!(
        reason.starts_with("the handler ended the transaction")
            && reason.ends_with("and then this"),
        "{reason}"
    );
    world.drained().await;
    assert_eq!((world.rows("effects").await, world.rows("dead").await), (2, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handler_that_ends_a_shared_commit_costs_the_others_nothing() {
    for (odd, effects) in [("fails", 1), ("succeeds", 1), ("rolls back", 0)] {
        let world = World::new().await;
        world
            .publish((0..9).map(|number| {
                step(if number == 4 { odd } else { "plain" }, number)
                    .into_message()
                    .unwrap()
                    .with_key("k")
            }))
            .await;
        let subscription = twice().on(Idempotent::new(commits).share_commits()).batch(9, ms(200));
        let _service = start(world.service(InMemory::new()).subscription(subscription)).await;
        world.drained().await;
        assert_eq!(world.effects("x").await["plain"], [0, 1, 2, 3, 5, 6, 7, 8], "{odd}");
        assert_eq!(
            (world.rows("effects").await, world.rows("dead").await),
            (8 + effects, (odd != "succeeds").into()),
            "{odd}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_layer_that_calls_again_after_a_success_causes_no_second_effect() {
    let again = tower::layer::layer_fn(|handler: HandlerService| {
        tower::service_fn(move |call: Invocation| {
            let handler = handler.clone();
            async move {
                handler.clone().oneshot(call.clone()).await?;
                handler.oneshot(call).await
            }
        })
    });
    let world = World::new().await;
    let _service = run_one(&world, twice().on(Idempotent::new(note)).layer(again)).await;
    world.drained().await;
    assert_eq!(world.effects("x").await["k"], [0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_silent_broker_is_an_outage_however_short_the_handlers_time_out() {
    let (world, sends) = (World::new().await, Arc::new(AtomicUsize::new(0)));
    let mut delivered = step("k", 0).into_message().unwrap();
    delivered.metadata_mut().source = "test".to_owned();
    let broker =
        Scripted::new(
            move |_| if sends.fetch_add(1, SeqCst) < 4 { Fate::Hang } else { Fate::Confirm },
        )
        .delivering([WireMessage::encode(Binding::Kafka, &delivered)]);
    let forward =
        async |_: Envelope<Step>, bus: State<Bus>| Ok(bus.publish(step("k", 1)).await.map(drop)?);
    let service =
        start(world.consumer(broker.clone()).subscription(twice().on(forward).timeout(ms(1000))))
            .await;
    assert_eq!(
        world.the_stuck().await,
        (0, "could not publish: the broker did not answer".to_owned())
    );
    eventually("health says so", async || !service.health().is_ready()).await;
    eventually("it is sent", async || broker.count() == 1 && service.health().is_ready()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refusal_is_an_answer_and_a_failed_request_is_replayed_only_when_asked_for() {
    async fn answer(
        command: Envelope<Ask>,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<Step, HandlerError> {
        let is_stocked = world.rows("effects").await > 0;
        world.note(conn, "x", &step("asked", command.0)).await?;
        match command.0 {
            _ if is_stocked => Ok(step("answer", 0)),
            0 => Err(HandlerError::refused("out of stock")),
            _ => Err(HandlerError::permanent("broken")),
        }
    }
    let world = World::new().await;
    let service =
        start(world.service(InMemory::new()).subscribe("x", Idempotent::new(answer))).await;
    assert_eq!(service.bus().request(Ask(0)).await.unwrap_err().reason(), "out of stock");
    assert_eq!((world.rows("dead").await, world.rows("effects").await), (0, 0));
    assert_eq!(
        world.list(Where::Processed).await[0].error.as_deref(),
        Some("refused: out of stock")
    );
    assert_eq!(service.bus().request(Ask(1)).await.unwrap_err().reason(), "broken");
    world.publish([Ask(2)]).await;
    world.dead_reach(2).await;

    world.run("insert into @effects (label) values ('stock')").await;
    let all = Filter::new(Where::Dead);
    assert_eq!(world.admin.left_out_of_replay(&all).await.unwrap(), 1);
    assert_eq!(world.admin.apply(Action::Replay, &all).await.unwrap(), 1);
    world.drained().await;
    assert_eq!(world.admin.apply(Action::Replay, &all.with_requests()).await.unwrap(), 1);
    world.drained().await;
    assert_eq!(world.effects("x").await["asked"], [2, 1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn another_systems_error_counts_though_it_sounds_like_the_databases() {
    for words in ["database is locked", "deadlock detected", "connection closed before the end"] {
        let world = World::new().await;
        let calls_out =
            move |_: Envelope<Step>| async move { Err::<(), HandlerError>(words.into()) };
        let _service = run_one(&world, twice().on(calls_out)).await;
        assert_eq!(world.the_dead().await, (2, words.to_owned()));
    }
}
