mod any_error;
mod arguments;
mod context;
mod functions;
mod input;
mod invocation;
mod methods;
mod route;
mod shape;
mod structs;

pub use any_error::{AnyError, any_error};
pub(crate) use context::Surroundings;
pub use context::{Context, State};
pub use input::EventType;
pub(crate) use input::Single;
pub use invocation::{HandlerLayer, HandlerService, Invocation};
pub(crate) use invocation::{LastCall, Lent, SharedTransaction};
pub use methods::{Method, method, method_of_state};
pub(crate) use route::{Mode, Route};
use shape::{EveryError, Fits, Shape};

use crate::{Command, Envelope, Event, HandlerError};

/// Something that can handle messages. `M` only tells the shapes apart, and is always inferred.
///
/// It is a struct that implements [`Handler`], [`TransactionalHandler`], [`CommandHandler`] or
/// [`TransactionalCommandHandler`]; a [`method`]; or an async function or closure that takes, in this order:
///
/// 1. an [`Envelope<E>`], a raw [`Message`](crate::Message), or a `Vec` of either for a batch;
/// 2. up to three of [`Context`] and [`State<T>`];
/// 3. optionally `&mut` the inbox's connection, which needs [`Idempotent`].
///
/// It returns `Result<(), HandlerError>`, or, for a command, `Result<Reply, HandlerError>`. For
/// another type of error, wrap it in [`any_error`].
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a handler",
    note = "a handler is `async fn(Envelope<MyEvent>) -> Result<(), HandlerError>`; for another error, use `ferrybox::any_error`"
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

/// A [`Handler`] that answers a command.
pub trait CommandHandler: Send + Sync + 'static {
    /// The command that it handles.
    type Command: Command;

    /// Handles one command, and returns its reply.
    fn handle(
        &self,
        command: Envelope<Self::Command>,
        context: Context,
    ) -> impl Future<Output = Result<<Self::Command as Command>::Reply, HandlerError>> + Send;
}

/// A [`TransactionalHandler`] that answers a command.
pub trait TransactionalCommandHandler: Send + Sync + 'static {
    /// The command that it handles.
    type Command: Command;
    /// The inbox's connection type.
    type Connection: Send + 'static;

    /// Handles one command, and returns its reply, which commits with what it writes.
    fn handle(
        &self,
        command: Envelope<Self::Command>,
        context: Context,
        connection: &mut Self::Connection,
    ) -> impl Future<Output = Result<<Self::Command as Command>::Reply, HandlerError>> + Send;
}

/// Makes a handler take effect once for each event, however often the event arrives. The service
/// needs an inbox.
///
/// A handler that takes a connection runs in the transaction that records the event as processed,
/// so its writes and what it publishes commit with that record or not at all.
///
/// One that takes none holds a claim and no connection while it runs. It repeats only if it fails
/// or times out, or its process dies or loses the claim before the record is written.
///
/// ```
/// # use ferrybox_core as ferrybox;
/// # struct AsyncPgConnection;
/// use ferrybox::{HandlerError, Idempotent, Message, Subscription};
///
/// async fn archive(message: Message, conn: &mut AsyncPgConnection) -> Result<(), HandlerError> {
///     Ok(()) // what it writes through `conn` commits with the record of the message
/// }
///
/// let archive = Subscription::new("archive").pattern("**").on(Idempotent::new(archive));
/// ```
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

#[diagnostic::do_not_recommend]
impl<H, M> Shape<Idempotent<M>> for Idempotent<H> {}

impl<H: IntoHandler<M>, M> Fits<Idempotent<H>> for Idempotent<M> {
    fn route(Idempotent { handler, shares_commits }: Idempotent<H>) -> Route {
        Route { idempotent: true, shares_commits, ..handler.into_route() }
    }
}

impl<H: Shape<M>, M: Fits<H, EveryError>> Fits<Idempotent<H>, EveryError> for Idempotent<M> {
    fn route(Idempotent { handler, shares_commits }: Idempotent<H>) -> Route {
        Idempotent { handler: any_error(handler), shares_commits }.into_route()
    }
}
