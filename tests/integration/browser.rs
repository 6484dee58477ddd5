//! What a browser, or a tool on Node, makes of ferrybox.

use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use axum::extract::Path;
use axum::routing::post;
use diesel_async::AsyncConnection;
use ferrybox::admin::{Dashboard, State};
use ferrybox::{
    Envelope, Event, EventBus, HandlerError, Idempotent, InMemory, Message, RetryPolicy, Schedule,
    Service, Subscription,
};
use ferrybox_tests::eventually;
use ferrybox_tests::servers::{Process, shared};
use serde::{Deserialize, Serialize};

use crate::ms;
use crate::scripted::Scripted;
use crate::sqlite::store::{Conn, World, start};

const MARKUP: &str = "<img src=x onerror=alert(1)><b>";

async fn drive(script: &str, app: axum::Router) {
    let origin = format!("http://{}", crate::dashboard::serve(app).await);
    let mut browser = node_script(script);
    browser.args([&shared("BROWSER"), &origin, MARKUP]);
    let output = tokio::task::spawn_blocking(move || browser.output().unwrap()).await.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

fn node_script(script: &str) -> Command {
    let mut command = Command::new("node");
    command.arg(format!("browser/{script}")).env("NODE_PATH", shared("NODE_MODULES"));
    command
}

#[test]
fn the_official_parser_accepts_the_catalog() {
    let mut parser =
        Process::spawn(node_script("asyncapi.cjs").stdin(Stdio::piped()).stdout(Stdio::piped()));
    std::io::Write::write_all(
        &mut parser.0.stdin.take().unwrap(),
        crate::dashboard::catalog().as_bytes(),
    )
    .unwrap();
    assert_eq!(
        parser.line(),
        "valid, with 4 operations; shop.placed has the fields card,parent,price"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_browser_clicks_through_every_action() {
    let world = World::new().await;
    let is_fixed = Arc::new(AtomicBool::new(false));
    let fixed = is_fixed.clone();
    let picky = async move |message: Message| match message.event_type() {
        _ if fixed.load(SeqCst) => Ok(()),
        "shop.stuck" => Err("the bank is closed".into()),
        _ => Err(HandlerError::permanent(format!("{}{MARKUP}", message.event_type()))),
    };
    let hourly = RetryPolicy::linear(ms(3_600_000));
    let picky_one = Subscription::new("picky")
        .on(Idempotent::new(picky.clone()))
        .pattern("shop.*")
        .retry(hourly);
    start(
        world.service(InMemory::new()).subscribe("gone", async |_: Envelope<crate::Step>| Ok(())),
    )
    .await
    .shutdown()
    .await
    .unwrap();
    let yearly = Schedule::new("yearly", "0 0 1 1 *", Message::raw("shop.tick", "{}"));
    let _service =
        start(world.service(InMemory::new()).subscription(picky_one).schedule(yearly)).await;
    let payload =
        format!(r#"{{"big":18446744073709551615,"odd":9007199254740993,"text":"{MARKUP}"}}"#);
    let message = |event_type: &str, key: &str| {
        Message::raw(event_type, payload.clone())
            .with_key(key)
            .with_tenant("acme")
            .with_header("note", MARKUP)
    };
    let stuck = ["a", "a", "b", "c"].map(|key| message("shop.stuck", key));
    let dead = ["shop.one", "shop.two", "shop.two", "shop.three", "shop.<i", "other.unrouted"]
        .map(|event_type| message(event_type, MARKUP));
    world.publish(stuck.into_iter().chain(dead)).await;
    let delayed = ["x", "y"].map(|key| (ms(3_600_000), message("shop.later", key)));
    world
        .connect()
        .await
        .transaction(async |conn| world.outbox.publish_all_later(conn, delayed).await)
        .await
        .unwrap();
    world.retrying_reach(3).await;
    world.dead_reach(5).await;
    eventually("all have settled", async || {
        world.rows("outbox").await == 0 && world.list(State::Waiting).await.len() == 4
    })
    .await;

    let nats = ferrybox::transport_from_url(&crate::brokers::fresh_url("nats")).unwrap();
    let bare = start(
        Service::builder("bare", nats.clone())
            .subscription(Subscription::new("bare").on(picky).pattern("shop.*")),
    )
    .await;
    bare.bus().publish(message("shop.buried", "k")).await.unwrap();
    eventually("it is buried", async || nats.dead_letters("bare", 1).await.unwrap().len() == 1)
        .await;
    is_fixed.store(true, SeqCst);

    let dashboard = Dashboard::new(world.admin.clone().with_transport(nats)).token("secret");
    let app = axum::Router::new()
        .nest("/ops/ferrybox", dashboard.clone().router())
        .nest("/view", dashboard.read_only().router());
    drive("dashboard.cjs", app).await;
    assert_eq!(world.admin.actions(100).await.unwrap().len(), 21);
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "shop.placed")]
struct Placed {
    order: usize,
    #[event(sensitive)]
    card: String,
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "shop.ship")]
struct Ship {
    address: String,
    #[event(sensitive)]
    card: String,
}

const CARD: &str = "4111-secret";

fn placed(tenant: &str, order: usize) -> Envelope<Placed> {
    Envelope::new(Placed { order, card: CARD.to_owned() }).with_tenant(tenant)
}

async fn charge(
    event: Envelope<Placed>,
    world: ferrybox::State<World>,
    is_mended: ferrybox::State<Arc<AtomicBool>>,
    conn: &mut Conn,
) -> Result<(), HandlerError> {
    match event.tenant().unwrap().as_str() {
        "initech" => return Err("the bank is closed".into()),
        "hooli" => {
            world.outbox.publish(conn, Ship { address: String::new(), card: CARD.into() }).await?;
            world
                .outbox
                .publish_later(conn, ms(3_600_000), Message::raw("shop.review", "{}"))
                .await?;
        }
        _ if is_mended.load(SeqCst) => {}
        _ => return Err(HandlerError::permanent(format!("503 for order {}", event.order))),
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_night_call_is_played_in_the_browser() {
    let (world, is_mended) = (World::new().await, Arc::new(AtomicBool::new(false)));
    let audit = world
        .consumer(Scripted::reliable())
        .subscribe("audit", async |_: Envelope<crate::Step>| Ok(()));
    start(audit).await.shutdown().await.unwrap();
    let ship = async |event: Envelope<Ship>| match (&*event.address, &*event.card) {
        ("Ulm", CARD) => Ok(()),
        _ => Err(HandlerError::permanent("no address")),
    };
    let subscription =
        Subscription::new("charge").on(Idempotent::new(charge)).on(Idempotent::new(ship));
    let builder = world.service(InMemory::new()).state(is_mended.clone());
    let builder = builder.subscription(subscription.retry(RetryPolicy::linear(ms(3_600_000))));
    let weekly = Schedule::new("weekly", "0 0 9 ? * 2", Message::raw("shop.tick", "{}"));
    let _service = start(builder.schedule(weekly)).await;
    world
        .publish((0..13).map(|order| placed(if order < 2 { "globex" } else { "acme" }, order)))
        .await;
    world.publish([20, 21].map(|order| placed("initech", order).with_key("stuck\u{202e}"))).await;
    world.publish([placed("hooli", 30)]).await;
    world.dead_reach(14).await;

    // The work is done here, since its future is not `Send`.
    let (asked, mut requests) = tokio::sync::mpsc::unbounded_channel();
    let ask = async move |count: Path<usize>| {
        let (done, answered) = tokio::sync::oneshot::channel::<()>();
        asked.send((count, done)).unwrap();
        let _ = answered.await;
    };
    let app = axum::Router::new()
        .route("/fail/{count}", post(ask))
        .route("/mend", post(async move || is_mended.store(true, SeqCst)))
        .merge(Dashboard::new(world.admin.clone()).token("a+b").router());
    let serve_requests = async {
        while let Some((Path(count), _done)) = requests.recv().await {
            let before = world.rows("dead").await as usize;
            world.publish((0..count).map(|order| placed("globex", order))).await;
            world.dead_reach(before + count).await;
        }
    };
    tokio::select! {
        () = drive("night-call.cjs", app) => {}
        () = serve_requests => {}
    }
    assert_eq!(world.rows("dead").await, 11 + 14);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_browser_finds_a_saga_and_aborts_it() {
    use ferrybox_tests::booking;
    let world = World::new().await;
    let _service = start(world.service(InMemory::new()).saga(booking::saga())).await;
    world.publish([booking::asked(MARKUP), booking::asked("8")]).await;
    world.publish([booking::confirmed(MARKUP)]).await;
    world.drained().await;
    drive("sagas.cjs", Dashboard::new(world.admin.clone()).open_to_everyone().router()).await;
    assert_eq!(world.number("select count(*) from @sagas where status = 'aborted'").await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_browser_pauses_and_resumes_tenants() {
    let (world, hour) = (World::new().await, std::time::Duration::from_secs(3600));
    let later = async move |_: ferrybox::Envelope<crate::Step>| {
        Err::<(), _>(ferrybox::HandlerError::retry_after(hour, "later"))
    };
    let _service = start(world.service(InMemory::new()).subscribe("x", later)).await;
    world.publish([ferrybox::Envelope::new(crate::step(1, 0)).with_tenant(MARKUP)]).await;
    world.the_stuck().await;
    drive("tenants.cjs", Dashboard::new(world.admin.clone()).open_to_everyone().router()).await;
    let pauses = world.admin.tenants(0).await.unwrap().pauses;
    assert_eq!(Vec::from_iter(pauses.iter().map(|pause| pause.tenant.as_str())), ["a/b c"]);
}
