//! The rules of `docs/sagas.md`. Each has instances of its own, so a broker's suite runs them on one rig.

use ferrybox::admin::Action;

use super::*;

async fn state_messages_and_timers_commit_together(rig: &Rig) {
    rig.begin("one").await;
    rig.world.publish([tell("one", Act::Everything).with_header("spoil", "for good")]).await;
    rig.troubled(Where::Dead, "one").await;
    assert_eq!(
        (rig.detail("one").await.unwrap().summary.timers.len(), rig.world.rows("delayed").await),
        (0, 0)
    );
    rig.tell("one", [Act::Count]).await;
    rig.sees("one", &[0, 1]).await;
}

async fn simultaneous_starts_make_one_instance_for_each_tenant(rig: &Rig) {
    let starts =
        (0..8).map(|key| Envelope::new(Begin("two".into())).with_key(format!("start {key}")));
    rig.world.publish(starts).await;
    rig.world
        .publish((0..16).map(|key| tell("two", Act::Count).with_key(format!("count {key}"))))
        .await;
    rig.sees("two", &(0..=16).collect::<Vec<_>>()).await;
    rig.world.publish([Envelope::new(Begin("two".into())).with_tenant("acme")]).await;
    rig.sees("two", &(0..=16).chain([0]).collect::<Vec<_>>()).await;
}

async fn an_early_message_is_kept_apart_and_offered_again_until_it_is_dead(rig: &Rig) {
    rig.tell("three", [Act::At(2), Act::At(1), Act::Count, Act::At(7)]).await;
    rig.world.publish([Begin("three".into())]).await;
    rig.sees("three", &[0, 1, TAKEN + 1, TAKEN + 2]).await;
    assert_eq!(rig.detail("three").await.unwrap().early_messages.len(), 1);

    rig.tell("never", [Act::Count]).await;
    rig.until("never", |one| one.summary.state == "unstarted").await;
    rig.world.advance(31 * MINUTE);
    assert!(rig.troubled(Where::Dead, "three").await.error.unwrap().contains("it came early"));
    let dead = rig.troubled(Where::Dead, "never").await;
    assert!(rig.detail("never").await.is_none());
    rig.begin("never").await;
    rig.world.admin.apply(Action::Replay, &Filter::new(Where::Dead).id(dead.id)).await.unwrap();
    rig.sees("never", &[0, 1]).await;
}

async fn an_ended_instance_never_starts_again_and_late_messages_go_to_after_end(rig: &Rig) {
    rig.begin("four").await;
    rig.tell("four", [Act::Timer(5), Act::At(3), Act::End]).await;
    rig.world.publish([Begin("four".into())]).await;
    rig.tell("four", [Act::Count]).await;
    rig.sees("four", &[0, LATE, LATE]).await;
    let ended = rig.detail("four").await.unwrap().summary;
    assert_eq!(
        (&*ended.state, ended.late, ended.early, rig.world.rows("delayed").await),
        ("done", 3, 0, 0)
    );
}

async fn a_timer_that_was_replaced_too_late_does_not_fire(rig: &Rig) {
    rig.begin("five").await;
    rig.tell("five", [Act::Timer(1), Act::Cancel, Act::Timer(2), Act::Timer(10)]).await;
    rig.world.publish([tell("five", Act::Count).with_header("spoil", "for an hour")]).await;
    rig.troubled(Where::Waiting, "five").await;
    rig.world.advance(11 * MINUTE);
    eventually("the timer waits behind it", async || rig.world.rows("waiting").await == 2).await;
    rig.world.publish([tell("five", Act::Timer(90)).with_key("another")]).await;
    eventually("it is replaced", async || rig.world.rows("delayed").await == 1).await;
    rig.world.advance(60 * MINUTE);
    rig.sees("five", &[0, 1]).await;
    rig.world.advance(31 * MINUTE);
    rig.sees("five", &[0, 1, RANG + 90]).await;
    assert_eq!(rig.world.number("select count(*) from @sent where type = 'test.bell'").await, 0);
}

async fn an_answer_comes_back_to_the_instance_that_asked_and_to_no_other(rig: &Rig) {
    rig.begin("six").await;
    rig.begin("other").await;
    rig.world
        .publish(
            [Work(8, How::Well), Work(9, How::Refusing)]
                .map(|one| Envelope::new(one).with_key("six")),
        )
        .await;
    rig.tell("other", [Act::Order(4, How::Well)]).await;
    rig.sees("other", &[0, REPLIED + 4]).await;
    let mut expected = vec![0];
    for (number, how, heard) in
        [(1, How::Well, REPLIED), (2, How::Refusing, REFUSED), (3, How::Dying, DIED)]
    {
        rig.tell("six", [Act::Order(number, how)]).await;
        expected.push(heard + number);
        rig.sees("six", &expected).await;
    }
    assert_eq!(rig.world.effects("desk").await["six"], [8, 1]);
    let mut of_desk = Filter::new(Where::Dead);
    of_desk.subscription = Some("desk".into());
    assert_eq!(rig.world.admin.left_out_of_replay(&of_desk).await.unwrap(), 1);
    assert_eq!(rig.world.admin.apply(Action::Replay, &of_desk).await.unwrap(), 0);
}

async fn a_command_is_not_started_after_its_expiry(rig: &Rig) {
    rig.begin("seven").await;
    rig.tell("seven", [Act::Order(1, How::AfterAnHour)]).await;
    let id = rig.troubled(Where::Waiting, "seven").await.id;
    rig.world.advance(11 * MINUTE);
    rig.sees("seven", &[0, EXPIRED + 1]).await;
    assert!(!rig.world.effects("desk").await.contains_key("seven"));
    let states = rig.world.admin.show(id).await.unwrap().unwrap().states;
    assert!(
        states
            .iter()
            .any(|entry| entry.error.as_ref().is_some_and(|note| note.starts_with("expired: "))),
        "{states:?}"
    );
}

async fn a_compensation_does_not_overtake_what_it_undoes(rig: &Rig) {
    rig.begin("eight").await;
    rig.tell("eight", [Act::OrderAndUndo(1), Act::OrderAndUndo(2)]).await;
    let done = async || rig.world.effects("desk").await.remove("eight").unwrap_or_default();
    eventually("all are done", async || done().await.len() == 4).await;
    assert_eq!(done().await, [1, -1, 2, -2]);
}

async fn a_state_is_upgraded_or_waited_with_and_never_reset(rig: &Rig) {
    let store = async |version: u32, json: &str| {
        rig.world
            .run(&format!(
                "update @sagas set state_version = {version}, state = '{json}' where id = 'nine'"
            ))
            .await;
        rig.tell("nine", [Act::Count]).await;
    };
    rig.begin("nine").await;
    store(1, "40").await;
    rig.sees("nine", &[0, 41]).await;

    store(3, "50").await;
    let waiting = rig.troubled(Where::Waiting, "nine").await;
    assert!(waiting.error.unwrap().contains("waits for a newer node"));
    let failures = async || rig.world.admin.show(waiting.id).await.unwrap().unwrap().failures.len();
    eventually("it has failed more often than its policy allows", async || failures().await > 2)
        .await;
    assert_eq!(rig.troubled(Where::Waiting, "nine").await.attempts, 0);
    rig.world.run("update @sagas set state_version = 1 where id = 'nine'").await;
    rig.sees("nine", &[0, 41, 51]).await;

    store(2, "[]").await;
    rig.world.publish([Begin("nine".into())]).await;
    assert!(rig.troubled(Where::Dead, "nine").await.error.unwrap().contains("cannot be read"));
    rig.until("nine", |one| one.timeline.len() == 4).await;
    assert_eq!(rig.detail("nine").await.unwrap().data, "[]");
}

macro_rules! rules {
    ($($rule:ident)*) => {
        #[allow(dead_code, reason = "only PostgreSQL's runs on the brokers")]
        pub(crate) async fn all_hold(rig: &Rig) {
            $(Box::pin($rule(rig)).await;)*
        }

        mod in_memory {$(
            #[tokio::test(flavor = "multi_thread")]
            async fn $rule() {
                super::$rule(&super::Rig::new().await).await;
            }
        )*}
    };
}

rules! {
    state_messages_and_timers_commit_together
    simultaneous_starts_make_one_instance_for_each_tenant
    an_early_message_is_kept_apart_and_offered_again_until_it_is_dead
    an_ended_instance_never_starts_again_and_late_messages_go_to_after_end
    a_timer_that_was_replaced_too_late_does_not_fire
    an_answer_comes_back_to_the_instance_that_asked_and_to_no_other
    a_command_is_not_started_after_its_expiry
    a_compensation_does_not_overtake_what_it_undoes
    a_state_is_upgraded_or_waited_with_and_never_reset
}
