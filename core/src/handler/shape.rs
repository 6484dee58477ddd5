//! How the compiler finds what kind of handler something is, and what it says when that fails.
//!
//! Where several implementations could apply and none does, it cannot tell why. So [`Shape`] picks one
//! kind by as little as possible, and only [`Fits`] then asks for the rest.

use super::{IntoHandler, Route};
use crate::HandlerError;

#[diagnostic::on_unimplemented(
    message = "`{Self}` does not take a handler's arguments",
    label = "check its arguments, and their order",
    note = "first comes `Envelope<MyEvent>`; then up to three of `Context` and `ferrybox::State<T>`, which is not axum's",
    note = "`&mut` the connection comes last, in an `async fn`",
    note = "a closure needs its arguments' types written; a struct implements `Handler`; a method needs `ferrybox::method`"
)]
pub trait Shape<M> {}

/// A shape whose handler `H` has all else that it needs. `K` says which errors it may return.
pub trait Fits<H, K = OnlyHandlerError> {
    fn route(handler: H) -> Route;
}

impl<H: Shape<M>, M: Fits<H>> IntoHandler<M> for H {
    fn into_route(self) -> Route {
        M::route(self)
    }
}

/// With one possible error, a closure that ends in a bare `Ok(())` needs no type written.
#[derive(Debug)]
pub struct OnlyHandlerError;
#[derive(Debug)]
pub struct EveryError;

#[diagnostic::on_unimplemented(
    message = "a handler returns `Result<_, HandlerError>`, and this one returns `{Self}`",
    label = "check what it returns",
    note = "for `anyhow::Result` or an error type of your own, wrap it: `ferrybox::any_error(handler)`"
)]
pub trait Returned<K>: 'static {
    type Success;

    fn into_result(self) -> Result<Self::Success, HandlerError>;
}

#[diagnostic::do_not_recommend]
impl<R: 'static> Returned<OnlyHandlerError> for Result<R, HandlerError> {
    type Success = R;

    fn into_result(self) -> Self {
        self
    }
}

impl<R: 'static, E: Into<HandlerError> + 'static> Returned<EveryError> for Result<R, E> {
    type Success = R;

    fn into_result(self) -> Result<R, HandlerError> {
        self.map_err(E::into)
    }
}

#[diagnostic::on_unimplemented(
    message = "a handler must be async, and this one returns `{Self}` at once",
    label = "write `async fn`, or `async |..|`"
)]
pub trait Awaited: Future<Output = Self::Returned> {
    type Returned;
}

#[diagnostic::do_not_recommend]
impl<F: Future> Awaited for F {
    type Returned = F::Output;
}

/// A handler is cloned for each call. The compiler names what in a closure cannot be.
pub trait Shared: Clone + Send + Sync + 'static {}

impl<F: Clone + Send + Sync + 'static> Shared for F {}
