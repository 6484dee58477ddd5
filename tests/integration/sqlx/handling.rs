//! Handlers on a sqlx pool.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use diesel_async::AsyncConnection as _;
use ferrybox::sqlx::postgres::PgPoolOptions;
use ferrybox::sqlx::{self, AssertSqlSafe, Connection, Executor, PgConnection};
use ferrybox::{Context, Database, Envelope, HandlerError, Idempotent, InMemory, State};
use ferrybox_tests::{eventually, over_sqlx};

use crate::postgres::store as over_diesel;
use crate::sqlx::store::{World, in_order, note, rounds, start, twice};
use crate::{Step, ms, step};

#[tokio::test(flavor = "multi_thread")]
async fn a_diesel_service_and_a_sqlx_service_share_an_outbox_and_keep_a_keys_order() {
    let diesel = over_diesel::World::new().await;
    let builder = Database::builder().namespace(diesel.database.namespace());
    let pool = over_sqlx::pool(&diesel.url);
    let sqlx = World::unmigrated().on(builder.pool(pool.clone()).unwrap());
    let transport = InMemory::new();
    let first =
        diesel.service(transport.clone()).subscribe("a", Idempotent::new(over_diesel::note));
    let second = sqlx.service(transport).subscribe("b", Idempotent::new(note));
    let _services = (start(first).await, start(second).await);

    let mut conn = diesel.connect().await;
    for number in 0..40 {
        let events = (0..8).map(move |key| step(key, number));
        if number % 2 == 0 {
            let publish = async |conn: &mut _| diesel.outbox.publish_all(conn, events).await;
            conn.transaction(publish).await.unwrap();
        } else {
            let mut tx = pool.begin().await.unwrap();
            sqlx.outbox.publish_all(&mut tx, events).await.unwrap();
            tx.commit().await.unwrap();
        }
    }
    diesel.effects_reach(640).await;
    diesel.drained().await;
    assert_eq!(
        [sqlx.effects("a").await, sqlx.effects("b").await],
        [in_order(8, 40), in_order(8, 40)]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handlers_own_transaction_is_a_savepoint_however_it_ends() {
    async fn nest(
        event: Envelope<Step>,
        context: Context,
        world: State<World>,
        conn: &mut PgConnection,
    ) -> Result<(), HandlerError> {
        let attempt = i64::from(context.attempt());
        world.note(conn, "x", &step(&event.key, attempt)).await?;
        let mut inner = conn.begin().await?;
        world.note(&mut inner, "x", &step(&event.key, 10 * attempt)).await?;
        match (event.key.as_str(), attempt) {
            ("rolls back", _) => inner.rollback().await?,
            ("drops", _) => drop(inner),
            ("forgets", 1) => std::mem::forget(inner),
            ("commits and fails", 1) => {
                inner.commit().await?;
                return Err("no".into());
            }
            _ => inner.commit().await?,
        }
        Ok(())
    }
    let world = World::new().await;
    let subscription = twice().on(Idempotent::new(nest));
    let _service = start(world.service(InMemory::new()).subscription(subscription)).await;
    let expected = [
        ("commits", vec![1, 10]),
        ("rolls back", vec![1]),
        ("drops", vec![1]),
        ("forgets", vec![2, 20]),
        ("commits and fails", vec![2, 20]),
    ];
    world.publish(expected.iter().map(|(key, _)| step(key, 0))).await;
    world.drained().await;
    assert_eq!(world.effects("x").await, expected.map(|(key, left)| (key.to_owned(), left)).into());
}

#[tokio::test(flavor = "multi_thread")]
async fn every_connection_has_the_pools_set_up_and_goes_back_outside_a_transaction() {
    let world = World::new().await;
    let role = world.database.namespace().to_owned();
    let rights = "grant usage on schema {role} to {role}; grant all on all tables in schema {role} to {role};
        grant all on all sequences in schema {role} to {role}";
    world.run(&format!("create role {role}; {}", rights.replace("{role}", &role))).await;
    // A connection starts as a role that may do nothing, so any that missed the hook fails.
    let options = world.url.parse::<sqlx::postgres::PgConnectOptions>().unwrap();
    let set_role = format!("set role {role}");
    let pool = PgPoolOptions::new()
        .max_connections(2)
        .after_connect(move |conn, _| {
            let set_role = AssertSqlSafe(set_role.clone());
            Box::pin(async move { conn.execute(set_role).await.map(drop) })
        })
        .connect_lazy_with(options.options([("role", "pg_signal_backend")]));
    let node = world.on(Database::builder().namespace(&role).pool(pool.clone()).unwrap());
    let service = start(node.service(InMemory::new()).subscribe("x", Idempotent::new(note))).await;
    world.publish(rounds(4, 5)).await;
    world.drained().await;
    assert_eq!(world.effects("x").await, in_order(4, 5));
    service.shutdown().await.unwrap();

    for mut conn in [pool.acquire().await.unwrap(), pool.acquire().await.unwrap()] {
        let began_earlier = sqlx::raw_sql("savepoint probe").execute(&mut *conn).await.is_ok();
        assert!(!began_earlier && !conn.is_in_transaction());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_statement_that_outlasts_its_handler_is_cancelled() {
    async fn sleep(
        _: Envelope<Step>,
        world: State<World>,
        conn: &mut PgConnection,
    ) -> Result<(), HandlerError> {
        let name = world.database.namespace();
        let sql = format!("set local statement_timeout = 0; select pg_sleep(3600) as {name}");
        Ok(conn.execute(AssertSqlSafe(sql)).await.map(drop)?)
    }
    let world = World::new().await;
    let subscription = twice().on(Idempotent::new(sleep)).timeout(ms(1000));
    let _service = start(world.service(InMemory::new()).subscription(subscription)).await;
    world.publish([step("k", 0)]).await;
    assert_eq!(world.the_dead().await.0, 2);
    let sleeping = format!(
        "select count(*) from pg_stat_activity where wait_event = 'PgSleep' and query like '%{}%'",
        world.database.namespace()
    );
    eventually("nothing sleeps", async || world.number(&sleeping).await == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_conflict_inside_sea_orms_error_spends_no_attempt() {
    use ferrybox::sea_orm::{DbErr, RuntimeErr};
    let (world, calls) = (World::new().await, Arc::new(AtomicUsize::new(0)));
    let lose_thrice =
        async move |event: Envelope<Step>, world: State<World>, conn: &mut PgConnection| {
            if calls.fetch_add(1, Ordering::SeqCst) < 3 {
                let lost = conn.execute("do $$ begin raise serialization_failure; end $$").await;
                lost.map_err(|error| DbErr::Exec(RuntimeErr::SqlxError(error.into())))?;
            }
            world.note(conn, "x", &event).await
        };
    let subscription = twice().on(Idempotent::new(lose_thrice));
    let _service = start(world.service(InMemory::new()).subscription(subscription)).await;
    world.publish(rounds(1, 1)).await;
    world.drained().await;
    assert_eq!(world.effects("x").await, in_order(1, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_closed_pool_is_named_and_costs_no_message() {
    let world = World::new().await;
    let pool = over_sqlx::pool(&world.url);
    let builder = Database::builder().namespace(world.database.namespace());
    let node = world.on(builder.pool(pool.clone()).unwrap());
    let service = start(node.service(InMemory::new()).subscribe("x", Idempotent::new(note))).await;
    pool.close().await;
    world.publish(rounds(1, 1)).await;
    eventually("health says so", async || service.health().to_string().contains("closed pool"))
        .await;
    assert_eq!(
        (world.rows("outbox").await + world.rows("waiting").await, world.rows("dead").await),
        (1, 0)
    );
}
