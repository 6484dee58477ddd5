//! The test kit and marked handlers, as a user's tests would use them: on one thread.

use std::sync::Arc;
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
    let counter = Arc::new(Counter(Default::default()));
    kit.start(|service| service.state(counter).subscribe_marked()).await;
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
#[should_panic(expected = "to be scheduled, at tests/integration/kit.rs:")]
async fn a_failed_assertion_that_is_awaited_names_the_tests_line() {
    let mut kit = TestKit::new().await;
    kit.start(|service| service).await;
    kit.assert_scheduled::<Reminder>(|_| true).await;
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

#[tokio::test]
async fn a_saga_runs_through_its_time_outs_on_the_kits_clock() {
    use ferrybox_tests::booking::{self, Booking, Remind};
    let mut kit = TestKit::new().await;
    let remind = async |_: Envelope<Remind>| Ok(());
    kit.start(|service| service.saga(booking::saga()).subscribe("remind", remind)).await;
    kit.publish(booking::asked("7")).await;
    kit.assert_saga("booking", 7, "Holding").await;
    kit.advance(HOUR + HOUR / 2).await;
    assert_eq!(kit.saga_state("booking", 7).await, Some(Booking::Reminded));
    kit.assert_consumed::<Remind>("remind", |command| command.key() == Some("7"));
    kit.advance(HOUR).await;
    kit.assert_saga("booking", 7, "done").await;
}

#[test]
fn a_step_is_a_plain_function_and_the_catalog_lists_what_its_saga_takes() {
    use ferrybox_tests::booking::{self, Booking, Remind, Waited};
    let (mut step, holding) =
        (ferrybox::saga::Step::new(7), Booking::Holding { card: String::new() });
    let next = booking::waited(holding, Envelope::new(Waited), &mut step).unwrap();
    assert_eq!(next, ferrybox::saga::Next::To(Booking::Reminded));
    assert_eq!((step.published::<Remind>().len(), step.timer::<Waited>()), (1, Some(HOUR.into())));

    let catalog = ferrybox::admin::Catalog::new("a", "1").subscribes([&booking::saga().into()]);
    let document: serde_json::Value = serde_json::from_str(&catalog.to_asyncapi()).unwrap();
    let taken: Vec<_> = document["operations"].as_object().unwrap().keys().collect();
    assert_eq!(
        taken,
        ["booking.booking.asked", "booking.booking.confirmed", "booking.booking.waited"]
    );
}

#[tokio::test]
async fn a_schedule_starts_an_instance_for_each_occurrence_and_its_preview_has_its_calendar() {
    use ferrybox::saga::{Next, Saga};
    use ferrybox_tests::booking::{Booking, Waited};
    let start = ferrybox::jiff::Timestamp::now() + 100 * 24 * HOUR;
    let calendar = ferrybox::Calendar::new().starting(start).ending(start + 3 * HOUR);
    let hourly = ferrybox::Schedule::new("hourly", "0 * * * *", Waited).calendar(calendar);
    let saga = Saga::new("run")
        .starts(|tick: &Envelope<Waited>| tick.time(), |_, _| Ok(Next::To(Booking::Reminded)))
        .with(|own| own.schedule(hourly));
    let mut kit = TestKit::new().await;
    kit.start(|service| service.saga(saga)).await;
    let admin = Admin::new(kit.database());

    let dashboard = ferrybox::admin::Dashboard::new(admin.clone()).open_to_everyone();
    let address = crate::dashboard::serve(dashboard.router()).await;
    let request = "GET /api/cron?expression=@hourly&schedule=hourly";
    let answer = ferrybox_tests::http(&address, request, &[], "").await.unwrap();
    let (_, body) = answer.split_once("\r\n\r\n").unwrap();
    let previewed: Vec<ferrybox::jiff::Timestamp> = serde_json::from_str(body).unwrap();
    assert!(previewed.len() == 3 && previewed[0] >= start, "{previewed:?}");

    kit.advance(101 * 24 * HOUR).await;
    let started = admin.sagas(&Default::default()).await.unwrap();
    let ids: Vec<_> = started.into_iter().map(|one| one.id).collect();
    assert_eq!(ids, previewed.iter().map(ToString::to_string).collect::<Vec<_>>());
}

#[tokio::test]
async fn an_abort_that_asks_for_a_dry_run_is_refused() {
    use ferrybox_tests::booking;
    let mut kit = TestKit::new().await;
    kit.start(|service| service.saga(booking::saga())).await;
    kit.publish(booking::asked("7")).await;
    let dashboard = ferrybox::admin::Dashboard::new(Admin::new(kit.database())).open_to_everyone();
    let address = crate::dashboard::serve(dashboard.router()).await;
    let request = format!("POST /api/sagas/{}", ferrybox::saga::SagaId::of("booking", None, 7));
    let (json, body) = ("content-type: application/json", r#"{"action":"abort","dry_run":true}"#);
    let answer = ferrybox_tests::http(&address, &request, &[json], body).await.unwrap();
    assert!(answer.contains("unknown field `dry_run`"), "{answer}");
    kit.assert_saga("booking", 7, "Holding").await;
}

#[tokio::test]
async fn it_asserts_what_is_scheduled_cancelled_and_replied() {
    use ferrybox::EventBus;

    use crate::Ask;
    let mut kit = TestKit::new().await;
    let answer = async |ask: Envelope<Ask>| Ok(step("answer", ask.0));
    kit.start(|service| service.subscribe("answer", answer)).await;
    let mut ids = Vec::new();
    for number in 1..=3 {
        ids.push(
            kit.outbox().bus().publish_later(number * HOUR, Reminder(number.into())).await.unwrap(),
        );
    }
    let due_at = kit.assert_scheduled::<Reminder>(|reminder| reminder.0 == 2).await;
    assert!((119..=120).contains(&kit.now().await.duration_until(due_at).as_mins()));
    let cancelled = kit.outbox().cancel(&mut kit.connection().await, ids[1]).await;
    assert_eq!(cancelled.unwrap(), ferrybox::Amendment::InTime);
    kit.advance(2 * HOUR).await;
    assert_eq!(kit.assert_cancelled::<Reminder>(|_| true).await.0, 2);
    assert_eq!(kit.scheduled::<Reminder>().await[0].1.0, 3);

    let (published, requested) = (kit.publish(Ask(1)).await, Envelope::new(Ask(2)));
    kit.bus().request_with(requested.clone()).await.unwrap();
    let replies = [published, requested.id()].map(|id| kit.assert_replied::<Ask>(id).number);
    assert_eq!(replies, [1, 2]);
}

struct Counter(parking_lot::Mutex<Vec<i64>>);

#[derive(Serialize, Deserialize, Event)]
#[event(name = "test.counted")]
struct Counted(i64);

#[derive(Serialize, Deserialize, Event)]
#[event(name = "test.uncounted")]
struct Uncounted(i64);

#[derive(Serialize, Deserialize, Event)]
#[event(name = "test.cleared")]
struct Cleared;

#[ferrybox::handler(name = "count", idempotent)]
impl Counter {
    async fn add(
        &self,
        event: Envelope<Counted>,
        _: &mut AsyncSqliteConnection,
    ) -> Result<(), HandlerError> {
        self.0.lock().push(event.0);
        Ok(())
    }

    async fn subtract(&self, event: Envelope<Uncounted>) -> std::io::Result<()> {
        self.0.lock().push(-event.0);
        Ok(())
    }
}

#[ferrybox::handler(name = "count")]
async fn clear(_: Envelope<Cleared>, counter: State<Arc<Counter>>) -> std::io::Result<()> {
    counter.0.0.lock().push(0);
    Ok(())
}

#[tokio::test]
async fn a_marked_struct_and_a_function_of_one_name_make_one_subscription() {
    let (mut kit, counter) = (TestKit::new().await, Arc::new(Counter(Default::default())));
    kit.start(|service| service.state(counter.clone()).subscribe_marked()).await;
    kit.publish(Counted(5)).await;
    kit.publish(Uncounted(2)).await;
    kit.publish(Cleared).await;
    assert_eq!(*counter.0.lock(), [5, -2, 0]);
    kit.assert_consumed::<Cleared>("count", |_| true);
}

pub(crate) async fn a_chain_is_done_when_the_kit_is_idle(mut kit: TestKit) {
    async fn next(
        event: Envelope<Step>,
        outbox: State<Outbox>,
        conn: &mut AsyncSqliteConnection,
    ) -> Result<(), HandlerError> {
        if event.number < 3 {
            outbox.publish(conn, step("k", event.number + 1)).await?;
        }
        Ok(())
    }
    kit.start(|service| service.subscribe("next", Idempotent::new(next))).await;
    let id = kit.publish(step("k", 0)).await;
    assert_eq!(kit.consumed::<Step>("next").len(), 4);
    kit.redeliver(id).await;
    assert_eq!(kit.consumed::<Step>("next").len(), 4);
    kit.shutdown().await;
}

#[tokio::test]
async fn a_chain_is_done_when_the_kit_is_idle_in_memory() {
    a_chain_is_done_when_the_kit_is_idle(TestKit::new().await).await;
}
