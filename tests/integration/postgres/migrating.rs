//! The second migration, beside work that goes on.

use std::sync::atomic::{AtomicBool, Ordering};

use diesel_async::SimpleAsyncConnection;
use ferrybox::{Idempotent, InMemory};
use ferrybox_tests::{eventually, unique};

use crate::postgres::store::*;
use crate::step;

async fn at_version_1() -> World {
    let world = World::unmigrated();
    let (dialect, namespace) = (world.database.dialect(), world.database.namespace());
    let [all, later] = [0, 1].map(|from| dialect.migration_sql(namespace, from).unwrap());
    world.connect().await.batch_execute(all.strip_suffix(&later).unwrap()).await.unwrap();
    world
}

#[tokio::test(flavor = "multi_thread")]
async fn it_waits_out_a_long_handler_and_holds_up_no_publisher_or_other_handler() {
    let world = at_version_1().await;
    let record = "insert into @processed (id, subscription, at) values (gen_random_uuid(), 'x', 0)";
    let (mut publisher, mut handler) = (world.connect().await, world.connect().await);
    publisher.batch_execute(&world.sql("begin; select @publish('a', '1')")).await.unwrap();
    handler.batch_execute(&world.sql(&format!("begin; {record}"))).await.unwrap();
    let database = world.database.clone();
    let migrating = tokio::spawn(async move { database.migrate().await });
    let watching = format!(
        "select count(*) from pg_stat_activity where query like 'select distinct virtualtransaction%{}%'",
        world.database.namespace()
    );
    eventually("it has stepped back", async || world.number(&watching).await > 0).await;
    world.run(&format!("set lock_timeout = 1; {record}; select @publish('a', '2')")).await;
    handler.batch_execute("commit").await.unwrap();
    migrating.await.unwrap().unwrap();
    publisher.batch_execute("commit").await.unwrap();
    assert_eq!((world.rows("outbox").await, world.rows("processed").await), (2, 2));
    assert_eq!(world.number("select max(needs) from @version").await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn it_gets_past_nodes_that_lock_the_tables_in_either_order_and_fails_none_of_them() {
    let (world, is_migrated) = (at_version_1().await, AtomicBool::new(false));
    let tables = ["queues", "subscriptions", "schedules", "samples", "sent", "actions"];
    let orders = tables.into_iter().flat_map(|table| [(table, "processed"), ("processed", table)]);
    let mut nodes = Vec::new();
    for (first, second) in orders {
        let mut conn = world.connect().await;
        conn.batch_execute(&world.sql(&format!("begin; select from @{first}"))).await.unwrap();
        let work = format!(
            "select pg_sleep(0.05); select from @{second}; commit; begin; select from @{first}"
        );
        nodes.push((conn, world.sql(&work)));
    }
    let working = nodes.iter_mut().map(async |(conn, work)| {
        while !is_migrated.load(Ordering::Relaxed) {
            conn.batch_execute(work).await.unwrap();
        }
    });
    let migrating = async {
        world.database.migrate().await.unwrap();
        is_migrated.store(true, Ordering::Relaxed);
    };
    tokio::join!(futures_util::future::join_all(working), migrating);
    assert_eq!(world.number("select max(version) from @version").await, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_that_was_cut_off_before_its_last_step_is_finished_by_several_nodes_at_once() {
    let world = at_version_1().await;
    let script = world.database.dialect().migration_sql(world.database.namespace(), 1).unwrap();
    let (earlier_steps, _) = script.rsplit_once("-- end of step").unwrap();
    world.connect().await.batch_execute(earlier_steps).await.unwrap();
    assert_eq!(world.number("select max(version) from @version").await, 1);
    let nodes = (0..3).map(|_| world.database.migrate());
    futures_util::future::try_join_all(nodes).await.unwrap();
    assert_eq!(world.number("select count(*) from @version where version = 2").await, 1);
    let indexes = format!(
        "select count(*) from pg_indexes where schemaname = '{}' and indexdef like '%first_tenant%'",
        world.database.namespace()
    );
    assert_eq!(world.number(&indexes).await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_that_could_use_the_old_tables_can_use_the_new_ones() {
    let (world, role) = (at_version_1().await, unique());
    let schema = world.database.namespace();
    world
        .run(&format!(
            "create role {role}; grant usage on schema {schema} to {role};
             grant select, insert, update, delete on all tables in schema {schema} to {role}"
        ))
        .await;
    let world = world.migrated().await;
    world.run(&format!("grant all on @effects, @effects_n_seq to {role}")).await;
    let narrow = world
        .through(&ferrybox_tests::with_option(&world.url, &format!("options=-crole%3D{role}")));
    let service =
        start(narrow.service(InMemory::new()).subscribe("x", Idempotent::new(note))).await;
    world.publish([step("k", 0)]).await;
    world.effects_reach(1).await;
    world.drained().await;
    service.shutdown().await.unwrap();
}
