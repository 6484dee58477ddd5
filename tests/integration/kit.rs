//! The test kit and marked handlers, as a user's tests would use them: on one thread.

use std::time::Duration;

use diesel_async::SimpleAsyncConnection;
use ferrybox::admin::{Action, Admin, Filter, State as Where};
use ferrybox::testing::TestKit;
use ferrybox::{
    AsyncSqliteConnection, Envelope, Event, HandlerError, Idempotent, Message, Outbox, State,
};
use ferrybox_tests::marked::Hourly;
use serde::{Deserialize, Serialize};

use crate::{Step, step};

const HOUR: Duration = Duration::from_secs(3600);

#[derive(Debug, Serialize, Deserialize, Event)]
#[event(name = "test.reminder")]
struct Reminder(i64);

#[ferrybox::handler(name = "remind", idempotent, with = one_at_a_time)]
async fn remind(
    event: Envelope<Step>,
    outbox: State<Outbox>,
    conn: &mut AsyncSqliteConnection,
) -> Result<(), HandlerError> {
    if event.number < 0 {
        return Err(HandlerError::permanent("negative"));
    }
    conn.batch_execute(&format!("insert into seen values ({})", event.number)).await?;
    outbox.publish_later(conn, 24 * HOUR, Reminder(event.number)).await?;
    Ok(())
}

fn one_at_a_time(subscription: ferrybox::Subscription) -> ferrybox::Subscription {
    subscription.concurrency(1)
}

async fn kit() -> TestKit {
    let mut kit = TestKit::new().await;
    kit.connection()
        .await
        .batch_execute("create table seen (number integer primary key)")
        .await
        .unwrap();
    kit.start(|service| service.subscribe_marked()).await;
    kit
}

#[tokio::test]
async fn the_clock_moves_through_retries_delays_and_cron() {
    let kit = kit().await;
    kit.fail_next("remind", 2);
    let id = kit.publish(step("k", 1)).await;
    assert!(kit.consumed::<Step>("remind").is_empty());
    kit.advance(Duration::from_secs(60)).await;
    kit.redeliver(id).await;
    kit.assert_consumed::<Step>("remind", |event| event.id() == id);
    kit.advance(23 * HOUR).await;
    kit.assert_not_published::<Reminder>();
    kit.advance(HOUR).await;
    kit.assert_published::<Reminder>(|reminder| reminder.0 == 1);
    assert!((24..=25).contains(&kit.consumed::<Hourly>("hourly").len()));
}

#[tokio::test]
async fn one_handler_runs_once() {
    let kit = kit().await;
    kit.handle_once(Idempotent::new(remind), step("k", 1)).await.unwrap();
    let violation = kit.handle_once(Idempotent::new(remind), step("k", 1)).await.unwrap_err();
    assert!(!violation.is_permanent() && violation.to_string().contains("UNIQUE"), "{violation}");
    assert!(
        kit.handle_once(Idempotent::new(remind), step("k", -1)).await.unwrap_err().is_permanent()
    );
    kit.advance(25 * HOUR).await;
    kit.assert_published::<Reminder>(|_| true);
    assert!(kit.consumed::<Step>("remind").is_empty());
}

#[tokio::test]
#[should_panic = "expected one matching test.step to be consumed by remind, and found 0\nWhat happened:\n  \
    test.step {\"key\":\"k\",\"number\":-1} was published\n  \
    test.step {\"key\":\"k\",\"number\":-1} failed in remind, attempt 1: negative"]
async fn a_failed_assertion_prints_what_did_happen() {
    let mut kit = TestKit::new().await;
    kit.start(|service| service.subscribe("remind", Idempotent::new(remind))).await;
    kit.publish(step("k", -1)).await;
    kit.assert_dead::<Step>("remind");
    kit.assert_consumed::<Step>("remind", |_| true);
}

#[tokio::test]
async fn what_could_not_be_converted_replays_after_the_fix() {
    #[derive(Serialize, Deserialize, Event)]
    #[event(name = "test.reminder", version = 2)]
    struct Broken(String);
    #[derive(Serialize, Deserialize, Event)]
    #[event(name = "test.reminder", version = 2, upgrade = upgrade)]
    struct Fixed(String);
    fn upgrade(old: &Message) -> Result<Fixed, ferrybox::BoxError> {
        Ok(Fixed(old.decode::<Reminder>()?.0.to_string()))
    }
    let mut kit = TestKit::new().await;
    kit.start(|service| service.subscribe("x", async |_: Envelope<Broken>| Ok(()))).await;
    kit.publish(Reminder(7)).await;
    assert!(
        kit.assert_dead::<Reminder>("x")
            .reason()
            .ends_with("there is no upgrade from version 1 to version 2")
    );
    kit.start(|service| service.subscribe("x", async |_: Envelope<Fixed>| Ok(()))).await;
    Admin::new(kit.database()).apply(Action::Replay, &Filter::new(Where::Dead)).await.unwrap();
    kit.run_until_idle().await;
    kit.assert_consumed::<Fixed>("x", |event| event.0 == "7");
}
