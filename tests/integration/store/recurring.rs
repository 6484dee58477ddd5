use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use ferrybox::admin::{ScheduleAction, ScheduleInfo};
use ferrybox::jiff::{SignedDuration, Timestamp};
use ferrybox::testing::TestKit;
use ferrybox::{Context, Idempotent, InMemory, Missed, Schedule, Subscription};
use parking_lot::Mutex;

use super::*;
use crate::scripted::Scripted;
use crate::step;

const MINUTE: Duration = ms(60_000);

/// A world whose clock starts at `instant`.
async fn world_at(instant: &str) -> World {
    let world = World::new().await;
    world
        .database
        .clock()
        .set_skew(instant.parse::<Timestamp>().unwrap().duration_since(Timestamp::now()));
    world
}

async fn kit_with(world: &World, schedules: &[Schedule]) -> TestKit {
    let mut kit = TestKit::on(&world.database).await;
    restart(&mut kit, schedules).await;
    kit
}

async fn restart(kit: &mut TestKit, schedules: &[Schedule]) {
    let subscription = Subscription::new("tick").on(async |_: Envelope<Step>| Ok(()));
    kit.start(|service| {
        service.subscription(schedules.iter().cloned().fold(subscription, Subscription::schedule))
    })
    .await;
}

fn runs(kit: &TestKit, name: &str) -> Vec<String> {
    let of_schedule = kit
        .consumed::<Step>("tick")
        .into_iter()
        .filter(|event| event.schedule_name() == Some(name));
    let mut times: Vec<_> =
        of_schedule.map(|event| event.due_at().unwrap().strftime("%H:%M").to_string()).collect();
    times.sort();
    times
}

fn every(name: &str, expression: &str) -> Schedule {
    Schedule::new(name, expression, step("ignored", 0))
}

async fn info(world: &World) -> ScheduleInfo {
    world.admin.schedules(None, 1).await.unwrap().remove(0)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_skipped_local_time_runs_once_after_the_gap() {
    let world = world_at("2027-03-14T06:00:30Z").await;
    let kit = kit_with(&world, &[every("daily", "30 2 * * *").zone("America/Chicago")]).await;
    kit.advance(20 * 60 * MINUTE).await;
    assert_eq!(runs(&kit, "daily"), ["08:00"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_repeated_hour_runs_a_fixed_time_once_and_an_interval_throughout() {
    let world = world_at("2027-10-30T23:59:10Z").await;
    let london = |name, expression| every(name, expression).zone("Europe/London");
    let kit =
        kit_with(&world, &[london("daily", "30 1 * * *"), london("minutely", "* * * * *")]).await;
    kit.advance(120 * MINUTE).await;
    assert_eq!(runs(&kit, "daily"), ["00:30"]);
    let both_hours: Vec<_> =
        (0..120).map(|minute| format!("{:02}:{:02}", minute / 60, minute % 60)).collect();
    assert_eq!(runs(&kit, "minutely")[..120], both_hours);
}

#[tokio::test(flavor = "multi_thread")]
async fn three_nodes_that_keep_restarting_publish_each_instant_once() {
    let (world, broker) = (World::new().await, Scripted::reliable());
    let node = || {
        world
            .node()
            .relay(broker.clone())
            .schedule(every("a", "* * * * * *"))
            .schedule(every("b", "* * * * * *"))
    };
    let stored = async || world.rows("sent").await + world.rows("outbox").await;
    while stored().await < 12 {
        let nodes = futures_util::future::join_all([node(), node(), node()].map(start)).await;
        // They stop on the tick.
        tokio::time::sleep(ms(1000 - Timestamp::now().subsec_millisecond() as u64)).await;
        futures_util::future::try_join_all(nodes.into_iter().map(Service::shutdown)).await.unwrap();
    }
    world.outbox.relay_once(broker.clone(), &settings()).await.unwrap();
    assert_eq!(world.number("select count(*) - count(distinct id) from @sent").await, 0);
    for name in ["a", "b"] {
        let arrived = broker.arrived.lock();
        let of_schedule = arrived.iter().filter(|message| message.schedule_name() == Some(name));
        let instants: BTreeMap<_, _> =
            of_schedule.map(|message| (message.due_at().unwrap(), message.id())).collect();
        let first = *instants.keys().next().unwrap();
        let ids = arrived.iter().filter(|message| message.schedule_name() == Some(name));
        assert!(
            ids.into_iter().all(|message| instants[&message.due_at().unwrap()] == message.id())
        );
        for (instant, second) in instants.into_keys().zip(0..) {
            assert_eq!(instant, first + SignedDuration::from_secs(second));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn after_down_time_it_skips_runs_once_or_catches_up() {
    let world = world_at("2027-01-01T00:30:00Z").await;
    let hourly = |name, missed| every(name, "0 * * * *").missed(missed);
    let kit = kit_with(
        &world,
        &[
            hourly("skip", Missed::Skip),
            hourly("once", Missed::RunOnce),
            hourly("all", Missed::RunAll(3)),
        ],
    )
    .await;
    kit.run_until_idle().await;
    world.advance(5 * 60 * MINUTE);
    kit.advance(60 * MINUTE).await;
    assert_eq!(runs(&kit, "skip"), ["06:00"]);
    assert_eq!(runs(&kit, "once"), ["05:00", "06:00"]);
    assert_eq!(runs(&kit, "all"), ["03:00", "04:00", "05:00", "06:00"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn years_of_missed_occurrences_are_counted_in_short_transactions() {
    let world = world_at("2027-01-01T00:30:00Z").await;
    let mut conn = world.connect().await;
    for name in ["a", "b", "c"] {
        let hourly = every(name, "0 * * * *");
        conn.transaction(async |conn| world.outbox.set_schedule(conn, &hourly).await)
            .await
            .unwrap();
    }
    world.advance(2 * 365 * 24 * 60 * MINUTE);
    let report = world.outbox.relay_once(crate::scripted::Scripted::reliable(), &settings()).await;
    assert_eq!(report.unwrap().sent, 3);
    if world.is_postgres() {
        assert_eq!(world.number("select count(distinct xmin::text) from @schedules").await, 3);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn it_is_created_paused_triggered_frozen_and_removed_inside_transactions() {
    let world = world_at("2027-01-01T00:30:00Z").await;
    let (kit, outbox, mut conn) =
        (kit_with(&world, &[]).await, &world.outbox, world.connect().await);
    let payload = Envelope::new(step("k", 1)).with_tenant("acme").with_header("report", "sales");
    let schedule = Schedule::new("s", "0  * * * *", payload);
    let undone = conn.transaction::<(), ferrybox::WriteError, _>(async |conn| {
        outbox.set_schedule(conn, &schedule).await?;
        Err(diesel::result::Error::RollbackTransaction.into())
    });
    assert!(undone.await.is_err() && world.rows("schedules").await == 0);
    let error =
        outbox.set_schedule(&mut conn, &every("leap", "0 0 30 2 *")).await.unwrap_err().to_string();
    assert!(error.contains("\"leap\"") && error.contains("never comes"), "{error}");

    outbox.set_schedule(&mut conn, &schedule).await.unwrap();
    kit.advance(60 * MINUTE).await;
    let first = kit.assert_consumed::<Step>("tick", |_| true);
    assert_eq!((first.tenant().unwrap().as_str(), first.header("report")), ("acme", Some("sales")));
    assert_eq!(first.schedule_expression(), Some("0 * * * *"));

    let next = info(&world).await.next_at;
    assert!(outbox.trigger_schedule(&mut conn, "s").await.unwrap());
    kit.run_until_idle().await;
    assert_eq!((info(&world).await.next_at, info(&world).await.last_runs.len()), (next, 2));
    assert!(outbox.pause_schedule(&mut conn, "s").await.unwrap());
    kit.advance(120 * MINUTE).await;
    assert!(outbox.resume_schedule(&mut conn, "s").await.unwrap());
    kit.advance(60 * MINUTE).await;
    outbox.freeze_schedules(&mut conn, true).await.unwrap();
    kit.advance(120 * MINUTE).await;
    outbox.freeze_schedules(&mut conn, false).await.unwrap();
    kit.advance(60 * MINUTE).await;
    assert!(outbox.remove_schedule(&mut conn, "s").await.unwrap());
    assert!(!outbox.pause_schedule(&mut conn, "s").await.unwrap());
    kit.advance(120 * MINUTE).await;
    assert_eq!(runs(&kit, "s"), ["01:00", "01:30", "04:00", "07:00"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restart_keeps_a_pause_and_an_edit_until_the_declaration_changes() {
    let world = World::new().await;
    let mut kit = kit_with(&world, &[every("s", "0 9 * * *")]).await;
    let edit = ScheduleAction::edit("0 10 * * *", None);
    for action in [edit, ScheduleAction::Pause] {
        assert!(world.admin.change_schedule("s", action).await.unwrap());
    }
    let facts = async || {
        (info(&world).await.expression, info(&world).await.edited, info(&world).await.paused)
    };
    restart(&mut kit, &[every("s", "0 9 * * *")]).await;
    assert_eq!(facts().await, ("0 10 * * *".into(), true, true));
    restart(&mut kit, &[every("s", "0 11 * * *")]).await;
    assert_eq!(facts().await, ("0 11 * * *".into(), false, true));
    restart(&mut kit, &[]).await;
    assert_eq!(facts().await, ("0 11 * * *".into(), false, true));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failing_occurrence_retries_by_the_nearest_policy_and_holds_nothing_back() {
    let world = world_at("2027-01-01T00:00:30Z").await;
    let (mut kit, attempts) =
        (TestKit::on(&world.database).await, Arc::new(Mutex::new(Vec::new())));
    let noted = attempts.clone();
    let fail_first = async move |event: Envelope<Step>, context: Context| {
        let minute = event.due_at().unwrap().as_second() / 60 % 60;
        let label = format!("{} {}", context.subscription(), event.schedule_name().unwrap());
        noted.lock().push((label, minute, context.attempt()));
        if minute == 1 { Err("no".into()) } else { Ok(()) }
    };
    let subscription = |name| Subscription::new(name).on(Idempotent::new(fail_first.clone()));
    kit.start(|service| {
        service
            .subscription(subscription("plain"))
            .subscription(subscription("tuned").retry(RetryPolicy::linear(ms(1000)).attempts(3)))
            .schedule(every("default", "* * * * *").no_overlap())
            .schedule(every("own", "* * * * *").retry(RetryPolicy::linear(ms(1000)).attempts(2)))
    })
    .await;
    kit.advance(3 * MINUTE).await;
    let of = |wanted: &str| -> Vec<_> {
        attempts
            .lock()
            .iter()
            .filter(|(label, ..)| label == wanted)
            .map(|(_, minute, attempt)| (*minute, *attempt))
            .collect()
    };
    // Retries come 5, 15, 35, 65 and 125 s after the first attempt.
    assert_eq!(
        of("plain default"),
        [(1, 1), (1, 2), (1, 3), (1, 4), (2, 1), (1, 5), (3, 1), (1, 6)]
    );
    assert_eq!(of("tuned default"), [(1, 1), (1, 2), (1, 3), (2, 1), (3, 1)]);
    assert_eq!([of("plain own"), of("tuned own")], [[(1, 1), (1, 2), (2, 1), (3, 1)]; 2]);
    assert_eq!(kit.dead().len(), 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn local_occurrences_need_no_broker_and_can_be_kept_from_overlapping() {
    // (schedules, no overlap, the cap on a node, nodes)
    for (names, no_overlap, cap, nodes) in
        [(&["a"][..], true, None, 2), (&["a", "b", "c"], false, Some(1), 1)]
    {
        let (world, broker) = (World::new().await, Scripted::reliable());
        broker.is_down.store(true, SeqCst);
        let [running, overlaps, done] = [(); 3].map(|()| Arc::new(AtomicUsize::new(0)));
        let counters = (running, overlaps.clone(), done.clone());
        let job = async move |_: Envelope<Step>| {
            counters.1.fetch_add(counters.0.fetch_add(1, SeqCst), SeqCst);
            tokio::time::sleep(ms(50)).await;
            counters.0.fetch_sub(1, SeqCst);
            counters.2.fetch_add(1, SeqCst);
            Ok(())
        };
        let node = |_| {
            let builder = world.node().service(broker.clone()).subscribe("job", job.clone());
            let schedule = |name: &&str| every(name, "0 0 1 1 *").deliver_to("job");
            let schedules = names
                .iter()
                .map(schedule)
                .map(|one| if no_overlap { one.no_overlap() } else { one });
            let builder = schedules.fold(builder, ServiceBuilder::schedule);
            builder
                .configure(|settings| settings.handlers.scheduled_concurrency = cap)
                .start()
                .unwrap()
        };
        let _nodes: Vec<_> = (0..nodes).map(node).collect();
        eventually("they are declared", async || {
            world.rows("schedules").await == names.len() as i64
        })
        .await;
        for name in names.iter().cycle().take(12) {
            world.admin.change_schedule(name, ScheduleAction::Trigger).await.unwrap();
        }
        eventually("all have run", async || done.load(SeqCst) >= 12).await;
        world.drained().await;
        assert_eq!(
            (done.load(SeqCst), overlaps.load(SeqCst), world.rows("sent").await),
            (12, 0, 0)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn history_is_kept_for_a_different_time_for_each_kind() {
    // Far from the day on which its schedule runs by itself.
    let world = world_at("2031-05-05T10:00:00Z").await;
    let builder = world
        .service(InMemory::new())
        .subscribe("x", Idempotent::new(note))
        .schedule(every("s", "0 0 1 1 *"));
    let _service = start(builder.configure(|settings| {
        let kept = &mut settings.retention;
        (kept.sent, kept.sent_delayed, kept.sent_recurring, kept.interval) =
            (None, Some(60 * MINUTE), Some(600 * MINUTE), ms(50));
    }))
    .await;
    world.publish([step("k", 0)]).await;
    world
        .connect()
        .await
        .transaction(async |conn| world.outbox.publish_later(conn, ms(1), step("k", 1)).await)
        .await
        .unwrap();
    world.admin.change_schedule("s", ScheduleAction::Trigger).await.unwrap();
    world.effects_reach(3).await;
    world.drained().await;
    assert_eq!(world.rows("sent").await, 2);
    world.advance(120 * MINUTE);
    eventually("one has expired", async || world.rows("sent").await == 1).await;
    assert_eq!(world.list(Where::Sent).await[0].kind, Some(ferrybox::admin::Kind::Recurring));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_schedule_whose_zone_is_unknown_here_stops_alone_and_says_why() {
    let world = world_at("2031-05-05T10:00:30Z").await;
    let schedules = ["lost", "sound"].map(|name| Schedule::new(name, "* * * * *", step(name, 0)));
    let kit = kit_with(&world, &schedules).await;
    world.run("update @schedules set zone = 'Mars/Olympus' where name = 'lost'").await;
    kit.advance(MINUTE).await;
    assert_eq!((runs(&kit, "lost").len(), runs(&kit, "sound").len()), (0, 1));
    let stopped =
        "select count(*) from @schedules where next_at is null and error like '%Mars/Olympus%'";
    assert_eq!(world.number(stopped).await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_calendar_outlasts_an_edit_and_a_new_one_moves_the_next_run() {
    use ferrybox::admin::ScheduleAction;
    use ferrybox::jiff::civil::date;
    let (world, at) =
        (World::new().await, |text: &str| format!("2093-{text}:00Z").parse().unwrap());
    let declare = async |calendar: ferrybox::Calendar| {
        let daily = Schedule::new("daily", "0 9 * * *", step("k", 0)).calendar(calendar);
        start(world.relay(Scripted::reliable()).schedule(daily)).await
    };
    let next = async || world.admin.schedules(None, 1).await.unwrap()[0].next_at;
    let span = ferrybox::Calendar::new().starting(at("03-01T00:00")).ending(at("03-03T12:00"));
    declare(span.clone()).await.shutdown().await.unwrap();
    assert_eq!(next().await, Some(at("03-01T09:00")));

    let _relay = declare(span.closed_on_dates([date(2093, 3, 1), date(2093, 3, 3)])).await;
    assert_eq!(next().await, Some(at("03-02T09:00")));
    world.admin.change_schedule("daily", ScheduleAction::edit("0 10 * * *", None)).await.unwrap();
    assert_eq!(next().await, Some(at("03-02T10:00")));
    let ahead = at("03-05T00:00").duration_since(ferrybox::jiff::Timestamp::now());
    (0..100).for_each(|_| world.advance(ahead.unsigned_abs() / 100));
    eventually("it has ended", async || next().await.is_none()).await;
    let runs = world.admin.schedules(None, 1).await.unwrap().remove(0).last_runs;
    assert_eq!(runs.iter().map(|run| run.at).collect::<Vec<_>>(), [at("03-02T10:00")]);
}
