//! All clear is true, and what was not measured is not zero.

use ferrybox::admin::ScheduleAction;
use ferrybox::{Idempotent, InMemory, Message, Schedule, Subscription};

use super::*;
use crate::scripted::Scripted;
use crate::step;

async fn problems(world: &World) -> Vec<&'static str> {
    world.admin.status().await.unwrap().problems.iter().map(|problem| problem.code).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subscription_and_a_schedule_say_how_they_fare_even_when_stopped() {
    let world = World::new().await;
    let handler = async |message: Message| match message.schedule_name() {
        Some(_) => Err(HandlerError::permanent("no printer")),
        None => Ok(()),
    };
    let report = Schedule::new("report", "*/90 0 1 1 *", Message::raw("test.report", "{}"));
    let subscription = Subscription::new("x").on(Idempotent::new(handler)).pattern("test.*");
    let service =
        start(world.service(InMemory::new()).subscription(subscription.schedule(report))).await;
    assert_eq!(problems(&world).await, [""; 0]);
    world.publish(rounds(3, 1)).await;
    world.drained().await;
    world.admin.change_schedule("report", ScheduleAction::Trigger).await.unwrap();
    world.dead_reach(1).await;

    let listed = async || world.admin.subscriptions().await.unwrap().remove(0);
    eventually("it is counted", async || listed().await.outcomes.failure_rate == Some(0.25)).await;
    let schedule = world.admin.schedules(None, 9).await.unwrap().remove(0);
    assert_eq!((schedule.instances, schedule.dead, schedule.failure_rate), (1, 1, Some(1.0)));
    assert_eq!(schedule.last_runs[0].error.as_deref(), Some("no printer"));
    assert!(schedule.in_words.contains("January") && schedule.warnings[0].contains("not every 90"));

    service.shutdown().await.unwrap();
    world.run("delete from @samples").await;
    let stopped = listed().await;
    assert_eq!((stopped.instances.len(), stopped.dead), (0, 1));
    assert!(stopped.outcomes.last_failed_at > stopped.outcomes.last_succeeded_at);
    assert!(stopped.outcomes.last_succeeded_at.is_some());
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_overdue_or_has_no_instance_is_a_problem() {
    let world = World::new().await;
    start(world.consumer(Scripted::reliable()).subscribe("x", Idempotent::new(note)))
        .await
        .shutdown()
        .await
        .unwrap();
    assert_eq!(problems(&world).await, ["no-instance"]);
    world.run("delete from @subscriptions").await;
    let later =
        async |conn: &mut Conn| world.outbox.publish_later(conn, ms(60_000), step("k", 0)).await;
    world.connect().await.transaction(later).await.unwrap();
    assert_eq!(problems(&world).await, [""; 0]);
    world.advance(ms(600_000));
    assert_eq!(problems(&world).await, ["overdue"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn charts_have_a_gap_where_no_node_measured_and_reach_back_a_day() {
    let (world, day) = (World::new().await, ms(86_400_000));
    let points = async |span| world.admin.history(span).await.unwrap();
    assert!(points(ms(0)).await.iter().all(|point| !point.is_measured));
    let service = start(world.relay(Scripted::reliable())).await;
    eventually("an idle node shows", async || points(ms(0)).await[59].is_measured).await;
    assert!(points(ms(0)).await.iter().all(|point| !point.is_lag_measured));

    world.publish(rounds(1, 144)).await;
    world.drained().await;
    let sent = async || points(ms(0)).await.iter().map(|point| 2.0 * point.sent).sum::<f64>();
    eventually("the sends are sampled", async || sent().await == 144.0).await;
    service.shutdown().await.unwrap();
    world.database.clock().set_skew(ferrybox::jiff::SignedDuration::from_hours(20));
    assert!(points(ms(3_600_000)).await.iter().all(|point| !point.is_measured));
    let of_day = points(day).await;
    assert_eq!(of_day.iter().map(|point| point.sent).sum::<f64>(), 144.0 / 1440.0);
    assert!((1..=2).contains(&of_day.iter().filter(|point| point.is_measured).count()));
}
