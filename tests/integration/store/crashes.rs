use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use ferrybox::{EventBus, Idempotent, InMemory};
use ferrybox_tests::servers::Process;

use super::*;
use crate::step;

#[tokio::test(flavor = "multi_thread")]
async fn a_claim_outlives_its_claimant_after_the_copy_was_settled() {
    let (world, entered) = (World::new().await, Arc::new(AtomicUsize::new(0)));
    let node = |hangs: bool| {
        let entered = entered.clone();
        let mail = async move |_: Envelope<Step>| {
            entered.fetch_add(1, SeqCst);
            if hangs { std::future::pending().await } else { Ok(()) }
        };
        start(world.node().consumer(InMemory::new()).subscribe("mail", Idempotent::new(mail)))
    };
    let (doomed, survivor, event) =
        (node(true).await, node(false).await, Envelope::new(step("k", 0)));
    doomed.bus().publish(event.clone()).await.unwrap();
    eventually("the claimant runs it", async || entered.load(SeqCst) == 1).await;
    survivor.bus().publish_all([event, Envelope::new(step("k", 1))]).await;
    assert_eq!((entered.load(SeqCst), world.rows("processed").await), (1, 0));
    drop(doomed);
    world.drained().await;
    assert_eq!((entered.load(SeqCst), world.rows("processed").await), (3, 2));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_message_that_kills_the_process_ends_dead_and_the_others_are_handled() {
    let world = World::new().await;
    world
        .publish(
            rounds(6, 3).chain([step("poison", 0), step("poison", 1)]).chain(rounds(6, 6).skip(18)),
        )
        .await;
    let mut command = Command::new(std::env::current_exe().unwrap());
    let victim = concat!(module_path!(), "::victim").split_once("::").unwrap().1;
    command.args(["--exact", victim]).stdout(Stdio::null());
    command.env("VICTIM_OF", format!("{} {}", world.database.namespace(), world.url));
    let (mut process, mut deaths) = (Process::spawn(&mut command), 0);
    let done = async || {
        if process.has_ended() {
            (process, deaths) = (Process::spawn(&mut command), deaths + 1);
        }
        world.rows("effects").await == 37
    };
    eventually("all others are handled", done).await;
    let (dead, mut expected) = (world.dead_reach(1).await, in_order(6, 6));
    expected.insert("poison".to_owned(), vec![1]);
    assert_eq!(world.effects("x").await, expected);
    assert_eq!(
        (dead.len(), dead[0].error.as_deref()),
        (1, Some("its process died 3 times while it ran alone"))
    );
    assert!(deaths >= 4, "{deaths}");
}

/// The process of the test above. Run by itself, it shows that a harmless message is handled.
#[tokio::test(flavor = "multi_thread")]
async fn victim() {
    async fn deadly(
        event: Envelope<Step>,
        world: ferrybox::State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        if *event == step("poison", 0) {
            std::process::exit(9);
        }
        world.note(conn, "x", &event).await
    }
    let run = |world: &World| {
        let short_lease = |settings: &mut Settings| settings.lease = ms(1000);
        start(
            world
                .service(InMemory::new())
                .subscribe("x", Idempotent::new(deadly))
                .configure(short_lease),
        )
    };
    if let Some((namespace, url)) = std::env::var("VICTIM_OF").unwrap_or_default().split_once(' ') {
        let _service = run(&World::unmigrated().on(client::open(namespace, url))).await;
        std::future::pending::<()>().await;
    }
    let world = World::new().await;
    let _service = run(&world).await;
    world.publish([step("harmless", 0)]).await;
    world.effects_reach(1).await;
}
