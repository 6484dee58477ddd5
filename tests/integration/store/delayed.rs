use ferrybox::jiff::{SignedDuration, Timestamp};
use ferrybox::{Amendment, Due, EventId, WriteError};

use super::*;
use crate::scripted::Scripted;
use crate::step;

const HOUR: std::time::Duration = ms(3_600_000);

async fn later(world: &World, events: Vec<(Due, Step)>) -> Vec<EventId> {
    world
        .connect()
        .await
        .transaction(async |conn| world.outbox.publish_all_later(conn, events).await)
        .await
        .unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_delayed_message_is_never_early_and_joins_its_key_when_due() {
    let (world, broker) = (World::new().await, Scripted::reliable());
    let _relay =
        start(world.relay(broker.clone()).configure(|settings| settings.poll = HOUR)).await;
    let (asked, in_ten_years) =
        (Timestamp::now(), Timestamp::now() + SignedDuration::from_hours(87_600));
    later(
        &world,
        vec![
            (in_ten_years.into(), step("k", 3)),
            (HOUR.into(), step("k", 2)),
            (ms(1500).into(), step("k", 1)),
        ],
    )
    .await;
    world.publish([step("k", 0)]).await;
    eventually("the short delay is over", async || broker.count() == 2).await;
    let due_at = broker.arrived.lock()[1].due_at().unwrap();
    assert!(Timestamp::now() >= due_at && due_at >= asked + ms(1499), "{asked} {due_at}");
    assert_eq!(world.rows("delayed").await, 2);
    world.advance(HOUR * 87_601);
    eventually("all are due", async || broker.count() == 4).await;
    assert_eq!(broker.of("k"), [0, 1, 2, 3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn cancelling_and_moving_follow_the_transaction_and_say_when_it_is_too_late() {
    let (world, broker) = (World::new().await, Scripted::reliable());
    let _relay = start(world.relay(broker.clone())).await;
    let ids = later(&world, (0..3).map(|number| (HOUR.into(), step("k", number))).collect()).await;
    let (outbox, mut conn) = (&world.outbox, world.connect().await);
    let undone = conn.transaction::<(), WriteError, _>(async |conn| {
        assert_eq!(outbox.cancel(conn, ids[0]).await?, Amendment::InTime);
        Err(diesel::result::Error::RollbackTransaction.into())
    });
    assert!(undone.await.is_err());
    assert_eq!(outbox.cancel(&mut conn, ids[1]).await.unwrap(), Amendment::InTime);
    assert_eq!(outbox.reschedule(&mut conn, ids[2], ms(0)).await.unwrap(), Amendment::InTime);
    eventually("the moved one arrives", async || broker.count() == 1).await;
    assert_eq!(outbox.cancel(&mut conn, ids[2]).await.unwrap(), Amendment::TooLate);
    assert_eq!(outbox.reschedule(&mut conn, ids[1], HOUR).await.unwrap(), Amendment::TooLate);
    world.advance(2 * HOUR);
    eventually("the other arrives", async || broker.count() == 2).await;
    assert_eq!((broker.of("k"), world.rows("delayed").await), (vec![2, 0], 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn due_times_and_leases_follow_the_databases_clock() {
    for minutes in [10, -10] {
        let (world, broker) = (World::new().await, Scripted::reliable());
        let nodes = [world.clone(), world.node()];
        nodes
            .iter()
            .for_each(|node| node.database.clock().set_skew(SignedDuration::from_mins(minutes)));
        let _relays = (
            start(nodes[0].relay(broker.clone())).await,
            start(nodes[1].relay(broker.clone())).await,
        );
        later(
            &world,
            vec![(ms(300_000).into(), step("k", 1)), (settings().lease.into(), step("k", 0))],
        )
        .await;
        eventually("the short delay is over", async || broker.count() > 0).await;
        assert_eq!((broker.of("k"), world.rows("delayed").await), (vec![0], 1));
        assert_eq!(world.number("select count(*) from @nodes where not gone").await, 2);
        assert_eq!(world.rows("nodes").await, 2);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_of_overdue_messages_drains_in_bounded_batches() {
    let world = World::new().await;
    // The whole flood takes over a minute in a debug build, so only one database gets it.
    let count = if module_path!().contains("postgres") { 500_000 } else { 50_000 };
    world
        .run(&format!(
            "insert into @delayed (due_at, id, time, type, source, correlation_id, payload)
             select n, {}, 0, 'test.overdue', 'test', 'c', '1' from {}",
            world.random_id(),
            world.series(count)
        ))
        .await;
    let (sizes, broker) = (Arc::new(parking_lot::Mutex::new(Vec::new())), Scripted::reliable());
    let (noted, arrived) = (sizes.clone(), broker.arrived.clone());
    let builder = world.relay(broker).configure(|settings| settings.retention.sent_delayed = None);
    let _relay = start(builder.on_batch_done(move |report| {
        noted.lock().push(report.sent);
        arrived.lock().clear();
    }))
    .await;
    for fifth in 1..=5 {
        eventually("another fifth is sent", async || {
            sizes.lock().iter().sum::<usize>() >= fifth * count / 5
        })
        .await;
    }
    assert_eq!(sizes.lock().iter().sum::<usize>(), count);
    assert!(sizes.lock().iter().all(|size| *size <= settings().relay.window));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bus_publishes_later_only_if_it_has_an_outbox() {
    use ferrybox::EventBus;
    let world = World::new().await;
    let id = world.outbox.bus().publish_later(HOUR, step("k", 0)).await.unwrap();
    assert_eq!((world.list(Where::Scheduled).await[0].id, world.rows("outbox").await), (id, 0));
    let direct = ferrybox::Bus::new("test", Scripted::reliable());
    let error = direct.publish_later(HOUR, step("k", 0)).await.unwrap_err();
    assert_eq!(error.kind(), ferrybox::ErrorKind::Setup);
}
