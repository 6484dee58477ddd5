//! Work that shares connections, locks and transactions with other work.

use std::sync::Arc;

use diesel_async::pooled_connection::{AsyncDieselConnectionManager, deadpool::Pool};
use diesel_async::{RunQueryDsl, SimpleAsyncConnection};
use ferrybox::{
    Bus, Database, Envelope, HandlerError, Idempotent, InMemory, Isolation, RetryPolicy, Settings,
    State, Subscription,
};
use ferrybox_tests::{PATIENCE, eventually, with_option};
use tokio::sync::Semaphore;

use crate::postgres::store::*;
use crate::{Ask, Step, ms, step};

fn on_pool(world: &World, size: usize) -> (World, Pool<Conn>) {
    let pool = Pool::builder(AsyncDieselConnectionManager::new(&world.url))
        .max_size(size)
        .build()
        .unwrap();
    let database = Database::builder().namespace(world.database.namespace()).pool(pool.clone());
    (world.on(database.unwrap()), pool)
}

pub(super) fn patient(settings: &mut Settings) {
    (settings.handlers.timeout, settings.handlers.slow_key_after) = (2 * PATIENCE, 2 * PATIENCE);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_subscription_leaves_connections_for_another_and_for_web_requests() {
    for uses_pool in [false, true] {
        let (world, entered) = (World::new().await, Arc::new(Semaphore::new(0)));
        let (node, pool) = on_pool(&world, 16);
        let (node, limit) = if uses_pool { (node, 10) } else { (world.clone(), 16) };
        let counted = entered.clone();
        let hangs = async move |_: Envelope<Step>, _: &mut Conn| {
            counted.add_permits(1);
            std::future::pending::<Result<(), HandlerError>>().await
        };
        let quick = Subscription::new("quick")
            .on(Idempotent::new(note))
            .filter(|message| message.key() == Some("late"));
        let builder = node
            .service(InMemory::new())
            .subscribe("slow", Idempotent::new(hangs))
            .subscription(quick);
        let _service = start(builder.configure(patient)).await;
        world.publish(rounds(40, 1)).await;
        eventually("it has all that it may", async || entered.available_permits() == limit).await;
        world.publish([step("late", 0)]).await;
        world.effects_reach(1).await;
        let for_web = futures_util::future::try_join_all((0..5).map(|_| pool.get()));
        tokio::time::timeout(PATIENCE, for_web).await.unwrap().unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn handlers_on_every_connection_can_await_a_local_command() {
    let (world, all_in) = (World::new().await, Arc::new(tokio::sync::Barrier::new(16)));
    let asks = async move |event: Envelope<Step>,
                           bus: State<Bus>,
                           world: State<World>,
                           conn: &mut Conn| {
        all_in.wait().await;
        bus.request(Ask(0)).await?;
        world.note(conn, "x", &event).await
    };
    let answer = async |_: Envelope<Ask>, _: &mut Conn| Ok(step("answer", 0));
    let asks = Subscription::new("x")
        .on(Idempotent::new(asks))
        .filter(|message| message.key() != Some("answer"));
    let builder = world
        .service(InMemory::new())
        .subscription(asks)
        .subscribe("answer", Idempotent::new(answer));
    let _service = start(builder.configure(patient)).await;
    world.publish(rounds(16, 1)).await;
    world.effects_reach(16).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_timed_out_statement_does_not_go_on_in_the_server() {
    let world = World::new().await;
    let (node, _pool) = on_pool(&world, 16);
    let slow = async |_: Envelope<Step>, world: State<World>, conn: &mut Conn| {
        // Only a cancellation can end it.
        Ok(conn
            .batch_execute(
                &world.sql("set local statement_timeout = 0; select pg_sleep(3600), '@'"),
            )
            .await?)
    };
    let subscription = Subscription::new("x")
        .on(Idempotent::new(slow))
        .timeout(ms(1000))
        .retry(RetryPolicy::none());
    let _service = start(node.service(InMemory::new()).subscription(subscription)).await;
    world.publish(rounds(8, 1)).await;
    world.dead_reach(8).await;
    let namespace = world.database.namespace();
    let running = format!(
        "select count(*) from pg_stat_activity where wait_event = 'PgSleep' and query like '%{namespace}%'"
    );
    assert_eq!(world.number(&running).await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_local_setting_or_role_reaches_the_next_event_of_a_shared_commit() {
    async fn sets(
        event: Envelope<Step>,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        let seen = "concat_ws(' ', current_setting('search_path'), current_user, current_setting('lock_timeout'),
            current_setting('TimeZone'), nullif(current_setting('app.tenant', true), ''), @region())";
        conn.batch_execute(&world.sql(&format!("insert into @effects (label) select {seen}")))
            .await?;
        if event.number % 2 == 0 {
            let set = "set local search_path = acme; set local app.tenant = 'acme'; set local app.region = 'us';
                set local lock_timeout = 1; set local time zone 'Asia/Tokyo'; set local role pg_monitor";
            conn.batch_execute(set).await?;
        }
        Ok(())
    }
    for uses_pool in [false, true] {
        let world = World::new().await;
        world.run("create function @region() returns text language sql return nullif(current_setting('app.region', true), '')").await;
        let (node, pool) = on_pool(&world, 1);
        pool.get()
            .await
            .unwrap()
            .batch_execute("set search_path = shop, public; set app.region = 'eu'")
            .await
            .unwrap();
        let (node, expected) = match uses_pool {
            true => (node, "shop, public postgres 5s UTC eu"),
            false => (world.clone(), "\"$user\", public postgres 5s UTC"),
        };
        world.publish(rounds(1, 30)).await;
        let subscription =
            Subscription::new("x").on(Idempotent::new(sets).share_commits()).batch(30, ms(200));
        let _service = start(node.service(InMemory::new()).subscription(subscription)).await;
        world.drained().await;
        let labels = world.database.sql("test", "select distinct label from @effects");
        assert_eq!(world.database.query::<String>(labels).await.unwrap(), [expected]);
        assert!(world.number("select count(distinct xmin::text) from @effects").await < 30);
        let left = diesel::dsl::sql::<diesel::sql_types::Text>(
            "current_setting('search_path') || current_setting('app.region')",
        );
        let left: String =
            diesel::select(left).get_result(&mut pool.get().await.unwrap()).await.unwrap();
        assert_eq!(left, "shop, publiceu");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deferred_trigger_sees_its_own_events_settings_and_role() {
    async fn sets(
        event: Envelope<Step>,
        context: ferrybox::Context,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        if event.key == "retried" && context.attempt() == 1 {
            return Err("once".into());
        }
        let number = event.number;
        let sql = format!(
            "set local app.tenant = {number}; set local role pg_monitor; insert into @audited values ({number})"
        );
        Ok(conn.batch_execute(&world.sql(&sql)).await?)
    }
    let world = World::new().await;
    let schema = world.database.namespace();
    world
        .run(&format!(
            "create table @audited (number int); grant insert on @audited to pg_monitor;
            grant usage on schema {schema} to pg_monitor;
            create function @audit() returns trigger language plpgsql security definer as $$ begin
                insert into @effects (label, number) values (current_setting('role'),
                    current_setting('app.tenant')::int - new.number);
                return null;
            end $$;
            create constraint trigger audit after insert on @audited initially deferred
                for each row execute function @audit()"
        ))
        .await;
    world.publish(rounds(1, 12)).await;
    let subscription = twice().on(Idempotent::new(sets).share_commits()).batch(12, ms(200));
    let _service = start(world.service(InMemory::new()).subscription(subscription)).await;
    world.effects_reach(12).await;
    assert!(world.number("select count(distinct xmin::text) from @audited").await < 12);
    world.publish([step("retried", 12)]).await;
    world.effects_reach(13).await;
    let right = "select count(*) from @effects where label = 'pg_monitor' and number = 0";
    assert_eq!(world.number(right).await, 13);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_batch_takes_few_locks() {
    let counts = async |events: Vec<Envelope<Step>>, world: State<World>, conn: &mut Conn| {
        let insert = format!(
            "insert into @effects (key, number) select '{}', count(*) from pg_locks where pid = pg_backend_pid()",
            events.len()
        );
        Ok(conn.batch_execute(&world.sql(&insert)).await?)
    };
    let world = World::new().await;
    world.publish(rounds(1000, 1)).await;
    let subscription = Subscription::new("x").on(Idempotent::new(counts)).batch(1000, ms(60_000));
    let _service = start(world.service(InMemory::new()).subscription(subscription)).await;
    world.drained().await;
    assert!(world.number("select number from @effects where key = '1000'").await < 64);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_serializable_subscription_loses_no_update_and_spends_no_attempt_on_conflicts() {
    async fn adds(
        _: Envelope<Step>,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        let read = diesel::dsl::sql::<diesel::sql_types::BigInt>(
            &world.sql("(select number from @effects)"),
        );
        let before: i64 = diesel::select(read).get_result(conn).await?;
        tokio::time::sleep(ms(10)).await;
        Ok(conn
            .batch_execute(&world.sql(&format!("update @effects set number = {}", before + 1)))
            .await?)
    }
    let world = World::new().await;
    world.run("insert into @effects (number) values (0)").await;
    let node = world.through(&with_option(
        &world.url,
        "options=-cdefault_transaction_isolation%3Dserializable",
    ));
    let subscription = Subscription::new("x").on(Idempotent::new(adds)).retry(RetryPolicy::none());
    let _service = start(
        node.service(InMemory::new()).subscription(subscription.isolation(Isolation::Serializable)),
    )
    .await;
    world.publish(rounds(4, 5)).await;
    world.drained().await;
    assert_eq!(
        (world.number("select number from @effects").await, world.rows("dead").await),
        (20, 0)
    );
}
