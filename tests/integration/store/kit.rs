//! The test kit on tables that have been used before.

use ferrybox::testing::TestKit;
use ferrybox::{InMemory, Message};

use super::*;
use crate::step;

async fn leave_work_behind(database: &Database) {
    let mut kit = TestKit::on(database).await;
    kit.start(|service| {
        service.subscribe("x", async |_: Envelope<Step>| Err::<(), _>("no".into()))
    })
    .await;
    kit.publish(step("k", 0)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_kit_starts_fresh_on_the_tables_of_an_earlier_run() {
    let world = World::unmigrated();
    leave_work_behind(&world.database).await;
    assert_eq!(world.rows("waiting").await, 1);
    world.run("update @flags set name = 'test-kit earlier' where name like 'test-kit%'").await;

    let mut kit = TestKit::on(&world.database).await;
    assert_eq!((world.rows("waiting").await, world.rows("subscriptions").await), (0, 0));
    kit.start(|service| service.subscribe("x", async |_: Envelope<Step>| Ok(()))).await;
    kit.publish(step("k", 1)).await;
    kit.assert_consumed::<Step>("x", |_| true);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_kit_never_empties_tables_that_a_service_has_used() {
    let world = World::new().await;
    world.publish([Message::raw("test.unheard", "1")]).await;
    let service =
        start(world.service(InMemory::new()).subscribe("x", ferrybox::Idempotent::new(note))).await;
    world.drained().await;
    service.shutdown().await.unwrap();
    for _ in 0..2 {
        drop(TestKit::on(&world.database).await);
        world.run("update @flags set name = 'test-kit earlier' where name like 'test-kit%'").await;
    }
    assert_eq!(world.rows("unrouted").await, 1);
}
