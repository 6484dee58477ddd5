use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Instant;

use ferrybox::admin::Action;
use ferrybox::{Context, Event, EventBus, Idempotent, InMemory, Message, State, Subscription};
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::*;
use crate::step;

#[derive(Serialize, Deserialize, Event)]
#[event(name = "test.followed", key = 0)]
struct Followed(String, i64);

#[tokio::test(flavor = "multi_thread")]
async fn two_subscriptions_each_take_effect_once_when_an_event_comes_twice() {
    let world = World::new().await;
    let builder = world.service(InMemory::new()).subscribe("a", Idempotent::new(note));
    // The switch wraps the second.
    let _service = start(
        builder.subscribe("b", note).configure(|settings| settings.handlers.idempotent = true),
    )
    .await;
    let events: Vec<_> = rounds(5, 10).map(Envelope::new).collect();
    world.publish(events.iter().chain(&events).cloned()).await;
    world.drained().await;
    assert_eq!(
        [world.effects("a").await, world.effects("b").await],
        [in_order(5, 10), in_order(5, 10)]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_of_failure_is_rolled_back_and_retried() {
    async fn misbehave(
        event: Envelope<Step>,
        context: Context,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        world.note(conn, "x", &step(&event.key, context.attempt().into())).await?;
        world.outbox.publish(conn, Followed(event.key.clone(), context.attempt().into())).await?;
        let broken = world.sql("insert into @effects (n) select n from @effects");
        match (context.attempt(), event.key.as_str()) {
            (1, "errs") => return Err("no".into()),
            (1, "panics") => panic!("on purpose"),
            (1, "hangs") => std::future::pending().await,
            (1, "swallows") => drop(conn.batch_execute(&broken).await),
            (1, "abandons") => {
                let inner = conn.transaction::<(), diesel::result::Error, _>(async |_| {
                    std::future::pending().await
                });
                let _ = tokio::time::timeout(ms(200), inner).await;
            }
            (1, "rolls back") => conn.batch_execute("rollback").await?,
            // An error inside a savepoint of its own is dealt with, not swallowed.
            (_, "recovers") => {
                drop(conn.transaction(async |conn| conn.batch_execute(&broken).await).await)
            }
            _ => {}
        }
        Ok(())
    }
    let world = World::new().await;
    let subscription = Subscription::new("x").on(Idempotent::new(misbehave)).timeout(ms(2000));
    let _service = start(world.service(InMemory::new()).subscription(subscription)).await;
    let failing = ["errs", "panics", "hangs", "swallows", "abandons", "rolls back"];
    world.publish(failing.iter().chain(&["recovers"]).map(|key| step(key, 0))).await;
    world.drained().await;
    // sqlx rolls back a savepoint that is dropped, so that is no failure there.
    let is_on_sqlx = std::any::type_name::<Conn>().starts_with("sqlx");
    let expected = failing
        .iter()
        .map(|key| (key.to_string(), vec![if is_on_sqlx && *key == "abandons" { 1 } else { 2 }]))
        .chain([("recovers".to_owned(), vec![1])]);
    assert_eq!(world.effects("x").await, expected.collect());
    assert_eq!((world.rows("unrouted").await, world.rows("dead").await), (7, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn simultaneous_copies_on_two_nodes_enter_the_handler_once() {
    for (takes_connection, first_run_fails) in
        [(true, false), (true, true), (false, false), (false, true)]
    {
        let (world, entered) = (World::new().await, Arc::new(Mutex::new(Vec::new())));
        let log = entered.clone();
        let enter = async move |event: Envelope<Step>, context: Context| {
            log.lock().push((event.number, context.attempt()));
            tokio::time::sleep(ms(30)).await;
            if first_run_fails && context.attempt() == 1 { Err("no".into()) } else { Ok(()) }
        };
        let mut nodes = Vec::new();
        for enter in [enter.clone(), enter] {
            let builder = world.node().consumer(InMemory::new());
            let builder = match takes_connection {
                true => builder.subscribe(
                    "x",
                    Idempotent::new(async move |e: Envelope<Step>, c: Context, _: &mut Conn| {
                        enter(e, c).await
                    }),
                ),
                false => builder.subscribe("x", Idempotent::new(enter)),
            };
            nodes.push(start(builder).await);
        }
        for number in 0..10 {
            let event = Envelope::new(step(number, number));
            let copies =
                nodes.iter().map(async |node| node.bus().publish(event.clone()).await.unwrap());
            join_all(copies).await;
        }
        world.drained().await;
        entered.lock().sort_unstable();
        let attempts = if first_run_fails { 2 } else { 1 };
        let expected: Vec<_> = (0..10)
            .flat_map(|number| (1..=attempts).map(move |attempt| (number, attempt)))
            .collect();
        assert_eq!(*entered.lock(), expected, "with a connection: {takes_connection}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handler_that_runs_for_three_leases_is_not_started_again() {
    let (world, starts) = (World::new().await, Arc::new(AtomicUsize::new(0)));
    let mut nodes = Vec::new();
    for _ in 0..2 {
        let starts = starts.clone();
        let slow = async move |_: Envelope<Step>| {
            starts.fetch_add(1, SeqCst);
            tokio::time::sleep(3 * settings().lease).await;
            Ok(())
        };
        let builder = world.node().service(InMemory::new());
        nodes.push(
            start(
                builder
                    .subscribe("claimed", Idempotent::new(slow.clone()))
                    .subscribe("plain", slow),
            )
            .await,
        );
    }
    // Lanes that move would send it twice, which a plain handler may see.
    let owners = if world.is_sqlite() { 1 } else { 2 };
    let dealt = "select count(distinct owner) from @lanes where not exists (select 1 from @lanes where owner is null)";
    eventually("the lanes are dealt", async || world.number(dealt).await == owners).await;
    world.publish([step("k", 0)]).await;
    eventually("both have started", async || starts.load(SeqCst) == 2).await;
    // On SQLite this also shows that neither holds the write lock.
    world.run("insert into @effects (label) values ('meanwhile')").await;
    assert_eq!(world.rows("processed").await, 0);
    world.drained().await;
    assert_eq!((starts.load(SeqCst), world.rows("processed").await), (2, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn on_five_nodes_attempts_keep_their_distance_and_stop_at_the_limit() {
    let (world, attempts) = (World::new().await, Arc::new(Mutex::new(Vec::new())));
    let mut nodes = Vec::new();
    for _ in 0..5 {
        let attempts = attempts.clone();
        let fail = async move |_: Envelope<Step>,
                               context: Context,
                               _: &mut Conn|
                    -> Result<(), HandlerError> {
            attempts.lock().push((context.attempt(), Instant::now()));
            Err("no".into())
        };
        let subscription = Subscription::new("x")
            .on(Idempotent::new(fail))
            .retry(RetryPolicy::waits([ms(2000); 2]));
        nodes.push(start(world.node().consumer(InMemory::new()).subscription(subscription)).await);
    }
    let event = Envelope::new(step("k", 0));
    let copy_to_all = async || {
        join_all(nodes.iter().map(async |node| node.bus().publish(event.clone()).await.unwrap()))
            .await
    };
    copy_to_all().await;
    assert_eq!(world.dead_reach(1).await[0].attempts, 3);
    copy_to_all().await;
    world.drained().await;
    assert_eq!(world.rows("dead").await, 1);
    let attempts = attempts.lock();
    assert_eq!(attempts.iter().map(|(number, _)| *number).collect::<Vec<_>>(), [1, 2, 3]);
    assert!(attempts.windows(2).all(|pair| pair[1].1 - pair[0].1 >= ms(2000)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_retrying_message_holds_its_key_and_a_dead_one_releases_it() {
    let (world, is_fixed) = (World::new().await, Arc::new(AtomicBool::new(false)));
    let fixed = is_fixed.clone();
    let picky =
        async move |event: Envelope<Step>, world: State<World>, conn: &mut Conn| match *event
            == step("0", 1)
            && !fixed.load(SeqCst)
        {
            true => Err("bad\0byte".into()),
            false => world.note(conn, "picky", &event).await,
        };
    let picky = Subscription::new("picky")
        .on(Idempotent::new(picky))
        .retry(RetryPolicy::waits([ms(3_600_000)]));
    let _service = start(
        world.service(InMemory::new()).subscription(picky).subscribe("easy", Idempotent::new(note)),
    )
    .await;
    world.publish(rounds(2, 4)).await;
    world.all_sent().await;
    world.effects_reach(13).await;
    world.retrying_reach(1).await;
    assert_eq!(
        (world.effects("picky").await["0"].clone(), world.effects("easy").await),
        (vec![0], in_order(2, 4))
    );

    world.advance(ms(2 * 3_600_000));
    world.drained().await;
    assert_eq!(world.dead_reach(1).await[0].error.as_deref(), Some("bad\\u{0}byte"));
    is_fixed.store(true, SeqCst);
    assert_eq!(world.admin.apply(Action::Replay, &Filter::new(Where::Dead)).await.unwrap(), 1);
    world.drained().await;
    assert_eq!(
        (world.effects("picky").await["0"].clone(), world.effects("easy").await),
        (vec![0, 2, 3, 1], in_order(2, 4))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handler_can_give_up_name_its_wait_or_rest_and_start_over() {
    async fn judge(event: Envelope<Step>) -> Result<(), HandlerError> {
        Err(match event.key.as_str() {
            "permanent" => HandlerError::permanent("never"),
            "later" => HandlerError::retry_after(ms(7_200_000), "busy"),
            _ => "again".into(),
        })
    }
    let world = World::new().await;
    let policy = RetryPolicy::waits([ms(1)]).then_start_over_after(ms(86_400_000));
    let _service = start(
        world.service(InMemory::new()).subscription(Subscription::new("x").on(judge).retry(policy)),
    )
    .await;
    world.publish(["permanent", "later", "rests"].map(|key| step(key, 0))).await;
    let hours_ahead = async || {
        let now = world.admin.status().await.unwrap().now;
        let hours = |entry: &Entry| (entry.due_at.unwrap().duration_since(now).as_mins() + 30) / 60;
        let mut found: Vec<_> = world
            .list(Where::Waiting)
            .await
            .iter()
            .map(|entry| (entry.attempts, hours(entry)))
            .collect();
        found.sort_unstable();
        found
    };
    eventually("both wait", async || hours_ahead().await == [(1, 2), (2, 24)]).await;
    assert_eq!(world.dead_reach(1).await[0].attempts, 1);
    world.advance(ms(86_401_000));
    eventually("it has started over", async || hours_ahead().await == [(2, 2), (4, 24)]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn several_types_share_one_order_and_follow_ups_inherit_their_origin() {
    async fn first(
        event: Envelope<Step>,
        context: Context,
        outbox: State<Outbox>,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        if context.attempt() == 1 {
            return Err("not at once".into());
        }
        outbox.publish(conn, Message::raw("test.effect", "{}")).await?;
        world.note(conn, "both", &event).await
    }
    struct Second(World);
    impl ferrybox::TransactionalHandler for Second {
        type Event = Followed;
        type Connection = Conn;
        async fn handle(
            &self,
            event: Envelope<Followed>,
            _: Context,
            conn: &mut Conn,
        ) -> Result<(), HandlerError> {
            self.0.note(conn, "both", &step(&event.0, event.1)).await
        }
    }
    let world = World::new().await;
    let both = Subscription::new("both")
        .on(Idempotent::new(first))
        .on(Idempotent::new(Second(world.clone())));
    let _service = start(world.service(InMemory::new()).subscription(both)).await;
    let cause = Envelope::new(step("k", 0)).with_tenant("acme").into_message().unwrap();
    world.publish([cause.clone(), Followed("k".into(), 1).into_message().unwrap()]).await;
    world.drained().await;
    assert_eq!(world.effects("both").await["k"], [0, 1]);

    let effects = world.admin.show(cause.id()).await.unwrap().unwrap().effects;
    let detail = world.admin.show(effects[0].id).await.unwrap().unwrap();
    let effect = detail.message.unwrap();
    assert_eq!(
        (effect.tenant(), effect.correlation_id()),
        (cause.tenant(), cause.correlation_id())
    );
    assert_eq!((effects.len(), detail.cause.unwrap().id), (1, cause.id()));
}

#[tokio::test(flavor = "multi_thread")]
async fn what_cannot_be_decoded_is_dead_with_its_bytes_and_the_next_runs() {
    let world = World::new().await;
    let subscription = Subscription::new("x").on(Idempotent::new(note)).pattern("test.*");
    let _service = start(world.service(InMemory::new()).subscription(subscription)).await;
    let deep = "[".repeat(100_000);
    let bad = [
        ("test.step", &b""[..]),
        ("test.step", b"\xff\0"),
        ("test.step", b"{\"key\":1}"),
        ("test.step", deep.as_bytes()),
        ("test.unknown", b"{}"),
    ];
    let bad =
        bad.map(|(event_type, payload)| Message::raw(event_type, payload.to_vec()).with_key("k"));
    world.publish(bad.iter().cloned().chain(step("k", 0).into_message())).await;
    world.drained().await;
    assert_eq!(world.effects("x").await["k"], [0]);
    for message in bad {
        let detail = world.admin.show(message.id()).await.unwrap().unwrap();
        assert_eq!(
            (detail.states[0].state, detail.message.unwrap().payload()),
            (Where::Dead, message.payload())
        );
        assert!(detail.states[0].attempts <= 1);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rolling_restart_under_load_lets_nothing_overtake() {
    async fn flaky(
        event: Envelope<Step>,
        context: Context,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        world.note(conn, "x", &event).await?;
        if event.number % 7 == 3 && context.attempt() == 1 { Err("once".into()) } else { Ok(()) }
    }
    let world = World::new().await;
    // With a lease this long, only a clean hand-over lets the work go on.
    let node = || {
        let long_lease = |settings: &mut Settings| settings.lease = ms(3_600_000);
        let builder = world.node().service(InMemory::new()).subscribe("x", Idempotent::new(flaky));
        start(builder.configure(long_lease))
    };
    let mut running = node().await;
    for (index, batch) in rounds(10, 40).collect::<Vec<_>>().chunks(80).enumerate() {
        world.publish(batch.to_vec()).await;
        world.effects_reach(index as i64 * 80 + 5).await;
        let next = node().await;
        std::mem::replace(&mut running, next).shutdown().await.unwrap();
    }
    world.drained().await;
    assert_eq!(world.effects("x").await, in_order(10, 40));
}

#[tokio::test(flavor = "multi_thread")]
async fn appending_behind_a_queue_that_another_node_is_finishing_strands_nothing() {
    let world = World::new().await;
    // This relay lacks the subscription, so it appends every message to the waiting table.
    start(world.node().consumer(InMemory::new()).subscribe("x", Idempotent::new(note)))
        .await
        .shutdown()
        .await
        .unwrap();
    let _appender = start(world.node().relay(InMemory::new())).await;
    let eager = |settings: &mut Settings| settings.poll = ms(2);
    let finisher = || {
        world
            .node()
            .consumer(InMemory::new())
            .subscribe("x", Idempotent::new(note))
            .configure(eager)
    };
    let _finishers = (start(finisher()).await, start(finisher()).await);
    let mut conn = world.connect().await;
    for event in rounds(2, 150) {
        conn.transaction(async |conn| world.outbox.publish(conn, event).await).await.unwrap();
    }
    world.drained().await;
    assert_eq!(world.effects("x").await, in_order(2, 150));
}
