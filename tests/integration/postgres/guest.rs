//! The user's database works as it did without ferrybox.

use diesel_async::pooled_connection::{AsyncDieselConnectionManager, ManagerConfig, deadpool};
use diesel_async::{AsyncConnection, SimpleAsyncConnection};
use ferrybox::admin::{Action, Filter, State as Where};
use ferrybox::{Database, ErrorKind, Idempotent, InMemory, Schedule, Settings};
use ferrybox_tests::servers::Private;
use ferrybox_tests::{eventually, unique, with_option};

use crate::postgres::store::*;
use crate::scripted::Scripted;
use crate::{ms, step};

/// Tables in a database of their own, after `setup`, in which `DATABASE` is its name.
pub(super) async fn in_own_database(setup: &str) -> World {
    let (server, name) = (World::unmigrated(), unique());
    server.run(&format!("create database {name}")).await;
    let url = with_option(&server.url, &format!("dbname={name}"));
    server.at(&url).run(&setup.replace("DATABASE", &name)).await;
    server.at(&url).migrated().await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_publication_of_all_tables_stops_no_cleaner() {
    let world = in_own_database("create publication everything for all tables").await;
    let keep_briefly = |settings: &mut Settings| {
        (settings.retention.sent, settings.retention.interval) = (Some(ms(60_000)), ms(1000));
    };
    let builder = world.service(InMemory::new()).subscribe("x", Idempotent::new(note));
    let _service = start(builder.configure(keep_briefly)).await;
    world.publish(rounds(2, 2)).await;
    world.drained().await;
    world
        .run("insert into @samples values (1, '{}'); insert into @actions values (1, 'a', 'b')")
        .await;
    world.advance(ms(120_000));
    let left = "select (select count(*) from @sent) + (select count(*) from @actions)
        + (select count(*) from @samples where at = 1)";
    eventually("the old rows are gone", async || world.number(left).await == 0).await;
    let lacking = "select count(*) from pg_publication_tables t, pg_class c
        where c.oid = format('%I.%I', schemaname, tablename)::regclass and relreplident = 'd'
            and not exists (select 1 from pg_index where indrelid = c.oid and indisprimary)";
    assert_eq!(world.number(lacking).await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cleaner_that_fails_shows_why_and_leaves_the_service_ready() {
    let world = World::new().await;
    world
        .run(
            "create function @veto() returns trigger language plpgsql as $$ begin raise 'kept for the auditors'; end $$;
            create trigger veto before delete on @actions execute function @veto();
            insert into @actions values (1, 'a', 'b')",
        )
        .await;
    let service = start(world.service(InMemory::new()).subscribe("x", Idempotent::new(note))).await;
    eventually("health says why", async || service.health().to_string().contains("auditors")).await;
    world.publish(rounds(1, 2)).await;
    world.effects_reach(2).await;
    assert!(service.health().is_ready());
}

#[tokio::test(flavor = "multi_thread")]
async fn under_a_serializable_default_a_relay_makes_no_publisher_fail() {
    let world =
        in_own_database("alter database DATABASE set default_transaction_isolation = serializable")
            .await;
    world.run("insert into @effects (number) values (0)").await;
    let broker = Scripted::reliable();
    let _relay =
        start(world.relay(broker.clone()).configure(|settings| settings.poll = ms(10))).await;
    let outbox = world.outbox.clone().allow_outside_transaction();
    for round in 0..5 {
        let mut conn = world.connect().await;
        conn.batch_execute(&world.sql("begin; select number from @effects")).await.unwrap();
        world.run("update @effects set number = number + 1").await;
        outbox.publish(&mut conn, step("a", round)).await.unwrap();
        // The relay reads past the open transaction's row, which closes the circle.
        world.publish([step("b", round)]).await;
        eventually("the other is sent", async || broker.of("b").contains(&round)).await;
        conn.batch_execute("commit").await.unwrap();
    }
    eventually("all are sent", async || broker.of("a").len() == 5).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_that_has_published_can_be_prepared_beside_an_idle_relay() {
    let server = Private::start(&["postgres"], &[("PREPARED", "2".into())]);
    let (world, broker) =
        (World::unmigrated().at(server.get("POSTGRES_URL")).migrated().await, Scripted::reliable());
    let _relay = start(world.relay(broker.clone())).await;
    let outbox = world.outbox.clone().allow_outside_transaction();
    for round in 0..10 {
        let mut conn = world.connect().await;
        conn.batch_execute("begin").await.unwrap();
        outbox.publish(&mut conn, step("now", round)).await.unwrap();
        outbox.publish_later(&mut conn, ms(300), step("soon", round)).await.unwrap();
        let yearly = Schedule::new("yearly", "0 0 1 1 *", step("yearly", round));
        outbox.set_schedule(&mut conn, &yearly).await.unwrap();
        conn.batch_execute("prepare transaction 'one'").await.unwrap();
        world.publish([step("other", round)]).await;
        eventually("a later one is sent", async || broker.of("other").contains(&round)).await;
        conn.batch_execute("commit prepared 'one'").await.unwrap();
        eventually("both are sent", async || broker.of("soon").contains(&round)).await;
    }
    assert!(broker.of("now").into_iter().eq(0..10));
}

/// The same tables, for a new role with this name at its end.
pub(super) async fn as_role(world: &World, role: &str) -> World {
    let role = format!("{}_{role}", world.database.namespace());
    world.run(&format!("create role {role}")).await;
    world.at(&with_option(&world.url, &format!("options=-crole%3D{role}")))
}

#[tokio::test(flavor = "multi_thread")]
async fn the_manuals_grants_are_enough() {
    let world = World::new().await;
    let (publisher, worker) = (as_role(&world, "publisher").await, as_role(&world, "worker").await);
    let (operator, viewer) = (as_role(&world, "operator").await, as_role(&world, "viewer").await);
    let manual = include_str!("../../../docs/rights.md").split("```sql").nth(1).unwrap();
    let namespace = world.database.namespace();
    let mut grants = manual.split("```").next().unwrap().replace("ferrybox", namespace);
    for role in ["publisher", "worker", "operator", "viewer"] {
        grants = grants.replace(&format!(" {role}"), &format!(" {namespace}_{role}"));
    }
    let (least, rest) = grants.split_once("-- Only if").unwrap();
    world.run(least).await;
    publisher.publish([step("a", 0)]).await;
    publisher.publish([step("a", 1), step("a", 2)]).await;
    publisher.run(r#"select @publish('test.step', '{"key":"a","number":3}', 'a')"#).await;

    world.run(&format!("--{rest} grant usage on @effects_n_seq to public")).await;
    let mut conn = publisher.connect().await;
    let later = conn.transaction(async |conn| {
        publisher.outbox.set_reminder(conn, "r", ms(1), step("b", 0)).await?;
        publisher.outbox.publish_later(conn, ms(1), step("c", 0)).await
    });
    later.await.unwrap();
    publisher.publish([ferrybox::Message::raw("test.step", "[]")]).await;
    let service =
        start(worker.service(InMemory::new()).subscribe("x", Idempotent::new(note))).await;
    world.effects_reach(6).await;
    assert_eq!(
        (viewer.dead_reach(1).await.len(), &world.effects("x").await["a"]),
        (1, &vec![0, 1, 2, 3])
    );
    viewer.admin.status().await.unwrap();
    assert_eq!(operator.admin.apply(Action::Replay, &Filter::new(Where::Dead)).await.unwrap(), 1);
    let risks = worker.admin.doctor().await.unwrap().findings;
    assert!(risks.iter().all(|risk| risk.code != "rights"), "{risks:?}");
    assert!(
        service.health().loops().iter().all(|one| one.cause().is_none()),
        "{}",
        service.health()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn row_security_on_our_tables_is_named_as_the_cause() {
    let world = World::new().await;
    let worker = as_role(&world, "worker").await;
    let namespace = world.database.namespace();
    world
        .run(&format!(
            "grant usage on schema {namespace} to public; grant all on all tables in schema {namespace} to public"
        ))
        .await;
    for table in ["version", "outbox"] {
        world.run(&format!("alter table @{table} enable row level security")).await;
        let error = worker
            .relay(Scripted::reliable())
            .run_until(std::future::pending::<()>())
            .await
            .unwrap_err();
        let cause = format!("row-level security hides the rows of ferrybox's tables ({table})");
        assert!(error.kind() == ErrorKind::Denied && error.to_string().contains(&cause), "{error}");
        if table == "version" {
            assert!(worker.database.migrate().await.unwrap_err().to_string().contains(&cause));
        }
        world.run(&format!("create policy everyone on @{table} using (true)")).await;
    }
    world.publish([step("a", 0)]).await;
    assert_eq!(worker.outbox.relay_once(Scripted::reliable(), &settings()).await.unwrap().sent, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pools_custom_setup_runs_on_our_connections_too() {
    let (world, mut config) = (World::new().await, ManagerConfig::<Conn>::default());
    config.custom_setup = Box::new(|url| {
        Box::pin(async move {
            let mut conn = Conn::establish(url).await?;
            conn.batch_execute("set role pg_monitor").await.unwrap();
            Ok(conn)
        })
    });
    let manager = AsyncDieselConnectionManager::new_with_config(&world.url, config);
    let database = Database::from_pool(deadpool::Pool::builder(manager).build().unwrap()).unwrap();
    let role = database.query::<String>(database.sql("test", "select current_user::text")).await;
    assert_eq!(role.unwrap(), ["pg_monitor"]);
}
