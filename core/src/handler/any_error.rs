use super::Route;
use super::shape::{EveryError, Fits, Shape};

/// Lets a handler return `anyhow::Result`, or any other error that `?` turns into a
/// [`HandlerError`](crate::HandlerError).
///
/// Each such error is retried. For another verdict, wrap what
/// [`HandlerError::into_error`](crate::HandlerError::into_error) returns, as in
/// `bail!(HandlerError::permanent("no such order").into_error())`.
///
/// ```
/// # use ferrybox_core as ferrybox;
/// use ferrybox::{Idempotent, Message, Subscription, any_error};
///
/// async fn archive(message: Message) -> std::io::Result<()> {
///     std::fs::write(message.id().to_string(), message.payload())
/// }
///
/// let archive = Subscription::new("archive").pattern("**").on(Idempotent::new(any_error(archive)));
/// ```
pub fn any_error<H>(handler: H) -> AnyError<H> {
    AnyError(handler)
}

/// A handler that [`any_error`] has wrapped.
#[derive(Clone, Debug)]
pub struct AnyError<H>(H);

#[diagnostic::do_not_recommend]
impl<H, M> Shape<AnyError<M>> for AnyError<H> {}

impl<H: Shape<M>, M: Fits<H, EveryError>, K> Fits<AnyError<H>, K> for AnyError<M> {
    fn route(AnyError(handler): AnyError<H>) -> Route {
        M::route(handler)
    }
}
