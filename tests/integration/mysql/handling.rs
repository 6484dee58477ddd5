//! Errors after which the server goes on, with or without the transaction.

use std::sync::Arc;

use diesel_async::SimpleAsyncConnection;
use ferrybox::testing::TestKit;
use ferrybox::{Context, Envelope, HandlerError, Idempotent, InMemory, State};
use tokio::sync::Notify;

use super::is_running;
use crate::mysql::store::*;
use crate::{Step, ms, step};

/// The first time, it loses a deadlock, takes no notice, and writes on.
async fn loses_a_deadlock(
    event: Envelope<Step>,
    world: State<World>,
    lost: State<Arc<Notify>>,
    conn: &mut Conn,
) -> Result<(), HandlerError> {
    conn.batch_execute(&world.sql("update @locks set n = n where id = 1")).await?;
    if conn.batch_execute(&world.sql("update @locks set n = n + 1 where id = 2")).await.is_err() {
        lost.notify_one();
    }
    world.note(conn, "x", &event).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_swallowed_deadlock_leaves_no_write_without_its_inbox_row() {
    for shares_commits in [false, true] {
        let (world, lost) = (World::new().await, Arc::new(Notify::new()));
        let fill = format!("insert into @locks select n, 0 from {}", world.series(500));
        world.run(&format!("create table @locks (id bigint primary key, n bigint); {fill}")).await;
        // The server rolls back whichever has written less.
        let mut rival = world.connect().await;
        let heavy = "set transaction isolation level read committed; begin; update @locks set n = 1 where id >= 2";
        rival.batch_execute(&world.sql(heavy)).await.unwrap();
        world.publish(rounds(1, 3)).await;
        let handler = Idempotent::new(loses_a_deadlock);
        let handler = if shares_commits { handler.share_commits() } else { handler };
        let _service =
            start(world.service(InMemory::new()).state(lost.clone()).subscribe("x", handler)).await;
        is_running(&world, "where id = 2").await;
        rival
            .batch_execute(&world.sql("update @locks set n = 1 where id = 1; rollback"))
            .await
            .unwrap();
        lost.notified().await;
        world.effects_reach(3).await;
        world.drained().await;
        assert_eq!((world.effects("x").await, world.rows("processed").await), (in_order(1, 3), 3));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_before_a_swallowed_duplicate_is_not_committed() {
    let world = World::new().await;
    let handler = async |event: Envelope<Step>, world: State<World>, conn: &mut Conn| {
        world.note(conn, "x", &event).await?;
        let _ = conn.batch_execute(&world.sql("insert into @lanes (lane) values (0)")).await;
        Ok::<_, HandlerError>(())
    };
    let _service =
        start(world.service(InMemory::new()).subscription(twice().on(Idempotent::new(handler))))
            .await;
    world.publish([step("k", 0)]).await;
    assert!(world.the_dead().await.1.contains("Duplicate entry"));
    assert_eq!(world.rows("effects").await, 0);
}

#[tokio::test]
async fn the_test_kit_runs_on_it() {
    let world = World::new().await;
    let mut kit = TestKit::on(&world.database).await;
    let plan =
        async |event: Envelope<Step>, context: Context, world: State<World>, conn: &mut Conn| {
            world.note(conn, context.subscription(), &event).await?;
            if event.number == 0 {
                world.outbox.publish_later(conn, ms(86_400_000), step("0", 1)).await?;
            }
            Ok::<_, HandlerError>(())
        };
    kit.start(|service| service.state(world.clone()).subscribe("x", Idempotent::new(plan))).await;
    kit.fail_next("x", 1);
    let id = kit.publish(step("0", 0)).await;
    kit.redeliver(id).await;
    kit.advance(ms(2 * 86_400_000)).await;
    assert_eq!(world.effects("x").await, in_order(1, 2));
}
