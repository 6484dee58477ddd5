use ferrybox::{ErrorKind, Idempotent, InMemory};
use futures_util::future::try_join_all;

use super::*;
use crate::step;

#[tokio::test(flavor = "multi_thread")]
async fn five_nodes_migrate_at_once() {
    let world = World::unmigrated();
    let nodes = (0..5)
        .map(|_| world.node())
        .map(|node| tokio::spawn(async move { node.database.migrate().await.unwrap() }));
    try_join_all(nodes).await.unwrap();
    assert_eq!(world.rows("version").await, world.pick(2, 2, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_printed_sql_is_the_same_migration() {
    let world = World::unmigrated();
    let sql = world.database.dialect().migration_sql(world.database.namespace(), 0).unwrap();
    world.connect().await.batch_execute(&sql).await.unwrap();
    world.admin.check().await.unwrap();
    let world = world.migrated().await;
    let _service =
        start(world.service(InMemory::new()).subscribe("x", Idempotent::new(note))).await;
    world.publish([step("k", 0)]).await;
    world.effects_reach(1).await;
}

#[tokio::test]
async fn a_blocking_migration_leaves_the_database_fit_for_another_runtime() {
    let world = World::unmigrated();
    world.database.migrate_blocking().unwrap();
    world.admin.check().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn missing_or_newer_tables_are_fatal_and_say_what_to_do() {
    let world = World::unmigrated();
    let fatal = async |world: &World| {
        world.service(InMemory::new()).run_until(std::future::pending::<()>()).await.unwrap_err()
    };
    let missing = fatal(&world).await;
    assert!(missing.to_string().contains("ferrybox migrate"), "{missing}");
    let world = world.migrated().await;
    world.run("insert into @version values (98, 1)").await;
    world.database.migrate().await.expect("a migration that only adds leaves this build working");
    world.admin.check().await.unwrap();
    world.run("insert into @version values (99, 99)").await;
    for error in [fatal(&world).await, world.database.migrate().await.unwrap_err()] {
        assert_eq!(error.kind(), ErrorKind::Schema);
        assert!(
            error.to_string().contains("a newer ferrybox has migrated its tables to version 99"),
            "{error}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn four_nodes_clean_a_flood_of_expired_rows_under_traffic() {
    let world = World::new().await;
    let ordered_id = world.pick(
        "lpad(to_hex(n), 32, '0')::uuid",
        "unhex(printf('%032x', n))",
        "unhex(lpad(hex(n), 32, '0'))",
    );
    let count = world.pick(1_000_000, 1_000_000, 200_000);
    let series = world.series(count as usize);
    world.run(&format!("insert into @processed (id, subscription, at, dead) select {ordered_id}, 'x', n, n = 1 from {series}")).await;
    let node =
        || start(world.node().service(InMemory::new()).subscribe("x", Idempotent::new(note)));
    let nodes = [node().await, node().await, node().await, node().await];
    world.publish(rounds(10, 10)).await;
    let oldest = "select coalesce(min(at), 2000000) from @processed where not dead";
    for fifth in 1..=5 {
        eventually("another fifth is gone", async || {
            world.number(oldest).await > fifth * count / 5
        })
        .await;
    }
    world.drained().await;
    assert_eq!((world.effects("x").await, world.rows("processed").await), (in_order(10, 10), 101));
    assert!(nodes.iter().all(|node| node.health().is_live()));
}
