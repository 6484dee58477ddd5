use std::any::type_name;
use std::ops::Deref;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::publisher::Publisher;
use crate::type_map::{TypeMap, TypeName};
use crate::{HandlerError, Message};

/// What a handler may want to know beyond its event. Take it as an argument.
#[derive(Clone)]
pub struct Context(Arc<Inner>);

struct Inner {
    surroundings: Arc<Surroundings>,
    attempt: u32,
    scope: Mutex<TypeMap>,
    reply: Mutex<Option<Message>>,
    has_succeeded: tokio::sync::Mutex<bool>,
}

/// The part of a context that all of a subscription's calls share.
pub(crate) struct Surroundings {
    pub(crate) subscription: String,
    pub(crate) shutdown: CancellationToken,
    pub(crate) state: TypeMap,
    pub(crate) publisher: Publisher,
}

impl Context {
    pub(crate) fn new(surroundings: Arc<Surroundings>, attempt: u32) -> Self {
        let (scope, reply, has_succeeded) = Default::default();
        Self(Arc::new(Inner { surroundings, attempt, scope, reply, has_succeeded }))
    }

    /// Which attempt this is, from 1.
    pub fn attempt(&self) -> u32 {
        self.0.attempt
    }

    /// The subscription's name.
    pub fn subscription(&self) -> &str {
        &self.0.surroundings.subscription
    }

    /// Whether the service has been asked to stop.
    pub fn is_shutting_down(&self) -> bool {
        self.0.surroundings.shutdown.is_cancelled()
    }

    /// Completes when the service is asked to stop. A failure from then on spends no attempt.
    pub async fn shutting_down(&self) {
        self.0.surroundings.shutdown.cancelled().await;
    }

    /// Puts a value in this call's scope, which starts empty. A layer can leave a tenant's client
    /// there for the handler.
    pub fn insert<T: Clone + Send + Sync + 'static>(&self, value: T) {
        self.0.scope.lock().insert(value);
    }

    /// The value of type `T` in this call's scope.
    pub fn get<T: Clone + 'static>(&self) -> Option<T> {
        self.0.scope.lock().get()
    }

    pub(crate) fn publisher(&self) -> &Publisher {
        &self.0.surroundings.publisher
    }

    pub(super) fn has_succeeded(&self) -> &tokio::sync::Mutex<bool> {
        &self.0.has_succeeded
    }

    pub(crate) fn replace_reply(&self, reply: Option<Message>) -> Option<Message> {
        std::mem::replace(&mut self.0.reply.lock(), reply)
    }
}

/// A handler argument: the value of type `T` that the service was given with
/// [`state`](crate::ServiceBuilder::state). A missing one fails at start-up.
///
/// The service's [`Bus`](crate::Bus) and first outbox are always there.
///
/// ```
/// # use ferrybox_core as ferrybox;
/// use ferrybox::{Context, HandlerError, Message, ServiceBuilder, State, Subscription};
///
/// #[derive(Clone)]
/// struct Sender(String);
///
/// async fn greet(_: Message, context: Context, State(sender): State<Sender>) -> Result<(), HandlerError> {
///     Ok(println!("attempt {} by {}", context.attempt(), sender.0))
/// }
///
/// fn wire(service: ServiceBuilder) -> ServiceBuilder {
///     let greeting = Subscription::new("greet").pattern("user.joined").on(greet);
///     service.state(Sender("the shop".into())).subscription(greeting)
/// }
/// ```
#[derive(Clone, Copy, Debug)]
pub struct State<T>(pub T);

impl<T> Deref for State<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// A handler argument between the event and the connection.
#[diagnostic::on_unimplemented(
    message = "a handler cannot take `{Self}` as an argument",
    note = "between the envelope and the connection stand only `Context` and `ferrybox::State<T>`, which is not axum's"
)]
pub trait Argument: Sized + Send + 'static {
    fn needs() -> Option<TypeName>;
    fn extract(context: &Context) -> Result<Self, HandlerError>;
}

impl Argument for Context {
    fn needs() -> Option<TypeName> {
        None
    }

    fn extract(context: &Context) -> Result<Self, HandlerError> {
        Ok(context.clone())
    }
}

impl<T: Clone + Send + 'static> Argument for State<T> {
    fn needs() -> Option<TypeName> {
        Some(TypeName::of::<T>())
    }

    fn extract(context: &Context) -> Result<Self, HandlerError> {
        let state = context.0.surroundings.state.get();
        state.map(State).ok_or_else(|| format!("there is no state {}", type_name::<T>()).into())
    }
}

opaque_debug!(Context);
