use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;

use ferrybox::admin::Action;
use ferrybox::{Idempotent, InMemory, LoopState, Message};
use parking_lot::Mutex;

use super::*;
use crate::scripted::{Fate, Scripted};
use crate::step;

fn is(message: &Message, key: &str, number: i64) -> bool {
    message.key() == Some(key) && message.decode::<Step>().unwrap().number == number
}

#[tokio::test(flavor = "multi_thread")]
async fn three_relays_keep_each_keys_order_through_random_failures() {
    let world = World::new().await;
    let random = Mutex::new(fastrand::Rng::with_seed(3));
    let broker = Scripted::new(move |_| match random.lock().u8(..30) {
        0 => Fate::Refuse,
        1 => Fate::Lose,
        2 => Fate::LoseConfirmation,
        3 => Fate::Forget,
        _ => Fate::Confirm,
    });
    let mut relays = Vec::new();
    for batch in rounds(50, 30).collect::<Vec<_>>().chunks(250) {
        world.publish(batch.to_vec()).await;
        if relays.len() < 3 {
            let patient = |settings: &mut Settings| {
                settings.relay.retry = RetryPolicy::linear(ms(5)).attempts(50)
            };
            relays.push(world.node().relay(broker.clone()).configure(patient).start().unwrap());
        }
    }
    world.drained().await;
    assert_eq!(broker.first_arrivals(), in_order(50, 30));
    let owners = if world.is_sqlite() { 1 } else { 3 };
    eventually("they share the lanes", async || {
        world.number("select count(distinct owner) from @lanes").await == owners
    })
    .await;
    eventually("no hold is left", async || world.rows("holds").await == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refused_message_backs_off_holds_only_its_key_and_dies_with_the_reason() {
    let (world, attempts) = (World::new().await, Arc::new(AtomicUsize::new(0)));
    let counted = attempts.clone();
    let broker =
        Scripted::new(move |message| match counted.load(SeqCst) < 6 && is(message, "bad", 0) {
            true => (counted.fetch_add(1, SeqCst), Fate::Refuse).1,
            false => Fate::Confirm,
        });
    let behind = world.pick(100_000, 100_000, 30_000);
    world.publish((0..=behind).map(|number| step("bad", number))).await;
    world.publish([step("good", 0)]).await;
    let hourly = |settings: &mut Settings| {
        settings.relay.retry = RetryPolicy::waits([ms(3_600_000); 4]).without_jitter()
    };
    let _relay = start(world.relay(broker.clone()).configure(hourly)).await;

    for attempt in 1..5 {
        let is_held = async || {
            world
                .admin
                .status()
                .await
                .unwrap()
                .stuck
                .first()
                .is_some_and(|one| one.entry.attempts == attempt)
        };
        eventually("it is held", is_held).await;
        world.publish([step("good", attempt.into())]).await;
        eventually("the other key flows", async || broker.of("good").len() == attempt as usize + 1)
            .await;
        assert_eq!((attempts.load(SeqCst), broker.of("bad")), (attempt as usize, vec![]));
        world.advance(ms(3_601_000));
    }
    let dead = world.dead_reach(1).await;
    assert_eq!(
        (dead[0].attempts, dead[0].error.as_deref()),
        (5, Some("could not send: it is too ugly"))
    );
    eventually("the rest of its key arrives", async || broker.count() as i64 == behind + 5).await;
    assert!(broker.of("bad").into_iter().eq(1..=behind));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_send_that_hangs_is_retried_at_no_cost_while_other_keys_flow() {
    let (world, hangs) = (World::new().await, Arc::new(AtomicBool::new(true)));
    let hanging = hangs.clone();
    let broker = Scripted::new(move |message| {
        if is(message, "0", 0) && hanging.load(SeqCst) { Fate::Hang } else { Fate::Confirm }
    });
    let strict = |settings: &mut Settings| {
        (settings.relay.send_timeout, settings.relay.retry) = (ms(300), RetryPolicy::none())
    };
    let _relay = start(world.relay(broker.clone()).configure(strict)).await;
    world.publish(rounds(3, 5)).await;
    eventually("the others arrive, and it times out", async || {
        broker.count() == 10 && world.rows("holds").await == 1
    })
    .await;
    hangs.store(false, SeqCst);
    world.drained().await;
    assert_eq!((broker.first_arrivals(), world.rows("dead").await), (in_order(3, 5), 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn one_slow_keys_backlog_does_not_fill_the_window() {
    let (world, is_slow) = (World::new().await, Arc::new(AtomicBool::new(true)));
    let slow = is_slow.clone();
    let broker =
        Scripted::new(move |_| if slow.load(SeqCst) { Fate::ConfirmSlowly } else { Fate::Confirm });
    world.publish((0..5000).map(|number| step("slow", number)).chain([step("other", 0)])).await;
    let small = |settings: &mut Settings| (settings.relay.window, settings.relay.batch) = (400, 50);
    let _relay = start(world.relay(broker.clone()).configure(small)).await;
    eventually("the other key arrives", async || !broker.of("other").is_empty()).await;
    assert!(broker.of("slow").len() < 2000);
    is_slow.store(false, SeqCst);
    world.publish((5000..5100).map(|number| step("slow", number))).await;
    world.drained().await;
    assert_eq!((broker.of("slow"), broker.count()), ((0..5100).collect(), 5101));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_window_is_bounded_in_bytes() {
    let (world, sent) = (World::new().await, Arc::new(AtomicUsize::new(0)));
    let counted = sent.clone();
    let broker = Scripted::new(move |_| (counted.fetch_add(1, SeqCst), Fate::Hang).1);
    world.publish((0..40).map(|_| Message::raw("test.large", vec![b'1'; 900_000]))).await;
    let small = |settings: &mut Settings| settings.relay.window_bytes = 4 << 20;
    let relay = start(world.relay(broker.clone()).configure(small)).await;
    eventually("the window is full", async || sent.load(SeqCst) >= 4).await;
    relay.shutdown().await.unwrap();
    assert_eq!(sent.load(SeqCst), 4);
    let report = world.outbox.relay_once(Scripted::reliable(), &settings()).await.unwrap();
    assert_eq!(report.sent, 40);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_that_is_frozen_past_its_lease_loses_and_overtakes_nothing() {
    let (world, broker) = (World::new().await, Scripted::reliable());
    let ((froze, frozen), (thaw, thawed)) = (mpsc::channel(), mpsc::channel::<()>());
    let (thawed, (stop, stopped)) = (Mutex::new(thawed), tokio::sync::oneshot::channel::<()>());
    // On a runtime of one thread, a send that blocks freezes the whole node.
    let freezing = broker.with_script(move |_| {
        let _ = (froze.send(()), thawed.lock().recv_timeout(ms(20_000)));
        Fate::Confirm
    });
    let builder = world.node().relay(freezing);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let node = std::thread::spawn(move || runtime.block_on(builder.run_until(stopped)));
    eventually("it has the lanes", async || {
        world.number("select count(owner) from @lanes").await > 0
    })
    .await;
    world.publish(rounds(20, 10)).await;
    frozen.recv().unwrap();

    let _second = start(world.node().relay(broker.clone())).await;
    world.drained().await;
    drop(thaw);
    world.publish(rounds(20, 20).skip(200)).await;
    world.drained().await;
    eventually("it is back under a new id", async || {
        world.number("select count(*) from @nodes where not gone").await == 2
    })
    .await;
    assert_eq!(broker.first_arrivals(), in_order(20, 20));
    drop(stop);
    node.join().unwrap().unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn an_outage_spends_no_attempts_and_health_says_why() {
    let (world, broker) = (World::new().await, Scripted::reliable());
    let relay = start(
        world
            .relay(broker.clone())
            .configure(|settings| settings.relay.retry = RetryPolicy::none()),
    )
    .await;
    broker.is_down.store(true, SeqCst);
    world.publish(rounds(5, 5)).await;
    let says_why = |one: &ferrybox::LoopHealth| {
        (one.name(), one.state(), one.cause())
            == ("outbox/relay", LoopState::Down, Some("could not reach the broker: it is away"))
    };
    eventually("health names the cause", async || relay.health().loops().iter().any(says_why))
        .await;
    assert!(relay.health().is_live());
    eventually("it gives up its lanes", async || {
        world.number("select count(owner) from @lanes").await == 0
    })
    .await;
    broker.is_down.store(false, SeqCst);
    world.drained().await;
    assert_eq!((broker.first_arrivals(), world.rows("dead").await), (in_order(5, 5), 0));
    eventually("it is healthy", async || relay.health().is_ready()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unrouted_message_is_kept_does_not_hold_its_key_and_can_be_replayed() {
    let world = World::new().await;
    let early = start(world.service(InMemory::new())).await;
    world.publish([step("k", 0), step("k", 1)]).await;
    world.drained().await;
    assert_eq!(world.list(Where::Unrouted).await.len(), 2);
    early.shutdown().await.unwrap();
    let _service =
        start(world.service(InMemory::new()).subscribe("late", Idempotent::new(note))).await;
    assert_eq!(world.admin.apply(Action::Replay, &Filter::new(Where::Unrouted)).await.unwrap(), 2);
    world.drained().await;
    assert_eq!(world.effects("late").await["k"], [0, 1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_row_dies_and_the_next_is_sent() {
    let (world, broker) = (World::new().await, Scripted::reliable());
    world.publish([step("k", 0), step("k", 1)]).await;
    world.run("update @outbox set attributes = 'oops' where seq = 1").await;
    let report = world.outbox.relay_once(broker.clone(), &settings()).await.unwrap();
    assert_eq!((report.sent, report.dead, broker.of("k")), (1, 1, vec![1]));
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_inbox_the_outbox_keeps_a_failure_and_replays_it_to_that_subscription() {
    let (world, seen, is_fixed) =
        (World::new().await, Arc::new(Mutex::new(Vec::new())), Arc::new(AtomicBool::new(false)));
    let handler = |name: &'static str| {
        let (seen, is_fixed) = (seen.clone(), is_fixed.clone());
        async move |event: Envelope<Step>| {
            if name == "picky" && event.number == 0 && !is_fixed.load(SeqCst) {
                return Err("not yet".into());
            }
            seen.lock().push((name, event.number));
            Ok(())
        }
    };
    let _service = start(
        world
            .relay(InMemory::new())
            .subscribe("picky", handler("picky"))
            .subscribe("easy", handler("easy")),
    )
    .await;
    world.publish([step("k", 0), step("k", 1)]).await;
    let dead = world.dead_reach(1).await;
    assert_eq!((dead[0].subscription.as_deref(), dead[0].attempts), (Some("picky"), 5));
    is_fixed.store(true, SeqCst);
    world.admin.apply(Action::Replay, &Filter::new(Where::Dead)).await.unwrap();
    world.drained().await;
    seen.lock().sort_by_key(|(name, _)| *name);
    assert_eq!(*seen.lock(), [("easy", 0), ("easy", 1), ("picky", 1), ("picky", 0)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn processes_with_different_subscriptions_share_an_outbox_in_memory() {
    let world = World::new().await;
    let node = |name| world.node().service(InMemory::new()).subscribe(name, Idempotent::new(note));
    let (_first, second) = (start(node("first")).await, start(node("second")).await);
    world.publish(rounds(10, 3)).await;
    second.shutdown().await.unwrap();
    world.publish(rounds(10, 6).skip(30)).await;
    eventually("the first has all", async || world.effects("first").await == in_order(10, 6)).await;
    let _second = start(node("second")).await;
    world.drained().await;
    assert_eq!((world.effects("second").await, world.rows("unrouted").await), (in_order(10, 6), 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_inbox_differing_subscriptions_fail_at_start_up() {
    let world = World::new().await;
    let node = |names: &[&str]| {
        let ignore = async |_: Envelope<Step>| Ok(());
        names.iter().fold(world.node().relay(InMemory::new()), |builder, name| {
            builder.subscribe(name, ignore)
        })
    };
    let running = start(node(&["old"])).await;
    for (names, blamed) in [(&["new"][..], "\"old\""), (&["old", "new"], "\"new\"")] {
        let error = node(names).start().unwrap().ready().await.unwrap_err().to_string();
        assert!(error.contains(&format!("the subscription {blamed} has no inbox")), "{error}");
    }
    running.shutdown().await.unwrap();
    assert!(
        world
            .admin
            .change_subscription("old", ferrybox::admin::SubscriptionAction::Retire)
            .await
            .unwrap()
    );
    start(node(&["new"])).await.shutdown().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn sends_that_keep_timing_out_do_not_starve_the_rows_behind_them() {
    let world = World::new().await;
    let broker =
        Scripted::new(|message| if is(message, "good", 0) { Fate::Confirm } else { Fate::Hang });
    world.publish(rounds(128, 1).chain([step("good", 0)])).await;
    let narrow = |settings: &mut Settings| {
        (settings.relay.window, settings.relay.batch) = (32, 32);
        settings.relay.send_timeout = ms(700);
    };
    let _relay = world.relay(broker.clone()).configure(narrow).start().unwrap();
    eventually("the last row arrives", async || broker.of("good") == [0]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subscription_without_an_inbox_that_registers_late_stops_the_relay_and_loses_nothing() {
    let world = World::new().await;
    let relay = start(world.relay(InMemory::new())).await;
    world.run("insert into @subscriptions (name, queue_group, service, patterns, ordered, in_process, has_inbox)
        values ('late', 'late', 'other', 'test.step', true, true, false)").await;
    world.publish([step("a", 0)]).await;
    let error = relay.run_until(std::future::pending::<()>()).await.unwrap_err();
    assert!(error.to_string().contains("\"late\" has no inbox"), "{error}");
    assert_eq!((world.rows("outbox").await, world.rows("waiting").await), (1, 0));
}
