//! Mistakes in a saga's wiring.

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn each_mistake_is_named() {
    let world = World::new().await;
    let bare = || Saga::<Trip>::new("bare");
    let begun = || bare().starts(|_| 1, |_: Envelope<Begin>, _| Ok(Next::To(open(0))));
    let nightly = ferrybox::Schedule::new("nightly", "@daily", Bell(0));
    let mistakes = [
        (begun().with(|own| own.schedule(nightly)), "no step takes test.bell"),
        (bare().on(|_| 1, told), "nothing starts it"),
        (begun().on(|_| 1, told).on(|_| 2, told), "the same step twice for test.tell"),
        (
            begun().on_reply::<Work>(|_, _, _| Ok(Next::Stay)),
            "the reply to test.work, and would never learn of its failure",
        ),
        (begun().after_end(|_: Envelope<Tell>, _| Ok(())), "`.after_end` takes test.tell"),
        (begun().on(|_| 1, |_, _: Envelope<Undo>, _| Ok(Next::Stay)), "test.undo is a command"),
    ];
    for (saga, named) in mistakes {
        let error = world.service(InMemory::new()).saga(saga).start().unwrap_err().to_string();
        assert!(error.contains("the saga \"bare\"") && error.contains(named), "{error}");
    }
    let error = world.consumer(InMemory::new()).saga(begun()).start().unwrap_err();
    assert!(error.reason().contains("`.outbox(..)`"), "{error}");

    // What a function does is known only once it runs.
    let _service = start(world.service(InMemory::new()).saga(begun().on(|_| 1, told))).await;
    world.publish([Begin("1".into())]).await;
    world.publish([tell("1", Act::Timer(1))]).await;
    assert!(world.the_dead().await.1.contains("test.bell, but the saga has no `.on_timer`"));
}
