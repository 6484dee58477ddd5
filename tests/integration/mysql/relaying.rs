//! Keys and numbers on a server that would rather take one for another.

use std::sync::Arc;

use diesel_async::{AnsiTransactionManager, TransactionManager};
use ferrybox::admin::State as Where;
use ferrybox::{Envelope, HandlerError, Idempotent, InMemory, RetryPolicy, State, Subscription};
use ferrybox_tests::proxy::{Mode, Proxy};
use ferrybox_tests::servers::{Private, shared};
use ferrybox_tests::{PATIENCE, eventually};

use crate::mysql::store::*;
use crate::scripted::Scripted;
use crate::{Step, ms, step};

const ALIKE: [&str; 5] = ["a", "A", "a ", "á", "Á"];

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_waits_holds_back_none_that_differs_in_case_accent_or_a_space() {
    let world = World::new().await;
    let seen = Arc::new(parking_lot::Mutex::new(Vec::<String>::new()));
    let handler = async |event: Envelope<Step>,
                         seen: State<Arc<parking_lot::Mutex<Vec<String>>>>,
                         _: &mut Conn| {
        if event.key == "a" {
            return Err(HandlerError::from("not yet"));
        }
        seen.lock().push(event.key.clone());
        Ok(())
    };
    let subscription = Subscription::new("x").retry(RetryPolicy::waits([ms(3_600_000)]));
    let service = world.service(InMemory::new()).state(seen.clone());
    let _service = start(service.subscription(subscription.on(Idempotent::new(handler)))).await;
    world.publish([step("a", 0)]).await;
    world.the_stuck().await;
    world.publish(ALIKE.map(|key| step(key, 1))).await;
    eventually("the others are handled", async || seen.lock().len() == 4).await;
    world.all_sent().await;
    for key in ALIKE {
        let mut filter = ferrybox::admin::Filter::new(Where::Sent);
        filter.key = Some(key.to_owned());
        let found = world.admin.list(&filter, None, 10).await.unwrap().entries.len();
        assert_eq!(found, if key == "a" { 2 } else { 1 }, "{key:?}");
    }
    assert_eq!(world.rows("waiting").await, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn confirmations_from_before_a_failover_delete_none_of_the_new_servers_rows() {
    let (old, proxy) = (Private::start(&["mysql"], &[]), Proxy::new().await);
    let new = World::new().await;
    let name = new.url.rsplit_once('/').unwrap().1;
    new.at(old.get("MYSQL_URL")).run(&format!("create database {name}")).await;
    let url = format!("{}/{name}", old.get("MYSQL_URL").rsplit_once('/').unwrap().0);
    let world = new.at(&proxy.front(&url)).migrated().await;

    let (broker, gate) = (Scripted::reliable(), tokio::sync::watch::Sender::new(false));
    let relay =
        world.relay(broker.clone().confirming_once(gate.subscribe())).configure(|settings| {
            // With its window full it reads nothing, and so sees nothing of the failover.
            (settings.relay.window, settings.relay.batch) = (100, 100);
            settings.relay.send_timeout = PATIENCE;
        });
    let _relay = start(relay).await;
    world.publish((0..100).map(|key| step(format!("lost-{key}"), 0))).await;
    eventually("the window is in flight", async || broker.count() == 100).await;

    new.publish(rounds(100, 1)).await;
    proxy.set(Mode::Cut);
    old.crash("mysql");
    proxy.front(&shared("MYSQL_URL"));
    proxy.set(Mode::Pass);
    gate.send_replace(true);
    new.drained().await;
    let mut arrived = broker.first_arrivals();
    arrived.retain(|key, _| !key.starts_with("lost"));
    assert_eq!(arrived, in_order(100, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn no_read_leaps_over_a_late_commit() {
    let (world, mut open) = (World::new().await, Vec::new());
    for (late, others) in [("below", 0..400), ("within", 400..800)] {
        let mut conn = world.connect().await;
        AnsiTransactionManager::begin_transaction(&mut conn).await.unwrap();
        world.outbox.publish(&mut conn, step(late, 0)).await.unwrap();
        open.push((late, conn));
        world.publish(others.map(|key| step(key, 0))).await;
    }
    // Unconfirmed, they all stay in the window, and each read leaps over them.
    let (gate, confirms) = tokio::sync::watch::channel(false);
    let broker = Scripted::reliable().confirming_once(confirms);
    let patient = |settings: &mut ferrybox::Settings| settings.relay.send_timeout = PATIENCE;
    let _relay = start(world.relay(broker.clone()).configure(patient)).await;
    eventually("the others are sent", async || broker.count() == 800).await;
    for (late, mut conn) in open.into_iter().rev() {
        world.outbox.publish(&mut conn, step(late, 1)).await.unwrap();
        AnsiTransactionManager::commit_transaction(&mut conn).await.unwrap();
        eventually("one is sent", async || broker.first_arrivals().contains_key(late)).await;
    }
    gate.send_replace(true);
    world.drained().await;
    let arrivals = broker.first_arrivals();
    assert_eq!([&arrivals["below"], &arrivals["within"]], [&[0, 1], &[0, 1]]);
    assert_eq!(broker.count(), 804);
}
