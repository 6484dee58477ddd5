//! Pools, poolers, TLS and outages.

use diesel_async::pooled_connection::{AsyncDieselConnectionManager, bb8, deadpool};
use diesel_async::{AsyncConnection, SimpleAsyncConnection};
use ferrybox::{
    Context, Database, Envelope, ErrorKind, HandlerError, Idempotent, InMemory, LoopState, Message,
    RetryPolicy, State, Subscription,
};
use ferrybox_tests::eventually;
use ferrybox_tests::proxy::{Mode, Proxy};
use ferrybox_tests::servers::Private;

use crate::postgres::store::*;
use crate::{Step, ms, step};

#[tokio::test(flavor = "multi_thread")]
async fn a_pool_of_two_serves_32_handlers_that_also_publish() {
    async fn busy(
        event: Envelope<Step>,
        context: Context,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        world.outbox.publish(conn, Message::raw("test.effect", "{}")).await?;
        if event.key == "0" && context.attempt() == 1 {
            panic!("its connection must not go back to the pool in this transaction");
        }
        tokio::time::sleep(ms(120)).await;
        world.note(conn, "x", &event).await
    }
    for uses_bb8 in [false, true] {
        let world = World::new().await;
        let (manager, builder) = (
            AsyncDieselConnectionManager::<Conn>::new(&world.url),
            Database::builder().namespace(world.database.namespace()),
        );
        let database = match uses_bb8 {
            true => builder.pool(bb8::Pool::builder().max_size(2).build(manager).await.unwrap()),
            false => builder.pool(deadpool::Pool::builder(manager).max_size(2).build().unwrap()),
        };
        let subscription = Subscription::new("x").on(Idempotent::new(busy)).concurrency(32);
        let _service =
            start(world.on(database.unwrap()).service(InMemory::new()).subscription(subscription))
                .await;
        world.publish(rounds(32, 2)).await;
        let lapsed = "select count(*) from @nodes where expires_at < {lease_now}";
        let finished = async || {
            assert_eq!(world.number(lapsed).await, 0);
            world.rows("unrouted").await == 64
        };
        eventually("all have finished", finished).await;
        assert_eq!(world.effects("x").await, in_order(32, 2));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn when_connections_are_cut_every_loop_recovers_and_no_attempt_is_spent() {
    let (world, proxy, (gate, is_open)) =
        (World::new().await, Proxy::new().await, tokio::sync::watch::channel(false));
    let (entered, mut entries) = tokio::sync::mpsc::unbounded_channel();
    let wait = async move |name: &'static str| {
        entered.send(name).unwrap();
        is_open.clone().wait_for(|open| *open).await.map(drop)
    };
    let (wait_in_transaction, mail) =
        (wait.clone(), async move |_: Envelope<Step>| Ok(wait("mail").await?));
    let write = async move |event: Envelope<Step>, world: State<World>, conn: &mut Conn| {
        wait_in_transaction("write").await?;
        world.note(conn, "x", &event).await
    };
    let builder = world.through(&proxy.front(&world.url)).service(InMemory::new());
    let builder =
        builder.subscribe("x", Idempotent::new(write)).subscribe("mail", Idempotent::new(mail));
    let service =
        start(builder.configure(|settings| settings.handlers.retry = RetryPolicy::none())).await;
    world.publish([step("k", 0)]).await;
    let mut runs = vec![entries.recv().await.unwrap(), entries.recv().await.unwrap()];
    world
        .connect()
        .await
        .transaction(async |conn| world.outbox.publish_later(conn, ms(300), step("k", 1)).await)
        .await
        .unwrap();

    proxy.set(Mode::Cut);
    gate.send_replace(true);
    let is_down = |name: &str| {
        service
            .health()
            .loops()
            .iter()
            .any(|one| one.name() == name && one.state() == LoopState::Down)
    };
    let loops = [
        "outbox/relay",
        "outbox/scheduler",
        "inbox/poll",
        "inbox/lease",
        "handle/x",
        "handle/mail",
    ];
    eventually("health shows the gap", async || loops.into_iter().all(is_down)).await;
    proxy.set(Mode::Pass);
    world.effects_reach(2).await;
    world.drained().await;
    eventually("every loop is back", async || service.health().is_ready()).await;
    assert_eq!((world.effects("x").await["k"].clone(), world.rows("dead").await), (vec![0, 1], 0));
    runs.extend(std::iter::from_fn(|| entries.try_recv().ok()));
    assert_eq!(
        runs.iter().filter(|name| **name == "mail").count(),
        2,
        "mail that was sent is not sent again"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_service_can_give_up_after_a_set_down_time() {
    let (world, proxy) = (World::new().await, Proxy::new().await);
    let builder = world.through(&proxy.front(&world.url)).service(InMemory::new());
    proxy.set(Mode::Cut);
    let builder = builder.configure(|settings| settings.give_up_after = Some(ms(500)));
    let error = builder.run_until(std::future::pending::<()>()).await.unwrap_err();
    assert!(
        error.to_string().contains("back within 500ms: could not connect to the database"),
        "{error}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn sslmode_is_honoured_and_rejections_are_fatal() {
    let server = Private::start(&["postgres"], &[]);
    let plain = server.get("POSTGRES_URL");
    let roles = r#"create role "ferrybox-client" login superuser; create role ferrybox login superuser password 'p@ss?'"#;
    Conn::establish(plain).await.unwrap().batch_execute(roles).await.unwrap();
    let base = plain.replace("?sslmode=disable", "");
    let is_encrypted = async |user: &str, host: &str, options: &str| {
        let url =
            format!("{}?{options}", base.replace("postgres@127.0.0.1", &format!("{user}@{host}")));
        let database = Database::new(&url.replace("FILE", &server.certificate(""))).unwrap();
        let select =
            database.sql("test", "select ssl from pg_stat_ssl where pid = pg_backend_pid()");
        database.query::<bool>(select).await.map(|rows| rows[0]).map_err(|error| {
            assert!(!format!("{error:?} {database:?}").contains("hunter2"));
            error.kind()
        })
    };
    let (address, ca, denied) = ("127.0.0.1", "sslrootcert=FILEca.pem", Err(ErrorKind::Denied));
    assert_eq!(is_encrypted("postgres", address, "sslmode=disable").await, Ok(false));
    assert_eq!(is_encrypted("postgres", address, "").await, Ok(true));
    assert_eq!(is_encrypted("ferrybox:p%40ss%3F", address, "sslmode=require").await, Ok(true));
    assert_eq!(
        is_encrypted("postgres", address, &format!("sslmode=verify-ca&{ca}")).await,
        Ok(true)
    );
    assert_eq!(
        is_encrypted("postgres", "localhost", &format!("sslmode=verify-full&{ca}")).await,
        Ok(true)
    );
    let identity = format!("sslmode=verify-ca&{ca}&sslcert=FILEclient.pem&sslkey=FILEclient.key");
    assert_eq!(is_encrypted("ferrybox-client", address, &identity).await, Ok(true));
    assert_eq!(
        is_encrypted("postgres", address, &format!("sslmode=verify-full&{ca}")).await,
        denied
    );
    assert_eq!(
        is_encrypted("postgres", address, "sslmode=require&sslrootcert=FILEother-ca.pem").await,
        denied
    );
    assert_eq!(is_encrypted("ferrybox:hunter2", address, "").await, denied);

    let world = World::unmigrated().through(&plain.replace("/postgres?", "/nowhere?"));
    let error =
        world.service(InMemory::new()).run_until(std::future::pending::<()>()).await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Setup
            && error.to_string().contains("\"nowhere\" does not exist"),
        "{error}"
    );
}

/// diesel-async names its statements, which takes PgBouncer 1.21. An older one is given what it can
/// serve: publishers on sync Diesel.
#[tokio::test(flavor = "multi_thread")]
async fn pgbouncer_in_transaction_mode_keeps_the_guarantees() {
    let server = Private::start(&["postgres", "pgbouncer"], &[]);
    let (pooled, direct) = (server.get("PGBOUNCER_URL").to_owned(), server.get("POSTGRES_URL"));
    let mut world = World::unmigrated().through(direct);
    direct.clone_into(&mut world.url);
    let world = world.migrated().await;
    let node =
        world.through(if server.get("PGBOUNCER_PREPARES") == "true" { &pooled } else { direct });
    let _service = start(node.service(InMemory::new()).subscribe("x", Idempotent::new(note))).await;
    let publishers = (0..4).map(|key| {
        let (outbox, pooled) = (world.outbox.clone(), pooled.clone());
        std::thread::spawn(move || {
            let mut conn: diesel::PgConnection = diesel::Connection::establish(&pooled).unwrap();
            diesel::Connection::set_prepared_statement_cache_size(
                &mut conn,
                diesel::connection::CacheSize::Disabled,
            );
            for number in 0..25 {
                diesel::Connection::transaction(&mut conn, |conn| {
                    outbox.publish(conn, step(key, number))
                })
                .unwrap();
            }
        })
    });
    publishers.collect::<Vec<_>>().into_iter().for_each(|publisher| publisher.join().unwrap());
    world.drained().await;
    assert_eq!(world.effects("x").await, in_order(4, 25));
}

#[tokio::test(flavor = "multi_thread")]
async fn with_listening_off_a_node_holds_no_session_state() {
    let world = World::new().await;
    let builder = world.service(InMemory::new()).subscribe("x", Idempotent::new(note));
    let _service = start(
        builder
            .configure(|settings| (settings.relay.listen, settings.poll) = (false, ms(3_600_000))),
    )
    .await;
    world.publish(rounds(4, 5)).await;
    world.drained().await;
    let locks =
        format!("select count(*) from pg_locks where classid = {}", world.database.lock_class());
    let listeners = format!(
        "select count(*) from pg_stat_activity where query like 'listen _{}%'",
        world.database.namespace()
    );
    assert_eq!(
        (world.effects("x").await, world.number(&locks).await, world.number(&listeners).await),
        (in_order(4, 5), 0, 0)
    );
}
