//! Work that has to wait, for a lock or for a slow key.

use std::time::Instant;

use diesel_async::SimpleAsyncConnection;
use ferrybox::{EventBus, InMemory, LoopState};
use ferrybox_tests::eventually;
use ferrybox_tests::servers::Private;

use crate::postgres::store::*;
use crate::scripted::{Fate, Scripted};
use crate::{Step, step};

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_that_keeps_the_relay_out_shows_in_its_health() {
    let (world, broker) = (World::new().await, Scripted::reliable());
    world.publish([step("k", 0)]).await;
    let mut holder = world.connect().await;
    holder.batch_execute(&world.sql("begin; select from @outbox for update")).await.unwrap();
    let relay = world.relay(broker.clone()).start().unwrap();
    let says_why = |one: &ferrybox::LoopHealth| {
        one.state() == LoopState::Down
            && one.cause().is_some_and(|cause| cause.contains("lock timeout"))
    };
    eventually("health names the lock", async || relay.health().loops().iter().any(says_why)).await;
    holder.batch_execute("commit").await.unwrap();
    world.drained().await;
    assert_eq!(broker.of("k"), [0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_pass_does_not_spin_while_a_slow_key_drains() {
    // On the shared server, other tests' statements push these out of the statistics.
    let server = Private::start(&["postgres"], &[]);
    let world = World::unmigrated().at(server.get("POSTGRES_URL")).migrated().await;
    let broker = Scripted::new(|_| Fate::ConfirmSlowly);
    world.run("create extension if not exists pg_stat_statements").await;
    world.publish((0..30).map(|number| step("slow", number))).await;
    let (mut narrow, started) = (settings(), Instant::now());
    (narrow.relay.window, narrow.relay.batch) = (64, 16);
    assert_eq!(world.outbox.relay_once(broker, &narrow).await.unwrap().sent, 30);
    let pauses = started.elapsed().as_millis() as i64 / 10;
    let namespace = world.database.namespace();
    let reads = format!(
        "select sum(calls)::bigint from pg_stat_statements where query like 'select %seq, lane, size%{namespace}%'"
    );
    assert!(world.number(&reads).await <= pauses + 100);
}

#[tokio::test(flavor = "multi_thread")]
async fn handlers_that_share_a_query_all_get_over_its_failure() {
    let (world, (seen, mut arrivals)) =
        (World::new().await, tokio::sync::mpsc::unbounded_channel());
    let tell = async move |event: ferrybox::Envelope<Step>| Ok(seen.send(event.into_event())?);
    let service = start(world.consumer(InMemory::new()).subscribe("x", tell)).await;
    let mut holder = world.connect().await;
    holder.batch_execute(&world.sql("begin; lock table @queues")).await.unwrap();
    let bus = service.bus().timeout(ferrybox_tests::PATIENCE);
    let sending = tokio::spawn(async move { bus.publish_all(rounds(8, 1)).await });
    let namespace = world.database.namespace();
    let end_it = format!(
        "select count(pg_terminate_backend(pid)) from pg_stat_activity
         where wait_event_type = 'Lock' and query like 'select queue%{namespace}%is_held%'"
    );
    eventually("the shared query is cut off", async || world.number(&end_it).await > 0).await;
    holder.batch_execute("commit").await.unwrap();
    assert!(sending.await.unwrap().iter().all(Result::is_ok));
    let mut handled = Vec::new();
    arrivals.recv_many(&mut handled, 100).await;
    assert_eq!(handled.len(), 8);
}
