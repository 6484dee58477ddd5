//! The service with no database: wiring, hooks, shutdown, filters, layers and versions.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use ferrybox::{
    BoxError, Codec, Context, Database, Envelope, ErrorKind, Event, EventBus, Handler,
    HandlerError, HandlerService, Idempotent, InMemory, Inbox, IntoMessage, Invocation, Message,
    Origin, RetryPolicy, Schedule, Service, ServiceBuilder, State, Subscription,
};
use ferrybox_tests::eventually;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tower::ServiceExt;

use crate::{Step, ms, step};

type Log = Arc<Mutex<Vec<String>>>;

fn builder() -> (ServiceBuilder, Log) {
    let log = Log::default();
    let once = |settings: &mut ferrybox::Settings| settings.handlers.retry = RetryPolicy::none();
    (Service::builder("test", InMemory::new()).state(log.clone()).configure(once), log)
}

async fn start(builder: ServiceBuilder) -> Service {
    let service = builder.start().unwrap();
    service.ready().await.unwrap();
    service
}

async fn ignore(_: Envelope<Step>) -> Result<(), HandlerError> {
    Ok(())
}

async fn audit(message: Message, context: Context, log: State<Log>) -> Result<(), HandlerError> {
    log.lock().push(format!(
        "{} {}",
        context.subscription(),
        String::from_utf8_lossy(message.payload())
    ));
    Ok(())
}

#[tokio::test]
async fn wiring_mistakes_fail_at_start_up_by_name() {
    async fn on_sqlite(
        _: Envelope<Step>,
        _: &mut ferrybox::AsyncSqliteConnection,
    ) -> Result<(), HandlerError> {
        Ok(())
    }
    async fn on_postgres(
        _: Envelope<Step>,
        _: &mut diesel_async::AsyncPgConnection,
    ) -> Result<(), HandlerError> {
        Ok(())
    }
    #[derive(serde::Serialize, serde::Deserialize, ferrybox::Event)]
    #[event(name = "ferrybox.mine")]
    struct Usurper;
    let new = || Service::builder("test", InMemory::new());
    let with_inbox = || new().inbox(Inbox::new(&Database::new("never-opened.sqlite").unwrap()));
    let sub = || Subscription::new("x");
    let with_outbox = || {
        new().outbox(ferrybox::Outbox::new("test", &Database::new("never-opened.sqlite").unwrap()))
    };
    let schedule = || Schedule::new("s", "* * * * *", step(0, 0));
    #[derive(serde::Serialize, serde::Deserialize, ferrybox::Event)]
    #[event(name = "test.order", command)]
    struct Order;
    let obey = async |_: Envelope<Order>| Ok(());
    let mistakes = [
        (
            new().subscribe("x", Idempotent::new(ignore)),
            "\"x\": its handler of test.step is idempotent, which needs an inbox",
        ),
        (with_inbox().subscribe("x", on_sqlite), "wrap it in `Idempotent::new(..)`"),
        (
            with_inbox().subscribe("x", Idempotent::new(on_postgres)),
            "AsyncPgConnection, but the inbox has",
        ),
        (
            with_inbox().subscribe("x", Idempotent::new(ignore).share_commits()),
            "must take a connection",
        ),
        (new().subscribe("x", ignore).subscribe("x", ignore), "two subscriptions are named \"x\""),
        (new().subscribe("a b", ignore), "the subscription name \"a b\""),
        (new().subscribe("command.x", ignore), "`command.` is reserved"),
        (new().subscribe("x", async |_: Envelope<Usurper>| Ok(())), "`ferrybox.` is reserved"),
        (new().subscription(sub()), "it has no handler"),
        (new().subscription(sub().on(ignore).on(ignore)), "two handlers of test.step"),
        (new().subscription(sub().on(ignore).pattern("a.#")), "the pattern \"a.#\""),
        (new().subscription(sub().on(ignore).concurrency(0)), "concurrency`: 0 is not from 1"),
        (new().subscription(sub().on(audit).pattern("**")), "takes State<alloc::sync::Arc<"),
        (
            new().subscribe("x", async |_: Envelope<Step>, _: State<ferrybox::Outbox>| Ok(())),
            "give the service `.outbox(..)`",
        ),
        (builder().0.subscribe("x", audit), "needs `.pattern(..)`"),
        (new().subscribe("x", obey).subscribe("y", obey), "\"x\" and \"y\" both handle"),
        (new().subscription(sub().on(obey).on(ignore)), "needs a subscription of its own"),
        (new().schedule(schedule()), "the schedule \"s\" needs `.outbox(..)`"),
        (with_outbox().schedule(schedule()).schedule(schedule()), "is declared twice"),
        (with_outbox().schedule(schedule().deliver_to("x")), "which is not subscribed"),
        (
            with_outbox().subscribe("x", ignore).schedule(schedule().deliver_to("x")),
            "needs an inbox on the outbox's",
        ),
    ];
    for (builder, expected) in mistakes {
        let error = builder.start().unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[tokio::test]
async fn the_bus_works_as_a_trait_object_with_an_outcome_for_each_message() {
    struct Picky;
    impl Handler for Picky {
        type Event = Step;
        async fn handle(&self, event: Envelope<Step>, _: Context) -> Result<(), HandlerError> {
            Ok(u8::try_from(event.number).map(drop)?)
        }
    }
    let service = start(builder().0.subscribe("picky", Picky)).await;
    let bus: Arc<dyn EventBus> = Arc::new(service.bus());
    let messages = [
        step("a", 1).into_message(),
        step("b", -1).into_message(),
        Ok(Message::raw("other", "")),
        Ok(Message::raw("a b", "")),
    ];
    let outcomes = bus.publish_all(messages.map(Result::unwrap)).await;
    let kinds: Vec<_> =
        outcomes.iter().map(|outcome| outcome.as_ref().err().map(|error| error.kind())).collect();
    assert_eq!(
        kinds,
        [None, Some(ErrorKind::Handler), Some(ErrorKind::Unrouted), Some(ErrorKind::Invalid)]
    );
}

#[tokio::test]
async fn a_request_sets_tenant_and_correlation_once() {
    let request = Origin::new().with_tenant("acme");
    let [a, b] = request
        .scope(async {
            [Envelope::new(step(0, 0)), Envelope::new(step(0, 1)).with_tenant("other")]
        })
        .await;
    assert_eq!((a.tenant().unwrap().as_str(), b.tenant().unwrap().as_str()), ("acme", "other"));
    assert_eq!(a.correlation_id(), b.correlation_id());
    assert_ne!(
        Envelope::new(step(0, 0)).correlation_id(),
        Envelope::new(step(0, 0)).correlation_id()
    );
}

#[tokio::test]
async fn concurrency_is_bounded_and_a_full_transport_pushes_back() {
    let (running, (gate, is_open)) =
        (Arc::new(AtomicUsize::new(0)), tokio::sync::watch::channel(false));
    let counted = running.clone();
    let wait = async move |_: Envelope<Step>| {
        counted.fetch_add(1, SeqCst);
        Ok(is_open.clone().wait_for(|open| *open).await.map(drop)?)
    };
    let subscription = Subscription::new("x").on(wait).concurrency(3);
    let service =
        start(Service::builder("test", InMemory::with_capacity(10)).subscription(subscription))
            .await;
    let bus = service.bus();
    let sending =
        tokio::spawn(async move { bus.publish_all((0..50).map(|key| step(key, 0))).await });
    eventually("it is full", async || running.load(SeqCst) >= 3).await;
    let load = service.health().subscriptions()[0].clone();
    assert_eq!((running.load(SeqCst), load.running(), load.lag()), (3, 3, Some(10)));
    gate.send_replace(true);
    assert!(sending.await.unwrap().iter().all(Result::is_ok));
}

#[tokio::test]
async fn shutdown_drains_work_in_flight_until_the_deadline_and_calls_the_hooks() {
    async fn linger(
        event: Envelope<Step>,
        context: Context,
        log: State<Log>,
    ) -> Result<(), HandlerError> {
        match event.key.as_str() {
            "dies" => return Err("no".into()),
            "stubborn" => std::future::pending().await,
            _ => context.shutting_down().await,
        }
        log.lock().push(format!("finished {}", event.number));
        Ok(())
    }
    let (builder, log) = builder();
    let [started, dead, stopped] = [log.clone(), log.clone(), log.clone()];
    let builder = builder
        .on_started(move || started.lock().push("started".into()))
        .on_dead_letter(move |letter| dead.lock().push(format!("dead: {}", letter.reason())))
        .on_stopped(move || stopped.lock().push("stopped".into()))
        .on_stopped(|| panic!("a hook's panic harms nothing"));
    let service = start(
        builder.subscribe("x", linger).configure(|settings| settings.shutdown_deadline = ms(1000)),
    )
    .await;
    let (bus, monitor) = (service.bus(), service.monitor());
    bus.publish(step("dies", 0)).await.unwrap_err();
    tokio::spawn(async move {
        bus.publish_all([step("polite", 1), step("polite", 2), step("stubborn", 0)]).await
    });
    eventually("two run", async || monitor.health().subscriptions()[0].running() == 2).await;
    service.shutdown().await.unwrap();
    assert_eq!(*log.lock(), ["started", "dead: no", "finished 1", "stopped"]);
    assert!(!monitor.health().is_live());
}

#[tokio::test]
async fn a_fatal_error_reaches_the_hook_and_the_caller() {
    let (builder, log) = builder();
    let noted = log.clone();
    let builder = builder.inbox(Inbox::new(&Database::new("/nowhere/missing.sqlite").unwrap()));
    let builder = builder.on_fatal_error(move |error| noted.lock().push(error.to_string()));
    let error = builder.run_until(std::future::pending::<()>()).await.unwrap_err();
    assert!(error.to_string().contains("there is no such file"), "{error}");
    assert_eq!(*log.lock(), [error.to_string()]);
}

#[tokio::test]
async fn filters_pick_by_pattern_tenant_header_or_predicate() {
    let (builder, log) = builder();
    let raw = |name| Subscription::new(name).on(audit).pattern("match.*");
    let subscriptions = [
        raw("all"),
        raw("tenant").tenant("acme"),
        raw("header").header("league", "a"),
        raw("keyed").filter(|m| m.key().is_some()),
    ];
    let service =
        start(subscriptions.into_iter().fold(builder, ServiceBuilder::subscription)).await;
    let goal = |number: &'static str| Message::raw("match.goal", number);
    let messages = [
        goal("1").with_tenant("acme"),
        goal("2").with_header("league", "a"),
        goal("3").with_key("k"),
        Message::raw("match.a.b", "4"),
    ];
    service.bus().publish_all(messages).await;
    log.lock().sort();
    assert_eq!(*log.lock(), ["all 1", "all 2", "all 3", "header 2", "keyed 3", "tenant 1"]);
}

#[tokio::test]
async fn layers_wrap_handlers_and_each_call_has_a_fresh_scope() {
    #[derive(Clone)]
    struct Client(String);
    async fn use_client(
        event: Envelope<Step>,
        context: Context,
        log: State<Log>,
    ) -> Result<(), HandlerError> {
        log.lock().push(context.get::<Client>().map_or("none".into(), |client| client.0));
        match event.number {
            1 => std::future::pending().await,
            2 => Err(HandlerError::permanent("never")),
            _ => Ok(()),
        }
    }
    let per_tenant = tower::layer::layer_fn(|handler: HandlerService| {
        tower::service_fn(move |call: Invocation| {
            call.messages()[0]
                .tenant()
                .inspect(|tenant| call.context().insert(Client(tenant.to_string())));
            handler.clone().oneshot(call)
        })
    });
    let (builder, log) = builder();
    let subscription = Subscription::new("x").on(use_client).retry(RetryPolicy::waits([ms(1)]));
    let subscription = subscription
        .layer(tower::timeout::TimeoutLayer::new(ms(200)))
        .layer(tower::limit::ConcurrencyLimitLayer::new(1));
    let bus = (start(builder.layer(per_tenant).subscription(subscription)).await, ());
    let outcomes = bus
        .0
        .bus()
        .publish_all([
            Envelope::new(step(0, 0)).with_tenant("acme"),
            Envelope::new(step(0, 1)),
            Envelope::new(step(0, 2)),
        ])
        .await;
    assert!(outcomes[1].as_ref().unwrap_err().to_string().contains("request timed out"));
    // The time-out is retried; the permanent failure stays permanent through the layers.
    assert_eq!(*log.lock(), ["acme", "none", "none", "none"]);
}

#[tokio::test]
async fn older_versions_and_former_names_are_converted() {
    #[derive(Serialize, Deserialize, Event)]
    #[event(name = "user.created")]
    struct V1 {
        name: String,
        unknown_later: bool,
    }
    #[derive(Serialize, Deserialize, Event)]
    #[event(name = "user.registered", version = 2, former_name = "user.created", upgrade = upgrade)]
    struct V2 {
        names: Vec<String>,
    }
    #[derive(Serialize, Deserialize, Event)]
    #[event(name = "user.registered", version = 3)]
    struct V3;
    fn upgrade(old: &Message) -> Result<V2, BoxError> {
        Ok(V2 { names: old.decode::<V1>()?.name.split(' ').map(Into::into).collect() })
    }
    async fn greet(event: Envelope<V2>, log: State<Log>) -> Result<(), HandlerError> {
        log.lock().push(format!("{} {} {:?}", event.event_type(), event.version(), event.names));
        Ok(())
    }
    let (builder, log) = builder();
    let service = start(builder.subscribe("x", greet)).await;
    service.bus().publish(V1 { name: "a b".into(), unknown_later: true }).await.unwrap();
    let with_more =
        V2 { names: vec![] }.into_message().unwrap().with_payload(r#"{"names":["c"],"more":1}"#);
    service.bus().publish(with_more).await.unwrap();
    assert_eq!(*log.lock(), [r#"user.registered 2 ["a", "b"]"#, r#"user.registered 2 ["c"]"#]);
    let newer = service.bus().publish(V3).await.unwrap_err().to_string();
    assert!(newer.contains("it has version 3, and this build knows 2"), "{newer}");
}

#[test]
fn a_codec_need_not_use_serde() {
    #[derive(Debug, PartialEq, Event)]
    #[event(name = "test.byte", codec = OneByte, key = "fifo", destination = "bytes")]
    struct Byte(u8);
    struct OneByte;
    impl Codec<Byte> for OneByte {
        const CONTENT_TYPE: &'static str = "application/x-byte";
        fn encode(byte: &Byte) -> Result<Vec<u8>, BoxError> {
            Ok(vec![byte.0])
        }
        fn decode(payload: &[u8]) -> Result<Byte, BoxError> {
            Ok(Byte(*payload.first().ok_or("empty")?))
        }
    }
    let message = Byte(7).into_message().unwrap();
    assert_eq!(
        (message.content_type(), message.key(), message.destination()),
        ("application/x-byte", Some("fifo"), Some("bytes"))
    );
    assert_eq!(
        (&message.payload()[..], message.decode::<Byte>().unwrap().into_event()),
        (&[7][..], Byte(7))
    );
}

#[test]
fn a_url_picks_the_transport_or_names_the_missing_feature() {
    let system = |url| {
        ferrybox::transport_from_url(url)
            .map(|transport| transport.capabilities().system)
            .map_err(|error| error.to_string())
    };
    assert_eq!(system("memory:"), Ok("memory"));
    assert!(
        system("mqtt://app:hunter2@host")
            .is_err_and(|error| error.contains("must start with") && !error.contains("hunter2"))
    );
    for (url, name, feature) in [
        ("amqps://h", "rabbitmq", "`amqp`"),
        ("kafka://h:1", "kafka", "`kafka`"),
        ("nats://h", "nats", "`nats`"),
        ("Endpoint=sb://h/;SharedAccessKeyName=a;SharedAccessKey=b", "servicebus", "`servicebus`"),
    ] {
        match system(url) {
            Ok(found) => assert_eq!(found, name),
            Err(error) => assert!(!cfg!(feature = "servers") && error.contains(feature), "{error}"),
        }
    }
}

pub(crate) async fn a_request_is_answered_during_shutdown(transport: impl ferrybox::Transport) {
    let (told, mut heard) = tokio::sync::mpsc::unbounded_channel();
    let ask = async move |_: Envelope<Step>,
                          context: ferrybox::Context,
                          bus: ferrybox::State<ferrybox::Bus>| {
        told.send(0)?;
        context.shutting_down().await;
        Ok(told.send(bus.request(crate::Ask(7)).await?.number)?)
    };
    let answer = async |command: Envelope<crate::Ask>| Ok(step("answer", command.0));
    let builder =
        Service::builder("test", transport).subscribe("ask", ask).subscribe("answer", answer);
    let service = builder.start().unwrap();
    service.ready().await.unwrap();
    let bus = service.bus();
    tokio::spawn(async move { bus.publish(step("k", 0)).await });
    assert_eq!(heard.recv().await, Some(0));
    service.shutdown().await.unwrap();
    assert_eq!(heard.try_recv(), Ok(7));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handler_in_flight_gets_its_own_services_reply_during_shutdown() {
    a_request_is_answered_during_shutdown(InMemory::new()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_commands_receiver_answers_it() {
    let audit =
        async |_: ferrybox::Message| Err::<(), _>(HandlerError::permanent("the audit is down"));
    let answer = async |command: Envelope<crate::Ask>| {
        tokio::time::sleep(ms(50)).await;
        Ok(step("answer", command.0))
    };
    let builder = Service::builder("test", InMemory::new()).subscribe("answer", answer);
    let service = builder
        .subscription(Subscription::new("audit").pattern("test.*").on(audit))
        .start()
        .unwrap();
    service.ready().await.unwrap();
    for number in 0..5 {
        assert_eq!(service.bus().request(crate::Ask(number)).await.unwrap().number, number);
    }
}
