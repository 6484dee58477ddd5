//! Roles, triggers and limits that belong to the user's own database.

use diesel_async::SimpleAsyncConnection;
use ferrybox::{Context, Envelope, HandlerError, Idempotent, InMemory, Settings, State};
use ferrybox_tests::{eventually, unique};

use crate::postgres::store::*;
use crate::scripted::Scripted;
use crate::{Step, ms, step};

#[tokio::test(flavor = "multi_thread")]
async fn a_handler_that_takes_a_tenants_role_can_finish_a_retry() {
    async fn as_tenant(
        event: Envelope<Step>,
        context: Context,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        world.note(conn, "x", &event).await?;
        conn.batch_execute("set local role pg_monitor").await?;
        if context.attempt() == 1 { Err("not yet".into()) } else { Ok(()) }
    }
    let world = World::new().await;
    let _service =
        start(world.service(InMemory::new()).subscribe("x", Idempotent::new(as_tenant))).await;
    world.publish(rounds(1, 2)).await;
    world.drained().await;
    assert_eq!((world.effects("x").await, world.rows("dead").await), (in_order(1, 2), 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deferred_trigger_with_a_state_of_its_own_is_the_messages_failure() {
    let world = World::new().await;
    world
        .run(
            "create function @veto() returns trigger language plpgsql as
            $$ begin raise 'overdrawn' using errcode = 'ZZ001'; end $$;
        create constraint trigger veto after insert on @effects initially deferred
            for each row when (new.number = 0) execute function @veto()",
        )
        .await;
    let _service =
        start(world.service(InMemory::new()).subscribe("x", Idempotent::new(note))).await;
    world.publish(rounds(1, 2)).await;
    assert!(world.dead_reach(1).await[0].error.as_ref().unwrap().contains("overdrawn"));
    world.drained().await;
    assert_eq!(world.effects("x").await["0"], [1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_that_cannot_remove_rows_stays_down_until_it_gives_up() {
    let world = World::new().await;
    world
        .run(
            "create function @no_space() returns trigger language plpgsql as
            $$ begin raise 'no space left' using errcode = '53100'; end $$;
        create trigger no_space before delete on @outbox execute function @no_space()",
        )
        .await;
    world.publish([step("a", 0)]).await;
    let impatient = |settings: &mut Settings| settings.give_up_after = Some(ms(5000));
    let relay = world.relay(Scripted::reliable()).configure(impatient).start().unwrap();
    let ended = tokio::time::timeout(
        ferrybox_tests::PATIENCE,
        relay.run_until(std::future::pending::<()>()),
    );
    assert!(ended.await.unwrap().unwrap_err().to_string().contains("no space left"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_with_no_connection_to_listen_on_polls() {
    let (server, name, broker) = (World::new().await, unique(), Scripted::reliable());
    server.run(&format!("create database {name}")).await;
    let (address, options) = server.url.split_once('?').unwrap_or((&server.url, ""));
    let url = format!("{}/{name}?{options}", address.rsplit_once('/').unwrap().0);
    let mut world = server.through(&url);
    world.url = url;
    let world = world.migrated().await;
    world.publish([step("a", 0)]).await;
    let sessions = (0..4).map(|_| world.database.transaction());
    for session in futures_util::future::try_join_all(sessions).await.unwrap() {
        session.commit().await.unwrap();
    }
    drop(world.database.lease_session().await.unwrap());

    // The connections that are open stay in use, and no other can be made.
    server.run(&format!("alter database {name} allow_connections false")).await;
    let _relay = world.relay(broker.clone()).start().unwrap();
    eventually("it arrives", async || broker.of("a") == [0]).await;
    server.run(&format!("drop database {name} with (force)")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_recovers_for_good_after_the_sequence_is_set_back() {
    let (world, broker) = (World::new().await, Scripted::reliable());
    let _relay = start(world.relay(broker.clone())).await;
    world.publish(rounds(1, 10)).await;
    world.drained().await;
    let has_passed = async || {
        let decoy = r#"insert into @outbox (seq, lane, id, time, type, source, key, correlation_id, payload)
            overriding system value values (9, 0, gen_random_uuid(), 0, 'test.step', 's', 'd', 'c', '{"key":"d","number":0}')"#;
        world.run(&format!("{decoy} on conflict do nothing")).await;
        world.publish([step("later", 0)]).await;
        let later = "select count(*) from @outbox where seq > 9";
        eventually("the later row is sent", async || world.number(later).await == 0).await;
        world.rows("outbox").await == 1
    };
    eventually("the mark has passed the first rows", has_passed).await;
    world.run("truncate @outbox restart identity").await;
    world.publish([step("a", 0)]).await;
    eventually("a full scan finds it", async || broker.of("a") == [0]).await;
    // Only rows above the old mark would be read at once, and overtake this one.
    world.publish((1..30).map(|number| step("a", number))).await;
    eventually("all arrive", async || broker.of("a").len() == 30).await;
    assert!(broker.of("a").into_iter().eq(0..30));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_operator_who_may_only_add_to_the_log_can_act_on_many() {
    use ferrybox::admin::{Action, Filter};
    let (world, role) = (World::new().await, unique());
    let schema = world.database.namespace();
    world
        .run(&format!(
            "create role {role}; grant usage on schema {schema} to {role};
             grant select, insert, update, delete on all tables in schema {schema} to {role};
             revoke update, delete on @actions, @acted_on from {role}"
        ))
        .await;
    world.bury(150, "acme", "'no'").await;
    let operator = world
        .through(&ferrybox_tests::with_option(&world.url, &format!("options=-crole%3D{role}")));
    let dead = Filter::new(ferrybox::admin::State::Dead);
    assert_eq!(operator.admin.apply(Action::Discard, &dead).await.unwrap(), 150);
    let logged: Vec<_> =
        world.admin.actions(9).await.unwrap().into_iter().map(|one| one.action).collect();
    assert_eq!(logged, ["discard 50 dead messages", "discard 100 dead messages"]);
}
