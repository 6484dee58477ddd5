mod assertions;
mod earlier_runs;
mod record;
mod recording;
mod sagas;
mod scheduled;
mod time;

use std::sync::Arc;
use std::time::Duration;

use diesel_async::{AsyncConnection, SimpleAsyncConnection};
use ferrybox_core::jiff::Timestamp;
use ferrybox_core::{
    Bus, EventBus, EventId, HandlerError, IntoHandler, IntoMessage, Message, RetryPolicy, Service,
    ServiceBuilder, Subscription, Transport, attribute,
};
use ferrybox_diesel::{AsyncSqliteConnection, Database};
use ferrybox_inbox_diesel::Inbox;
use ferrybox_outbox_diesel::Outbox;
use ferrybox_outbox_diesel::internal::Unrelayed;
use ferrybox_transport_inmemory::InMemory;
use parking_lot::Mutex;
use record::Record;
use recording::Recording;
use tempfile::TempDir;

/// A whole service for one test: a real outbox, relay and inbox on a temporary SQLite file, over
/// the in-memory transport, with a clock that the test moves. It works under plain `#[tokio::test]`.
///
/// Its methods panic on failure, and print what did happen.
///
/// ```
/// # mod ferrybox { pub use ferrybox_core::*; pub use ferrybox_testing as testing; }
/// use ferrybox::testing::TestKit;
/// use ferrybox::{Envelope, Event};
///
/// #[derive(serde::Serialize, serde::Deserialize, Event)]
/// #[event(name = "user.joined")]
/// struct Joined(u32);
///
/// async fn each_new_user_is_greeted() {
///     let mut kit = TestKit::new().await;
///     kit.start(|service| service.subscribe("greet", async |_: Envelope<Joined>| Ok(()))).await;
///     kit.publish(Joined(7)).await;
///     kit.assert_consumed::<Joined>("greet", |joined| joined.0 == 7);
/// }
/// ```
pub struct TestKit {
    service: Running,
    database: Database,
    outbox: Outbox,
    record: Arc<Record>,
    transport: Recording,
    /// What was set for later when the kit was last idle.
    delayed: Mutex<Vec<(Timestamp, Message)>>,
    directory: Option<TempDir>,
}

/// A test just ends, so its service is dropped with no warning.
struct Running(Option<Service>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Service::abandon);
    }
}

#[track_caller]
fn must<T>(result: Result<T, impl std::fmt::Display>) -> T {
    match result {
        Ok(value) => value,
        Err(error) => panic!("{error}"),
    }
}

impl TestKit {
    const FILE: &str = "test.sqlite";

    /// A kit on a new SQLite file, with no service running yet.
    pub async fn new() -> Self {
        let directory = must(tempfile::tempdir());
        let database = must(Database::new(&directory.path().join(Self::FILE).to_string_lossy()));
        Self { directory: Some(directory), ..Self::on(&database).await }
    }

    /// A kit on a database of your own, for handlers that take a server's connection. Give each
    /// test its own namespace. If a kit was the first to use ferrybox's tables there, what an earlier
    /// run has left in them is deleted.
    pub async fn on(database: &Database) -> Self {
        must(database.migrate().await);
        must(earlier_runs::forget(database).await);
        let record = Arc::<Record>::default();
        let transport = Recording::new(InMemory::new(), &record);
        Self {
            service: Running(None),
            outbox: Outbox::new("test", database).on_publish(time::on_clock_of(database)),
            database: database.clone(),
            record,
            transport,
            delayed: Mutex::default(),
            directory: None,
        }
    }

    /// Runs over a real broker, in place of the in-memory transport. Call it before
    /// [`start`](Self::start), and give each test a `prefix` of its own.
    #[must_use]
    pub fn over(mut self, transport: impl Transport) -> Self {
        self.transport = Recording::new(transport, &self.record);
        self
    }

    /// Stops the service as a deploy would. A test that just ends need not call it.
    pub async fn shutdown(&mut self) {
        if let Some(running) = self.service.0.take() {
            must(running.shutdown().await);
        }
        self.transport.forget_subscriptions();
    }

    /// Starts the service. `wire` adds subscriptions, schedules and state to a builder that already
    /// has the kit's outbox and inbox. Calling it again restarts the service, as a deployment would.
    pub async fn start(&mut self, wire: impl FnOnce(ServiceBuilder) -> ServiceBuilder) {
        self.shutdown().await;
        let builder = self.record.watch(Service::builder("test", self.transport.clone()));
        let service = must(
            wire(builder.outbox(self.outbox.clone()).inbox(Inbox::new(&self.database)))
                .without_pacing()
                .start(),
        );
        must(service.ready().await);
        self.service.0 = Some(service);
    }

    /// The outbox, for the code under test.
    pub fn outbox(&self) -> &Outbox {
        &self.outbox
    }

    /// The database, for `Admin`.
    pub fn database(&self) -> &Database {
        &self.database
    }

    /// A bus that skips the outbox, for requests.
    pub fn bus(&self) -> Bus {
        Bus::new("test", self.transport.clone()).on_publish(time::on_clock_of(&self.database))
    }

    /// A new connection to the kit's SQLite file, for your own tables and transactions.
    pub async fn connection(&self) -> AsyncSqliteConnection {
        let directory = must(
            self.directory.as_ref().ok_or("this kit is on your own database; connect to that"),
        );
        let path = directory.path().join(Self::FILE);
        let mut connection = must(AsyncSqliteConnection::establish(&path.to_string_lossy()).await);
        must(connection.batch_execute("pragma busy_timeout = 30000").await);
        connection
    }

    /// Publishes through the outbox, and runs until idle.
    pub async fn publish(&self, event: impl IntoMessage) -> EventId {
        let id = must(self.outbox.bus().publish(event).await);
        self.run_until_idle().await;
        id
    }

    /// Delivers a message that has been published once more, as a broker may, and runs until idle.
    pub async fn redeliver(&self, id: EventId) {
        let mut message = must(
            self.record
                .published(id)
                .ok_or_else(|| format!("{id} was not published\n{}", self.record)),
        );
        // A broker would drop a plain copy.
        if !self.transport.capabilities().in_process {
            message.metadata_mut().set(attribute::REPLAY, EventId::generate().to_string());
        }
        must(Bus::new("test", self.transport.unnoted()).publish(message).await);
        self.run_until_idle().await;
    }

    /// Makes the next `attempts` of a subscription fail, after its handler has run.
    pub fn fail_next(&self, subscription: &str, attempts: usize) {
        self.record.fail_next(subscription, attempts);
    }

    /// Runs one handler on one event, once, and returns how it ended. No other subscription gets
    /// the event. If it needs [`State`](ferrybox_core::State) beyond the outbox, use
    /// [`start`](Self::start).
    pub async fn handle_once<M>(
        &self,
        handler: impl IntoHandler<M>,
        event: impl IntoMessage,
    ) -> Result<(), HandlerError> {
        // Its own source keeps the kit's relay from storing other messages for it.
        let name = format!("once-{}", EventId::generate());
        let message = must(event.into_message()).with_destination(&name);
        let mut subscription =
            Subscription::new(&name).on(handler).read_from(&name).retry(RetryPolicy::none());
        if !message.is_command() {
            subscription = subscription.pattern(message.event_type());
        }
        let (record, transport) = (Arc::<Record>::default(), InMemory::new());
        let builder = record.watch(Service::builder("test", transport)).subscription(subscription);
        let service = must(
            builder
                .outbox(Unrelayed(self.outbox.clone()))
                .inbox(Inbox::new(&self.database))
                .start(),
        );
        must(service.ready().await);
        must(service.bus().timeout(Duration::from_secs(3600)).publish(message).await);
        must(service.shutdown().await);
        record.first_failure().map_or(Ok(()), Err)
    }
}

ferrybox_core::opaque_debug!(TestKit);
