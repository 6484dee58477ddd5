//! What an operator sees of sagas, and does to them.

use ferrybox::admin::SagaFilter;

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn instances_are_counted_listed_by_age_and_masked() {
    let rig = Rig::new().await;
    for id in ["a", "A", "b"] {
        rig.begin(id).await;
        rig.world.advance(MINUTE);
    }
    rig.world.publish([Begin(CARD.into())]).await;
    rig.until(CARD, |_| true).await;
    rig.tell("b", [Act::End]).await;
    rig.tell("a", [Act::Panic]).await;
    let error = rig.troubled(Where::Dead, "a").await.error.unwrap();
    assert!(error.contains("no good: ***"), "{error}");
    rig.until("b", |one| one.summary.state == "done").await;

    let admin = &rig.world.admin;
    let counts = admin.saga_counts().await.unwrap();
    assert_eq!(
        counts.iter().map(|one| (&*one.state, one.count)).collect::<Vec<_>>(),
        [("Open", 3), ("done", 1)]
    );
    let ids = async |filter: SagaFilter| {
        admin.sagas(&filter).await.unwrap().into_iter().map(|one| one.id).collect::<Vec<_>>()
    };
    let (all, first) = (SagaFilter::default, rig.detail("a").await.unwrap());
    assert_eq!(ids(all()).await, ["a", "A", "***"]);
    assert_eq!(ids(all().saga("trip").after(&first.summary).limit(1)).await, ["A"]);
    assert_eq!(ids(all().until(first.summary.since)).await, ["a"]);
    assert_eq!(ids(all().state("done")).await, ["b"]);
    assert!(
        first.data.contains(r#""card": "***""#) && first.timeline[0].outcome == "Open",
        "{first:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_abort_cancels_timers_and_sends_what_was_kept_to_after_end() {
    let (rig, id) = (Rig::new().await, SagaId::of("trip", None, "a"));
    assert!(!rig.world.admin.abort_saga(id).await.unwrap());
    rig.begin("a").await;
    rig.tell("a", [Act::Timer(5), Act::At(1)]).await;
    rig.until("a", |one| one.summary.early == 1 && one.summary.timers.len() == 1).await;
    assert!(rig.world.admin.abort_saga(id).await.unwrap());
    rig.sees("a", &[0, LATE]).await;
    assert_eq!((rig.world.rows("delayed").await, rig.world.rows("saga_messages").await), (0, 0));
    assert!(rig.world.admin.abort_saga(id).await.unwrap_err().reason().contains("aborted already"));
    assert!(rig.world.admin.actions(9).await.unwrap()[0].action.ends_with("which was Open"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_kept_message_that_fails_does_not_undo_the_start() {
    let rig = Rig::new().await;
    rig.tell("a", [Act::Panic, Act::Count]).await;
    rig.world.publish([Begin("a".into())]).await;
    rig.sees("a", &[0, 1]).await;
    assert_eq!(rig.troubled(Where::Dead, "a").await.attempts, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tombstone_goes_with_the_processed_ids_and_an_open_instance_stays() {
    let rig = Rig::new().await;
    rig.begin("open").await;
    rig.begin("ended").await;
    rig.tell("ended", [Act::End]).await;
    rig.until("ended", |one| one.summary.state == "done").await;
    let Rig { world, _service: service } = rig;
    service.shutdown().await.unwrap();
    world.advance(31 * 24 * 60 * MINUTE);
    let _service = start(world.service(InMemory::new()).saga(trip())).await;
    eventually("one is left", async || world.rows("sagas").await == 1).await;
    assert_eq!(world.admin.sagas(&SagaFilter::default()).await.unwrap()[0].id, "open");
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_overtakes_a_kept_message_that_is_retried() {
    let (rig, soon) = (Rig::new().await, ferrybox::jiff::Timestamp::now() + 9 * MINUTE);
    rig.tell("a", [Act::CountFrom(soon), Act::Count]).await;
    rig.world.publish([Begin("a".into())]).await;
    rig.troubled(Where::Waiting, "a").await;
    rig.tell("a", [Act::End]).await;
    rig.until("a", |one| one.summary.early == 2).await;
    rig.world.advance(11 * MINUTE);
    rig.sees("a", &[0, TAKEN, 2]).await;
    rig.until("a", |one| one.summary.state == "done").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_instance_does_not_get_the_reply_of_an_earlier_one_with_its_id() {
    let rig = Rig::new().await;
    rig.begin("a").await;
    rig.tell("a", [Act::Order(1, How::AfterAnHour)]).await;
    rig.troubled(Where::Waiting, "a").await;
    rig.world.run("delete from @sagas").await;
    rig.world.advance(MINUTE);
    rig.world.publish([Begin("a".into())]).await;
    rig.sees("a", &[0, 0]).await;
    rig.world.advance(11 * MINUTE);
    assert!(rig.world.the_dead().await.1.contains("it ended long ago"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_field_that_was_marked_later_is_masked_in_earlier_states() {
    let rig = Rig::new().await;
    rig.begin("a").await;
    rig.world.run("update @sagas set masked = null").await;
    assert!(rig.detail("a").await.unwrap().data.contains(r#""card": "***""#));
}
