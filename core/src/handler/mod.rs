mod context;
mod functions;
mod input;
mod invocation;
mod route;

pub(crate) use context::Surroundings;
pub use context::{Context, State};
pub use input::EventType;
pub use invocation::{HandlerLayer, HandlerService, Invocation};
pub(crate) use invocation::{LastCall, Lent, SharedTransaction};
pub(crate) use route::{Mode, Route};

use crate::{Envelope, Event, HandlerError};

/// Something that can handle messages. `M` only tells the shapes apart, and is always inferred.
///
/// It is a struct that implements [`Handler`] or [`TransactionalHandler`], or an async function or
/// closure that takes, in this order:
///
/// 1. an [`Envelope<E>`], a raw [`Message`](crate::Message), or a `Vec` of either for a batch;
/// 2. up to three of [`Context`] and [`State<T>`];
/// 3. optionally `&mut` the inbox's connection, which needs [`Idempotent`].
///
/// It returns `Result<(), HandlerError>`, or, for a command, `Result<Reply, HandlerError>`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a handler",
    label = "not a handler",
    note = "a handler is `async fn(Envelope<MyEvent>) -> Result<(), HandlerError>`",
    note = "the event needs `#[derive(ferrybox::Event)]`; the error must be `HandlerError`, to which `?` converts",
    note = "`Context` and `ferrybox::State<T>` (not axum's) may follow the envelope; `&mut` the connection comes last",
    note = "a closure needs the types of its arguments written, and must be `Clone`",
    note = "the future must be `Send`: hold no `Rc` or `std::sync::MutexGuard` across an `await`"
)]
pub trait IntoHandler<M>: Sized {
    #[doc(hidden)]
    fn into_route(self) -> Route;
}

/// A handler with dependencies of its own, and no connection.
pub trait Handler: Send + Sync + 'static {
    /// The event that it handles.
    type Event: Event;

    /// Handles one event.
    fn handle(
        &self,
        event: Envelope<Self::Event>,
        context: Context,
    ) -> impl Future<Output = Result<(), HandlerError>> + Send;
}

/// A handler with dependencies of its own, that writes in the inbox's transaction.
pub trait TransactionalHandler: Send + Sync + 'static {
    /// The event that it handles.
    type Event: Event;
    /// The inbox's connection type.
    type Connection: Send + 'static;

    /// Handles one event. `connection` is inside the transaction that holds the inbox row.
    fn handle(
        &self,
        event: Envelope<Self::Event>,
        context: Context,
        connection: &mut Self::Connection,
    ) -> impl Future<Output = Result<(), HandlerError>> + Send;
}

/// Makes a handler take effect once for each event, however often the event arrives. The service
/// needs an inbox.
///
/// A handler that takes a connection runs in the transaction that records the event as processed,
/// so its writes and what it publishes commit with that record or not at all.
///
/// One that takes none holds a claim and no connection while it runs. It repeats only if it fails
/// or times out, or its process dies or loses the claim before the record is written.
#[derive(Clone, Debug)]
pub struct Idempotent<H> {
    handler: H,
    shares_commits: bool,
}

impl<H> Idempotent<H> {
    /// Wraps `handler`.
    pub fn new(handler: H) -> Self {
        Self { handler, shares_commits: false }
    }

    /// Lets several events share one transaction, which is several times faster. The handler must
    /// take a connection.
    ///
    /// When one of them fails, the others are rolled back and run again, so what the handler does
    /// outside the database may then repeat.
    #[must_use]
    pub fn share_commits(mut self) -> Self {
        self.shares_commits = true;
        self
    }
}

impl<H: IntoHandler<M>, M> IntoHandler<Idempotent<M>> for Idempotent<H> {
    fn into_route(self) -> Route {
        let shares_commits = self.shares_commits;
        Route { idempotent: true, shares_commits, ..self.handler.into_route() }
    }
}
