mod assertions;
mod record;
mod time;

use std::sync::Arc;
use std::time::Duration;

use diesel_async::{AsyncConnection, SimpleAsyncConnection};
use ferrybox_core::internal::{OutboxStore, Publisher, TypeMap, Wiring};
use ferrybox_core::{
    Bus, EventBus, EventId, HandlerError, IntoHandler, IntoMessage, RetryPolicy, Service,
    ServiceBuilder, Subscription,
};
use ferrybox_diesel::{AsyncSqliteConnection, Database};
use ferrybox_inbox_diesel::Inbox;
use ferrybox_outbox_diesel::Outbox;
use ferrybox_transport_inmemory::InMemory;
use record::{Record, Recording};
use tempfile::TempDir;

/// A whole service for one test: a real outbox, relay and inbox on a temporary SQLite file, over
/// the in-memory transport, with a clock that the test moves. It works under plain `#[tokio::test]`.
///
/// Its methods panic on failure, and print what did happen.
pub struct TestKit {
    service: Option<Service>,
    database: Database,
    outbox: Outbox,
    record: Arc<Record>,
    transport: Recording,
    directory: Option<TempDir>,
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
    /// test its own namespace.
    pub async fn on(database: &Database) -> Self {
        must(database.migrate().await);
        let record = Arc::<Record>::default();
        let transport = Recording { inner: InMemory::new(), record: record.clone() };
        Self {
            service: None,
            outbox: Outbox::new("test", database),
            database: database.clone(),
            record,
            transport,
            directory: None,
        }
    }

    /// Starts the service. `wire` adds subscriptions, schedules and state to a builder that already
    /// has the kit's outbox and inbox. Calling it again restarts the service, as a deployment would.
    pub async fn start(&mut self, wire: impl FnOnce(ServiceBuilder) -> ServiceBuilder) {
        if let Some(running) = self.service.take() {
            must(running.shutdown().await);
        }
        let builder = self.record.watch(Service::builder("test", self.transport.clone()));
        let service = must(
            wire(builder.outbox(self.outbox.clone()).inbox(Inbox::new(&self.database))).start(),
        );
        must(service.ready().await);
        self.service = Some(service);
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
        Bus::new("test", self.transport.clone())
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
        let message = must(
            self.record
                .published(id)
                .ok_or_else(|| format!("{id} was not published\n{}", self.record)),
        );
        must(Bus::new("test", self.transport.inner.clone()).publish(message).await);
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

/// An outbox that handlers can publish to, and that another service relays.
struct Unrelayed(Outbox);

impl OutboxStore for Unrelayed {
    fn database_id(&self) -> usize {
        self.0.database_id()
    }

    fn publisher(&self) -> Publisher {
        self.0.publisher()
    }

    fn provide(&self, state: &mut TypeMap) {
        self.0.provide(state);
    }

    fn start(&self, _: &Wiring, _: usize) {}
}

ferrybox_core::opaque_debug!(TestKit);
