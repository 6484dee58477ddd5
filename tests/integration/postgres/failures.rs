//! Failures that only PostgreSQL has.

use diesel_async::pooled_connection::PoolableConnection;
use diesel_async::{AsyncConnection, RunQueryDsl, SimpleAsyncConnection};
use ferrybox::admin::SubscriptionAction;
use ferrybox::{
    Envelope, HandlerError, Idempotent, InMemory, Service, Settings, State, Subscription,
};
use ferrybox_tests::proxy::{Mode, Proxy};
use ferrybox_tests::{eventually, with_option};

use crate::postgres::store::*;
use crate::{Step, ms, step};

async fn run_one(world: &World, subscription: Subscription) -> Service {
    let service = start(world.service(InMemory::new()).subscription(subscription)).await;
    world.publish([step("k", 0)]).await;
    service
}

/// A world in which each effect runs `body` at once, or at the commit.
async fn with_trigger(body: &str, when: &str) -> World {
    let world = World::new().await;
    world
        .run(&format!(
            "create function @veto() returns trigger language plpgsql as
             $$ declare unset record; begin {body}; return null; end $$;
             create constraint trigger veto after insert on @effects initially {when}
                 for each row execute function @veto()"
        ))
        .await;
    world
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_handler_that_blocks_its_thread_past_the_servers_limit_is_dead_after_its_attempts() {
    let world = World::new().await;
    let blocks = async |event: Envelope<Step>, world: State<World>, conn: &mut Conn| {
        world.note(conn, "x", &event).await?;
        std::thread::sleep(ms(3500));
        Ok(())
    };
    let _service = run_one(&world, twice().on(Idempotent::new(blocks)).timeout(ms(1000))).await;
    assert_eq!(world.the_dead().await, (2, "the handler timed out after 1s".to_owned()));
    assert_eq!(world.rows("effects").await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bug_in_a_deferred_trigger_counts_whatever_its_state() {
    let states =
        ["XX000", "57014", "42P01", "42501", "28000", "3D000", "08006", "53200", "25006", "25P01"];
    let raised = states.map(|state| format!("raise 'odd' using errcode = '{state}'"));
    let bugs = [
        "perform unset.field",
        "perform pg_terminate_backend(pg_backend_pid()); perform pg_sleep(1)",
    ];
    let check = async |body: &str| {
        let world = with_trigger(body, "deferred").await;
        let service = run_one(&world, twice().on(Idempotent::new(note))).await;
        assert_eq!(world.the_dead().await.0, 2, "{body}");
        assert!(service.health().is_live(), "{body}");
    };
    futures_util::future::join_all(raised.iter().map(String::as_str).chain(bugs).map(check)).await;
}

#[derive(Debug)]
struct Transparent(diesel::result::Error);

impl std::fmt::Display for Transparent {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Transparent {}

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_time_out_spends_no_attempt_however_it_is_wrapped() {
    async fn locks(
        event: Envelope<Step>,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        let lock = world.sql("(select n from @effects where label = 'locked' for update)");
        if event.number == 0 {
            let select = diesel::select(diesel::dsl::sql::<diesel::sql_types::BigInt>(&lock));
            select.load::<i64>(conn).await.map_err(Transparent)?;
        } else {
            conn.batch_execute(&lock).await.map_err(|_| "the row could not be read")?;
        }
        world.note(conn, "x", &event).await
    }
    for number in [0, 1] {
        let world = World::new().await;
        world.run("insert into @effects (label) values ('locked')").await;
        let mut holder = world.connect().await;
        holder.batch_execute(&world.sql("begin; update @effects set number = 2")).await.unwrap();
        let subscription = twice().on(Idempotent::new(locks)).timeout(ms(3000));
        let _service = start(world.service(InMemory::new()).subscription(subscription)).await;
        world.publish([step("k", number)]).await;
        assert_eq!(world.the_stuck().await.0, 0);
        holder.batch_execute("commit").await.unwrap();
        world.effects_reach(2).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_disk_is_an_outage_that_health_shows() {
    for when in ["immediate", "deferred"] {
        let world = with_trigger("raise 'no space left' using errcode = '53100'", when).await;
        let service = run_one(&world, twice().on(Idempotent::new(note))).await;
        assert_eq!(world.the_stuck().await.0, 0);
        eventually("health names it", async || {
            service.health().to_string().contains("no space left")
        })
        .await;
        world.run("drop function @veto cascade").await;
        world.effects_reach(1).await;
        eventually("it is ready again", async || service.health().is_ready()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_that_a_handler_leaves_on_its_session_does_not_stop_the_service() {
    // Through a pooler, the role would reach every other client.
    let world = World::new().await.node();
    let careless = async |event: Envelope<Step>, world: State<World>, conn: &mut Conn| {
        world.note(conn, "x", &event).await?;
        Ok(conn.batch_execute("set role pg_monitor").await?)
    };
    let service =
        start(world.service(InMemory::new()).subscribe("x", Idempotent::new(careless))).await;
    world.publish(rounds(1, 3)).await;
    world.effects_reach(3).await;
    assert!(service.health().is_live());
}

#[tokio::test(flavor = "multi_thread")]
async fn health_recovers_while_a_subscription_is_paused() {
    let (world, proxy) = (World::new().await, Proxy::new().await);
    let node = world.through(&proxy.front(&world.url));
    let service = start(node.consumer(InMemory::new()).subscribe("x", Idempotent::new(note))).await;
    proxy.set(Mode::Cut);
    let bus = service.bus();
    tokio::spawn(async move { ferrybox::EventBus::publish(&bus, step("k", 0)).await });
    eventually("it is down", async || service.health().to_string().contains("handle/x: Down"))
        .await;
    world.admin.change_subscription("x", SubscriptionAction::Pause).await.unwrap();
    // It may not get to run before it learns of the pause.
    let mut holder = world.connect().await;
    holder.batch_execute(&world.sql("begin; lock table @processed in share mode")).await.unwrap();
    proxy.set(Mode::Pass);
    eventually("it is ready", async || service.health().is_ready()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_closes_idle_sessions_leaves_the_service_ready() {
    let world = World::new().await;
    let node = world.through(&with_option(&world.url, "options=-cidle_session_timeout%3D700"));
    let builder = node.service(InMemory::new()).subscribe("x", Idempotent::new(note));
    // Each loop rests far longer than the server allows, so that none is closed just as it is used.
    let unhurried =
        |settings: &mut Settings| (settings.poll, settings.lease) = (ms(3000), ms(9000));
    let service = start(builder.configure(unhurried)).await;
    let changes = || service.health().loops().iter().map(|one| one.since()).collect::<Vec<_>>();
    let at_start = changes();
    for number in 0..3 {
        let mut idle =
            Conn::establish(&with_option(&world.url, "options=-cidle_session_timeout%3D3500"))
                .await
                .unwrap();
        eventually("an idle session is closed", async || PoolableConnection::is_broken(&mut idle))
            .await;
        world.publish([step("k", number)]).await;
        world.effects_reach(number + 1).await;
    }
    assert_eq!(changes(), at_start, "{}", service.health());
}
