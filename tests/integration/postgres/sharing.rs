//! A shared commit leaves out its resets only where nothing needs them. Each test has a database of
//! its own, since any other test's functions would bring the resets back.

use diesel::connection::InstrumentationEvent;
use diesel_async::{AsyncConnection, SimpleAsyncConnection};
use ferrybox::{
    Envelope, HandlerError, Idempotent, InMemory, RetryPolicy, State, Subscription, TenantId,
    TenantScope,
};
use ferrybox_tests::eventually;
use futures_util::FutureExt;

use super::guest::in_own_database;
use super::neighbours::patient;
use crate::postgres::store::changes::orders;
use crate::postgres::store::*;
use crate::{Step, ms, step};

const EVENTS: i64 = 16;
const SET: &str = "set_config('app.tenant', 'acme', true)";
const NOTE_TENANT: &str =
    "insert into @effects (label) values (coalesce(current_setting('app.tenant', true), ''))";

async fn run(world: &World, subscription: Subscription) {
    let event = |n| Envelope::new(step("k", n)).with_tenant(format!("t{n}"));
    world.publish((0..EVENTS).map(event)).await;
    let subscription = subscription.batch(EVENTS as usize, ms(2000)).retry(RetryPolicy::none());
    let builder = world.service(InMemory::new()).subscription(subscription);
    let service = start(builder.configure(patient)).await;
    world.effects_reach(EVENTS).await;
    world.drained().await;
    service.shutdown().await.unwrap();
    assert_eq!((world.rows("effects").await, world.rows("dead").await), (EVENTS, 0));
}

/// Each call notes the setting that it finds, and then runs `sql`.
fn noting_then(sql: &str) -> Subscription {
    let sql = format!("{NOTE_TENANT}; {sql}");
    let handler = async move |_: Envelope<Step>, world: State<World>, conn: &mut Conn| {
        Ok::<_, HandlerError>(conn.batch_execute(&world.sql(&sql)).await?)
    };
    Subscription::new("x").on(Idempotent::new(handler).share_commits())
}

async fn leaks(world: &World) -> i64 {
    world.number("select count(*) from @effects where label <> ''").await
}

async fn commits(world: &World) -> i64 {
    world.number("select count(distinct xmin::text) from @effects").await
}

#[tokio::test(flavor = "multi_thread")]
async fn ordinary_statements_and_triggers_get_nothing_between_them() {
    let world = in_own_database("select 1").await;
    world
        .run(
            "create table @seen (origin text, n int);
            create function @count() returns trigger language plpgsql as $$ begin
                update @seen set n = n + 1; return null;
            end $$;
            create trigger count after insert on @effects for each row execute function @count()",
        )
        .await;
    let look = "insert into @seen values (current_setting('ferrybox.causation_id', true))";
    run(&world, noting_then(look)).await;
    assert_eq!(commits(&world).await, 1);
    assert_eq!(world.number("select count(*) from @seen where origin <> ''").await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_setting_reaches_the_next_event_wherever_it_is_made() {
    let procedure =
        |body| format!("create function @f() returns void language plpgsql as $${body}$$");
    let ways = [
        ("select 1".to_owned(), "set local app.tenant = 'acme'".to_owned()),
        ("select 1".to_owned(), format!("select {SET}")),
        (procedure("begin SET\nLOCAL app.tenant = 'acme'; end"), "select @f()".to_owned()),
        (procedure("begin execute 'set app.tenant = acme'; end"), "select @f()".to_owned()),
        (format!("create function @f() returns text return {SET}"), "select @f()".to_owned()),
        (format!("create view @v as select {SET}"), "select * from @v".to_owned()),
        (
            format!("create table @t (a text default {SET})"),
            "insert into @t default values".to_owned(),
        ),
    ];
    for (setup, sql) in ways {
        let world = in_own_database("select 1").await;
        world.run(&setup).await;
        run(&world, noting_then(&sql)).await;
        assert_eq!((leaks(&world).await, commits(&world).await), (0, 1), "{setup}; {sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nor_does_one_from_a_statement_that_was_not_seen_to_end() {
    async fn sets(
        event: Envelope<Step>,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        conn.batch_execute(&world.sql(NOTE_TENANT)).await?;
        if event.number == EVENTS / 2 {
            conn.set_instrumentation(|_: InstrumentationEvent<'_>| {});
        }
        let set = conn.batch_execute("set local app.tenant = 'acme'");
        match event.number < EVENTS / 2 {
            true => drop(set.now_or_never()),
            false => set.await?,
        }
        Ok(())
    }
    let world = in_own_database("select 1").await;
    run(&world, Subscription::new("x").on(Idempotent::new(sets).share_commits())).await;
    assert_eq!((leaks(&world).await, commits(&world).await), (0, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn nor_does_one_tenants_scope_reach_a_tenant_with_none() {
    let world = in_own_database("select 1").await;
    let scope = |tenant: &TenantId| match tenant.as_str() {
        "t3" => TenantScope::new().setting("app.tenant", "t3"),
        _ => TenantScope::new(),
    };
    run(&world, noting_then("select 1").tenant_scope(scope)).await;
    assert_eq!((leaks(&world).await, commits(&world).await), (1, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_migration_in_the_middle_of_a_commit_has_its_events_run_again() {
    async fn migrates(
        event: Envelope<Step>,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        if event.number == 0 {
            world.run(&format!("create or replace function @f() returns text return {SET}")).await;
        }
        Ok(conn.batch_execute(&world.sql(&format!("{NOTE_TENANT}; select @f()"))).await?)
    }
    let world = in_own_database("select 1").await;
    run(&world, Subscription::new("x").on(Idempotent::new(migrates).share_commits())).await;
    assert_eq!(leaks(&world).await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_change_of_a_large_commit_has_its_own_events_origin() {
    let world = in_own_database("select 1").await;
    world.run("create table @orders (id serial primary key)").await;
    orders(&world).install(&world.outbox).await.unwrap();
    run(&world, noting_then("insert into @orders default values")).await;
    let tenants = "select count(distinct tenant) from (
        select tenant from @unrouted union all select tenant from @outbox) changes";
    eventually("each has its tenant", async || world.number(tenants).await == EVENTS).await;
    assert_eq!(commits(&world).await, 1);
}
