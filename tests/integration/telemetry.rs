//! Traces, logs and metrics. Each test installs its subscriber on its own single thread.

use std::io::Write;
use std::sync::Arc;

use ferrybox::testing::TestKit;
use ferrybox::{
    Context, Database, Envelope, EventBus, HandlerError, Idempotent, InMemory, Inbox, Outbox,
    RetryPolicy, Service, Subscription,
};
use ferrybox_tests::{booking, eventually};
use opentelemetry::trace::{SpanKind, Status, TracerProvider};
use opentelemetry_sdk::metrics::{InMemoryMetricExporter, SdkMeterProvider};
use opentelemetry_sdk::trace::{InMemorySpanExporter, SdkTracerProvider, SpanData};
use parking_lot::Mutex;
use tracing::Instrument;
use tracing::subscriber::DefaultGuard;
use tracing_subscriber::layer::SubscriberExt;

use crate::{Step, ms, step};

/// With one subscriber only, tracing asks whichever thread first reaches a span whether anyone wants it.
fn allow_several_subscribers() {
    static SECOND: std::sync::OnceLock<tracing::Dispatch> = std::sync::OnceLock::new();
    SECOND.get_or_init(|| tracing::Dispatch::new(tracing_subscriber::registry()));
}

pub struct Traces(InMemorySpanExporter, #[expect(dead_code)] DefaultGuard);

impl Traces {
    pub fn record() -> Self {
        allow_several_subscribers();
        let exporter = InMemorySpanExporter::default();
        let tracer = SdkTracerProvider::builder()
            .with_simple_exporter(exporter.clone())
            .build()
            .tracer("test");
        let subscriber =
            tracing_subscriber::registry().with(tracing_opentelemetry::layer().with_tracer(tracer));
        Self(exporter, tracing::subscriber::set_default(subscriber))
    }

    pub async fn span(&self, name: &str) -> SpanData {
        let find =
            || self.0.get_finished_spans().unwrap().into_iter().find(|span| span.name == name);
        eventually(&format!("the span {name:?} has ended"), async || find().is_some()).await;
        find().unwrap()
    }
}

pub fn attribute(span: &SpanData, name: &str) -> String {
    span.attributes
        .iter()
        .find(|pair| pair.key.as_str() == name)
        .map(|pair| pair.value.to_string())
        .unwrap_or_default()
}

#[tokio::test]
async fn one_trace_spans_request_publish_send_and_process_across_a_restart() {
    let (traces, directory) = (Traces::record(), tempfile::tempdir().unwrap());
    let open = || Database::new(directory.path().join("x.sqlite").to_str().unwrap()).unwrap();
    open().migrate().await.unwrap();
    let bus = Outbox::new("web", &open()).bus();
    let id = bus
        .publish(step("secret-payload", 0))
        .instrument(tracing::info_span!("request"))
        .await
        .unwrap();
    drop(bus);

    let fail = async |_: Envelope<Step>| -> Result<(), HandlerError> {
        Err(HandlerError::permanent("no"))
    };
    let (database, builder) = (open(), Service::builder("worker", InMemory::new()));
    let service = builder
        .outbox(Outbox::new("worker", &database))
        .inbox(Inbox::new(&database))
        .subscribe("x", fail)
        .start()
        .unwrap();
    let (request, create) = (traces.span("request").await, traces.span("create test.step").await);
    let (send, process) =
        (traces.span("send test.step").await, traces.span("process test.step").await);
    service.shutdown().await.unwrap();

    assert_eq!(create.parent_span_id, request.span_context.span_id());
    assert_eq!(
        [&create.span_kind, &send.span_kind, &process.span_kind],
        [&SpanKind::Producer, &SpanKind::Client, &SpanKind::Consumer]
    );
    for span in [&send, &process] {
        assert_eq!(
            (span.span_context.trace_id(), span.parent_span_id),
            (request.span_context.trace_id(), create.span_context.span_id())
        );
        assert_eq!(span.links[0].span_context.span_id(), create.span_context.span_id());
        assert_eq!(
            (attribute(span, "messaging.system"), attribute(span, "messaging.message.id")),
            ("memory".into(), id.to_string())
        );
        assert!(!format!("{span:?}").contains("secret-payload"));
    }
    assert_eq!(
        (attribute(&process, "messaging.consumer.group.name"), attribute(&process, "error.type")),
        ("x".into(), "handler".into())
    );
    assert!(matches!(process.status, Status::Error { .. }));
}

#[derive(Clone, Default)]
struct Lines(Arc<Mutex<Vec<u8>>>);

impl Write for Lines {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[tokio::test]
async fn log_lines_carry_the_events_ids_and_failures_their_cause() {
    allow_several_subscribers();
    let lines = Lines::default();
    let writer = lines.clone();
    let subscriber = tracing_subscriber::fmt()
        .with_max_level(tracing::Level::WARN)
        .with_ansi(false)
        .with_writer(move || writer.clone());
    let _guard = tracing::subscriber::set_default(subscriber.finish());
    let complain = async |_: Envelope<Step>| -> Result<(), HandlerError> {
        tracing::warn!("from the handler");
        Err(std::io::Error::other("disk on fire").into())
    };
    let mut kit = TestKit::new().await;
    kit.start(|service| {
        service
            .subscription(Subscription::new("x").on(complain).retry(RetryPolicy::waits([ms(1000)])))
    })
    .await;
    let id = kit
        .publish(
            Envelope::new(step("secret-payload", 0))
                .with_tenant("acme")
                .with_correlation_id("request-7"),
        )
        .await;
    kit.advance(ms(2000)).await;

    let text = String::from_utf8(lines.0.lock().clone()).unwrap();
    for (said, has_cause) in
        [("from the handler", false), ("will retry", true), ("dead letter", true)]
    {
        let line = text
            .lines()
            .find(|line| line.contains(said))
            .unwrap_or_else(|| panic!("no {said:?} in {text}"));
        assert!(
            [&*id.to_string(), "request-7", "acme"].iter().all(|part| line.contains(part)),
            "{line}"
        );
        assert_eq!(line.contains("disk on fire"), has_cause);
        assert!(has_cause || line.len() < 260, "{line}");
    }
    assert!(!text.contains("secret-payload"));
}

#[tokio::test]
async fn metrics_cover_sends_handlers_failures_backlog_and_schedules() {
    let exporter = InMemoryMetricExporter::default();
    let provider = SdkMeterProvider::builder().with_periodic_exporter(exporter.clone()).build();
    opentelemetry::global::set_meter_provider(provider.clone());
    let judge =
        async |event: Envelope<Step>, context: Context| match (event.number, context.attempt()) {
            (0, 1) => Err("once".into()),
            (1, _) => Err(HandlerError::permanent("never")),
            _ => Ok(()),
        };
    let mut kit = TestKit::new().await;
    let hourly = ferrybox::Schedule::new("s", "0 * * * *", step("k", 2));
    kit.start(|service| service.saga(booking::saga())).await;
    kit.publish(booking::asked("unbounded-id")).await;
    let metered =
        |service: ferrybox::ServiceBuilder| service.subscribe("metered", Idempotent::new(judge));
    kit.start(|service| metered(service).saga(booking::saga()).schedule(hourly)).await;
    let has_counted = async || {
        provider.force_flush().unwrap();
        format!("{:?}", exporter.get_finished_metrics().unwrap()).contains("Holding")
    };
    eventually("the sagas are counted", has_counted).await;
    let admin = ferrybox::admin::Admin::new(kit.database());
    admin.abort_saga(ferrybox::saga::SagaId::of("booking", None, "unbounded-id")).await.unwrap();
    kit.publish(Envelope::new(step("k", 3)).with_expiry(ms(0))).await;
    let id =
        kit.publish(Envelope::new(step("unbounded-key", 0)).with_tenant("unbounded-tenant")).await;
    kit.publish(step("k", 1)).await;
    kit.database().clock().advance(ms(10 * 3_600_000));
    kit.run_until_idle().await;
    kit.redeliver(id).await;

    provider.force_flush().unwrap();
    let exported = format!("{:?}", exporter.get_finished_metrics().unwrap());
    let ours = [
        "retries",
        "dead_letters",
        "lateness",
        "missed_occurrences",
        "backlog",
        "backlog.oldest_age",
        "consumer.lag",
        "duplicates",
        "expired",
        "saga.instances",
    ];
    let conventional = [
        "client.sent.messages",
        "client.operation.duration",
        "client.consumed.messages",
        "process.duration",
    ];
    for name in ours
        .map(|name| format!("ferrybox.{name}"))
        .into_iter()
        .chain(conventional.map(|name| format!("messaging.{name}")))
    {
        assert!(exported.contains(&format!("name: \"{name}\"")), "{name} is missing");
    }
    assert!(exported.contains("metered") && !exported.contains("unbounded"));
}

/// Collects this thread's log, and makes an outbox whose one event has waited for a minute.
async fn unsent_event() -> (Lines, Database, impl Sized) {
    allow_several_subscribers();
    let (lines, directory) = (Lines::default(), tempfile::tempdir().unwrap());
    let writer = lines.clone();
    let subscriber = tracing_subscriber::fmt().with_writer(move || writer.clone());
    let guard = tracing::subscriber::set_default(subscriber.finish());
    let database = Database::new(directory.path().join("x.sqlite").to_str().unwrap()).unwrap();
    database.migrate().await.unwrap();
    Outbox::new("web", &database).bus().publish(step("k", 0)).await.unwrap();
    database.clock().advance(ms(60_000));
    (lines, database, (guard, directory))
}

fn advises_an_outbox(lines: &Lines) -> bool {
    String::from_utf8_lossy(&lines.0.lock()).contains("`.outbox(..)`")
}

#[tokio::test]
async fn a_service_that_was_given_no_outbox_warns_of_events_that_nobody_relays() {
    let (lines, database, _guards) = unsent_event().await;
    let builder = Service::builder("web", InMemory::new()).inbox(Inbox::new(&database));
    let service = builder.subscribe("x", async |_: Envelope<Step>| Ok(())).start().unwrap();
    eventually("it warns", async || advises_an_outbox(&lines)).await;
    service.shutdown().await.unwrap();
}

#[tokio::test]
async fn a_service_with_nothing_to_do_warns_at_its_start() {
    let (lines, _, _guards) = unsent_event().await;
    let service = Service::builder("web", InMemory::new()).start().unwrap();
    assert!(advises_an_outbox(&lines));
    service.shutdown().await.unwrap();
}

#[cfg(feature = "servers")]
#[tokio::test]
async fn a_service_whose_broker_is_away_is_not_told_to_add_the_outbox_that_it_has() {
    let (lines, database, _guards) = unsent_event().await;
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let away = ferrybox::Nats::new(&format!("nats://{}", silent.local_addr().unwrap())).unwrap();
    let service = Service::builder("web", away).outbox(Outbox::new("web", &database));
    let service = service.start().unwrap();
    let has_measured = async || {
        let samples = database.sql("count the samples", "select count(*) from @samples");
        database.query::<u64>(samples).await.unwrap() != [0]
    };
    eventually("it has measured the backlog", has_measured).await;
    assert!(!advises_an_outbox(&lines));
    service.shutdown().await.unwrap();
}
