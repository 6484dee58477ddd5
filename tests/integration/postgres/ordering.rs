//! Concurrent writers, the low-water mark, wake-ups and the SQL function.

use diesel_async::{AsyncConnection, SimpleAsyncConnection};
use ferrybox::{Envelope, EventBus, HandlerError, Idempotent, InMemory, State, Subscription};
use ferrybox_tests::eventually;

use crate::postgres::store::*;
use crate::scripted::Scripted;
use crate::{Step, ms, step};

/// Sends one message at a time for long enough that the mark would move if it could.
async fn keep_busy(world: &World, broker: &Scripted) {
    for number in 0..8 {
        let before = broker.count();
        world.publish([step("busy", number)]).await;
        eventually("it does not wait for the open transaction", async || broker.count() > before)
            .await;
        tokio::time::sleep(ms(60)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_late_commit_is_sent_before_its_keys_successor_and_delays_nothing() {
    let (world, broker) = (World::new().await, Scripted::reliable());
    let _relay = start(world.relay(broker.clone())).await;
    let mut late = world.connect().await;
    late.batch_execute("begin").await.unwrap();
    world
        .outbox
        .clone()
        .allow_outside_transaction()
        .publish(&mut late, step("k", 0))
        .await
        .unwrap();
    keep_busy(&world, &broker).await;
    late.batch_execute("commit").await.unwrap();
    world.publish([step("k", 1)]).await;
    eventually("its successor arrives", async || broker.of("k").contains(&1)).await;
    assert_eq!(broker.of("k"), [0, 1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_number_drawn_before_its_transaction_has_an_id_is_not_passed() {
    let (world, broker) = (World::new().await, Scripted::reliable());
    let _relay = start(world.relay(broker.clone())).await;
    // Only the first of each 32 numbers is logged, which is what takes a transaction id.
    world.publish([step("first", 0)]).await;
    let mut late = world.connect().await;
    late.batch_execute(&world.sql("begin; select nextval('@outbox_seq_seq')")).await.unwrap();
    keep_busy(&world, &broker).await;
    let insert = r#"insert into @outbox (seq, lane, id, time, type, source, key, correlation_id, payload)
        overriding system value values (2, @lane_of('k', null), gen_random_uuid(), 0, 'test.step', 's', 'k', 'c',
        '{"key":"k","number":0}'); commit"#;
    late.batch_execute(&world.sql(insert)).await.unwrap();
    world.publish([step("k", 1)]).await;
    eventually("its successor arrives", async || broker.of("k").contains(&1)).await;
    assert_eq!(broker.of("k"), [0, 1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_never_sleeps_through_a_commit() {
    let (world, broker) = (World::new().await, Scripted::reliable());
    let _relay = start(
        world.node().relay(broker.clone()).configure(|settings| settings.poll = ms(3_600_000)),
    )
    .await;
    let locks = format!(
        "select count(*) from pg_locks where classid = {} and mode = 'ExclusiveLock'",
        world.database.lock_class()
    );
    eventually("it sleeps", async || world.number(&locks).await == 32).await;
    let (mut conn, mut random) = (world.connect().await, fastrand::Rng::with_seed(1));
    // Transactions begin and end on either side of the moment at which it tries to sleep.
    for number in 0..60 {
        let (before, during) = (ms(random.u64(0..25)), ms(random.u64(0..40)));
        tokio::time::sleep(before).await;
        conn.transaction(async |conn| {
            let id = world.outbox.publish(conn, step("k", number)).await;
            tokio::time::sleep(during).await;
            id
        })
        .await
        .unwrap();
        eventually("it arrives with no poll", async || broker.count() > number as usize).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_old_snapshot_does_not_make_the_relay_read_rows_again() {
    let (world, broker) = (World::new().await, Scripted::reliable());
    let mut reader = world.connect().await;
    reader
        .batch_execute(&world.sql(
            "begin isolation level repeatable read; insert into @effects (label) values ('open')",
        ))
        .await
        .unwrap();
    let insert = "insert into @outbox (lane, id, time, type, source, correlation_id, payload)";
    world
        .run(&format!(
            "{insert} select n % 32, gen_random_uuid(), 0, 't', 's', 'c', '1' from {}",
            world.series(200_000)
        ))
        .await;
    // Every sixtieth poll does start from the head.
    let mut settings = ferrybox::Settings::default();
    settings.poll = ms(60_000);
    let report = world.node().outbox.relay_once(broker.clone(), &settings).await.unwrap();
    assert_eq!((report.sent, broker.count()), (200_000, 200_000));
    let of_outbox = |sum: &str| {
        format!("select {sum} from pg_stat_user_tables t where relid = '@outbox'::regclass")
    };
    eventually("the statistics are in", async || {
        world.number(&of_outbox("n_tup_del")).await == 200_000
    })
    .await;
    // Once to send it and once to remove it. From the head each time, it would be a hundred times.
    let read = world
        .number(&of_outbox(
            "seq_tup_read + (select idx_tup_read from pg_stat_user_indexes where relid = t.relid)",
        ))
        .await;
    assert!(read < 4 * 200_000, "{read}");
}

#[tokio::test(flavor = "multi_thread")]
async fn plain_sql_publishes_into_the_same_lane_and_refuses_mistakes() {
    let (world, broker) = (World::new().await, Scripted::reliable());
    world.publish([step("größe", 0)]).await;
    world
        .run(
            r#"select @publish(type => 'test.step', data => '{"key":"größe","number":1}', key => 'größe', tenant => 'acme');
               select @publish('test.step', jsonb_build_object('key', 'größe', 'number', 2), 'größe')"#,
        )
        .await;
    assert_eq!(world.number("select count(distinct lane) from @outbox").await, 1);
    world.run(r#"select @publish(type => 'test.step', data => '{"key":"none","number":0}')"#).await;
    world.outbox.relay_once(broker.clone(), &settings()).await.unwrap();
    assert_eq!((broker.of("größe"), broker.of("none")), (vec![0, 1, 2], vec![0]));
    let from_sql =
        broker.arrived.lock().iter().find(|message| message.tenant().is_some()).cloned().unwrap();
    assert_eq!(from_sql.id().as_uuid().get_version_num(), 7);

    for (arguments, reason) in [
        ("'a.*', '{}'", "words joined by dots"),
        ("'a', 'not json'", "json"),
        ("'a', '{}', e'x\\n'", "control character"),
        ("'a', to_json(repeat('x', 1000000))", "the limit is 950000"),
    ] {
        let error = world
            .connect()
            .await
            .batch_execute(&world.sql(&format!("select @publish({arguments})")))
            .await
            .unwrap_err();
        assert!(error.to_string().contains(reason), "{error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_frozen_consumer_loses_its_locks_to_the_server() {
    let (world, (thaw, thawed)) = (World::new().await, std::sync::mpsc::channel::<()>());
    let ((froze, frozen), thawed) =
        (std::sync::mpsc::channel(), std::sync::Arc::new(parking_lot::Mutex::new(thawed)));
    let freeze = async move |event: Envelope<Step>,
                             world: State<World>,
                             conn: &mut Conn|
                -> Result<(), HandlerError> {
        world.note(conn, "x", &event).await?;
        let _ = (froze.send(()), thawed.lock().recv());
        Ok(())
    };
    let event = Envelope::new(step("k", 0));
    let (copy, subscription) =
        (event.clone(), Subscription::new("x").on(Idempotent::new(freeze)).timeout(ms(1000)));
    let builder = world.node().consumer(InMemory::new()).subscription(subscription);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let node = std::thread::spawn(move || {
        runtime.block_on(async { start(builder).await.bus().publish(copy).await })
    });
    frozen.recv().unwrap();

    let healthy =
        start(world.consumer(InMemory::new()).subscribe("x", Idempotent::new(note))).await;
    healthy.bus().publish_all([event, Envelope::new(step("k", 1))]).await;
    world.effects_reach(2).await;
    drop(thaw);
    node.join().unwrap().unwrap();
    world.drained().await;
    assert_eq!((world.effects("x").await["k"].clone(), world.rows("dead").await), (vec![0, 1], 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_constraint_that_fails_at_commit_is_the_messages_own_failure() {
    let world = World::new().await;
    world.run("alter table @effects add unique (number) deferrable initially deferred").await;
    let _service =
        start(world.service(InMemory::new()).subscribe("x", Idempotent::new(note))).await;
    world.publish([step("k", 0), step("k", 0), step("k", 1)]).await;
    let dead = world.dead_reach(1).await.remove(0);
    assert!(dead.attempts == 5 && dead.error.unwrap().contains("duplicate key"));
    world.drained().await;
    assert_eq!(world.effects("x").await["k"], [0, 1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn with_a_million_finished_rows_the_dashboard_and_metrics_scan_no_table() {
    use ferrybox::admin::{Filter, State};
    let world = World::new().await;
    let (series, id) = (world.series(500_000), "lpad(to_hex(n), 32, '0')::uuid");
    let now = ferrybox::jiff::Timestamp::now().as_microsecond();
    world
        .run(&format!(
            "insert into @sent (at, seq, kind, id, time, type, source, correlation_id, payload)
                 select {now} - n, n, 0, {id}, 0, 't', 's', 'c', '1' from {series};
             insert into @processed (id, subscription, at) select {id}, 'x', {now} - n from {series};
             select pg_stat_force_next_flush()"
        ))
        .await;
    let node = world.node();
    let service = start(node.service(InMemory::new()).subscribe("x", Idempotent::new(note))).await;
    let admin = node.admin;
    let _ = (
        admin.status().await.unwrap(),
        admin.dead_groups().await.unwrap(),
        admin.subscriptions().await.unwrap(),
    );
    let newest = admin.list(&Filter::new(State::Sent), None, 50).await.unwrap().entries[0].id;
    assert_eq!(admin.show(newest).await.unwrap().unwrap().states.len(), 2);
    assert!(
        admin
            .list(&Filter::new(State::Sent).tenant("nobody"), None, 50)
            .await
            .unwrap()
            .search_cut_short
    );
    assert!(
        admin
            .list(&Filter::new(State::Processed).subscription("y"), None, 50)
            .await
            .unwrap()
            .search_cut_short
    );
    service.shutdown().await.unwrap();
    drop((admin, node.database, node.outbox));

    let read = "select sum(seq_tup_read + (select sum(idx_tup_read) from pg_stat_user_indexes where relid = t.relid))::bigint
        from pg_stat_user_tables t where relid in ('@sent'::regclass, '@processed'::regclass)";
    eventually("the statistics are in", async || world.number(read).await >= 80_000).await;
    assert!(world.number(read).await < 100_000, "{}", world.number(read).await);
}
