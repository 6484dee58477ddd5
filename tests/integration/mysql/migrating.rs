//! A migration whose statements each commit by themselves.

use diesel_async::SimpleAsyncConnection;
use ferrybox::{Dialect, ErrorKind};

use crate::mysql::store::*;

const SHAPE: &str =
    "select (select count(*) from information_schema.columns where table_schema = database())
    + 1000 * (select count(*) from information_schema.routines where routine_schema = database())
    + 100000 * (select count(*) from @lanes) + 10000000 * (select count(*) from @flags)";

#[tokio::test(flavor = "multi_thread")]
async fn one_that_is_killed_after_any_statement_can_be_run_again() {
    let (whole, world) = (World::unmigrated(), World::unmigrated());
    whole.database.migrate().await.unwrap();
    let script = Dialect::Mysql.migration_sql(world.database.namespace(), 0).unwrap();
    // What is inside a statement is indented, or ends a procedure.
    let is_end = |at: &usize| !script[at + 2..].starts_with([' ', 'e']) && at + 2 < script.len();
    let ends: Vec<_> = script.match_indices(";\n").map(|(at, _)| at).filter(is_end).collect();
    assert!(ends.len() > 35);
    // Each run starts from what the last one left, and gets one statement further.
    let mut conn = world.connect().await;
    for end in ends {
        conn.batch_execute(&script[..end]).await.unwrap();
        assert_eq!(world.database.check_schema().await.unwrap_err().kind(), ErrorKind::Schema);
    }
    let nodes = [world.node(), world.node(), world.node()];
    let all = futures_util::future::try_join_all(nodes.iter().map(|node| node.database.migrate()));
    all.await.unwrap();
    assert_eq!(world.number(SHAPE).await, whole.number(SHAPE).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn it_brings_back_the_procedures_that_a_restored_dump_lacks() {
    let world = World::new().await;
    world.publish(rounds(1, 1)).await;
    for name in ["lock", "check_transaction", "store", "new_id", "publish", "store_change"] {
        world.run(&format!("drop procedure @{name}")).await;
    }
    world.database.migrate().await.unwrap();
    world.publish(rounds(1, 1)).await;
    assert_eq!(world.rows("outbox").await, 2);
}
