use std::sync::Arc;

use async_trait::async_trait;
use ferrybox_core::internal::Publisher;
use ferrybox_core::{BoxError, Due, Error, EventBus, EventId, IntoMessage, Message};
use ferrybox_diesel::internal::{Operation, Session, outbox};
use ferrybox_diesel::{Connection, Database};
use tokio::sync::Notify;

/// Publishes events inside your own transaction.
///
/// An event is sent if, and only if, its transaction commits. Each method that takes a connection
/// returns a `Result` on a sync connection, and a future of one on an async connection.
///
/// Give a clone to [`ServiceBuilder::outbox`](ferrybox_core::ServiceBuilder::outbox) to run its
/// relay. A process that only publishes needs no service.
///
/// ```
/// # mod ferrybox { pub use ferrybox_core::*; pub use ferrybox_diesel::*; pub use ferrybox_outbox_diesel::*; }
/// # use ferrybox_diesel::diesel_async;
/// use diesel_async::{AsyncConnection, AsyncPgConnection};
/// use ferrybox::{Database, Message, Outbox, WriteError};
///
/// async fn open(database: &Database, conn: &mut AsyncPgConnection) -> Result<(), WriteError> {
///     let outbox = Outbox::new("shop", database);
///     conn.transaction(async |conn| {
///         // Your own writes go here.
///         outbox.publish(conn, Message::raw("shop.opened", "{}")).await?;
///         Ok(())
///     })
///     .await
/// }
/// ```
#[derive(Clone)]
pub struct Outbox {
    pub(crate) database: Database,
    pub(crate) publisher: Arc<Publisher>,
    pub(crate) needs_transaction: bool,
    /// Hints to a relay in this process that a commit is near.
    pub(crate) published: Arc<Notify>,
}

impl Outbox {
    /// The outbox in `database`. Its messages name `source`, usually the service's name, as their
    /// origin.
    pub fn new(source: &str, database: &Database) -> Self {
        Self {
            database: database.clone(),
            publisher: Arc::new(Publisher::new(source)),
            needs_transaction: true,
            published: Arc::default(),
        }
    }

    /// Runs `hook` on each message before it is stored. It may add headers, mask or drop fields, or
    /// refuse the message with an error.
    #[must_use]
    pub fn on_publish(
        mut self,
        hook: impl Fn(Message) -> Result<Message, BoxError> + Send + Sync + 'static,
    ) -> Self {
        Arc::make_mut(&mut self.publisher).add_hook(hook);
        self
    }

    /// Sets the limit on a message with its headers. The default, 950,000 bytes, is one that every
    /// broker accepts as it comes.
    #[must_use]
    pub fn max_message_bytes(mut self, max_bytes: usize) -> Self {
        Arc::make_mut(&mut self.publisher).set_max_bytes(max_bytes);
        self
    }

    /// Accepts a connection that Diesel or sqlx does not know to be in a transaction, as after a
    /// hand-written `BEGIN`. By default that is refused, because it is usually a mistake.
    #[must_use]
    pub fn allow_outside_transaction(mut self) -> Self {
        self.needs_transaction = false;
        self
    }

    /// Publishes one event, and returns its id.
    pub fn publish<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        event: impl IntoMessage,
    ) -> C::Output<'c, EventId> {
        let operation =
            self.publisher.prepare(event).map(|message| self.append(&[message], |ids| ids[0]));
        connection.run_operation(operation)
    }

    /// Publishes many events in order, and returns their ids. If one is refused, none is stored.
    pub fn publish_all<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        events: impl IntoIterator<Item = impl IntoMessage>,
    ) -> C::Output<'c, Vec<EventId>> {
        connection.run_operation(self.append_all(events))
    }

    /// A bus that commits each call to this outbox in a transaction of its own. On SQLite, do not
    /// use it while you hold another transaction open.
    pub fn bus(&self) -> Arc<dyn EventBus> {
        Arc::new(OwnTransaction(self.clone()))
    }

    /// Adds messages to a transaction of ferrybox's own, for the command.
    #[doc(hidden)]
    pub async fn publish_in(
        &self,
        transaction: &mut Session,
        messages: Vec<Message>,
    ) -> Result<(), Error> {
        let prepared = messages.into_iter().map(|message| self.publisher.prepare(message));
        let prepared: Vec<_> = prepared.collect::<Result<_, _>>()?;
        transaction.execute_all(outbox::append(&self.database, &prepared)).await
    }

    fn append_all(
        &self,
        events: impl IntoIterator<Item = impl IntoMessage>,
    ) -> Result<Operation<Vec<EventId>>, Error> {
        let messages: Result<Vec<_>, _> =
            events.into_iter().map(|event| self.publisher.prepare(event)).collect();
        Ok(self.append(&messages?, |ids| ids))
    }

    fn append<T>(
        &self,
        messages: &[Message],
        result: impl FnOnce(Vec<EventId>) -> T + Send + 'static,
    ) -> Operation<T> {
        let (ids, published) = (messages.iter().map(Message::id).collect(), self.published.clone());
        let finish = move |_| {
            published.notify_one();
            Ok(result(ids))
        };
        Operation::new(self.database.dialect(), outbox::append(&self.database, messages), finish)
            .needs_transaction(self.needs_transaction)
    }
}

struct OwnTransaction(Outbox);

#[async_trait]
impl EventBus for OwnTransaction {
    async fn publish_messages(&self, messages: Vec<Message>) -> Vec<Result<EventId, Error>> {
        let count = messages.len();
        let stored = async { self.0.append_all(messages)?.commit(&self.0.database).await };
        match stored.await {
            Ok(ids) => ids.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error); count],
        }
    }

    async fn publish_message_later(&self, due: Due, message: Message) -> Result<EventId, Error> {
        self.0.delay([(due, message)], |ids| ids[0])?.commit(&self.0.database).await
    }
}

ferrybox_core::opaque_debug!(Outbox);
