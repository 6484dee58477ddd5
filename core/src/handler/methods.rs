//! Makes handlers of a struct's methods.

use std::marker::PhantomData;
use std::sync::Arc;

use super::arguments::{Arguments, downcast, for_each_arity, route};
use super::context::Argument;
use super::input::Output;
use super::shape::{EveryError, Fits, Returned, Shape, Shared};
use super::{Context, Invocation, Route, State};
use crate::HandlerError;
use crate::type_map::TypeName;

/// Makes a handler of a method, so that one struct can handle several types of event.
///
/// After `&self`, the method takes what a function would. It may return any error.
///
/// ```
/// use std::sync::Arc;
/// # use ferrybox_core as ferrybox;
/// use ferrybox::{BoxError, Envelope, Event, Subscription, method};
///
/// #[derive(serde::Serialize, serde::Deserialize, Event)]
/// #[event(name = "shop.placed")]
/// struct Placed;
///
/// #[derive(serde::Serialize, serde::Deserialize, Event)]
/// #[event(name = "shop.shipped")]
/// struct Shipped;
///
/// struct Mailer { sender: String }
///
/// impl Mailer {
///     async fn thank(&self, _: Envelope<Placed>) -> Result<(), BoxError> {
///         Ok(println!("{} thanks you", self.sender))
///     }
///
///     async fn announce(&self, _: Envelope<Shipped>) -> Result<(), BoxError> {
///         Ok(println!("{} has shipped it", self.sender))
///     }
/// }
///
/// let mailer = Arc::new(Mailer { sender: "The shop".into() });
/// let mail = Subscription::new("mail")
///     .on(method(&mailer, Mailer::thank))
///     .on(method(&mailer, Mailer::announce));
/// ```
pub fn method<S, F>(of: &Arc<S>, method: F) -> Method<S, F> {
    Method { owner: Some(of.clone()), method }
}

/// The same, on the `Arc<S>` in the service's state.
pub fn method_of_state<S, F>(method: F) -> Method<S, F> {
    Method { owner: None, method }
}

/// A handler that [`method`] has made.
pub struct Method<S, F> {
    owner: Option<Arc<S>>,
    method: F,
}

impl<S, F: Clone> Clone for Method<S, F> {
    fn clone(&self) -> Self {
        Self { owner: self.owner.clone(), method: self.method.clone() }
    }
}

impl<S, F> std::fmt::Debug for Method<S, F> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Method").finish_non_exhaustive()
    }
}

impl<S: Send + Sync + 'static, F> Method<S, F> {
    fn owner(&self, context: &Context) -> Result<Arc<S>, HandlerError> {
        self.owner.clone().map_or_else(|| State::extract(context).map(|State(owner)| owner), Ok)
    }

    fn needs(&self) -> Option<TypeName> {
        self.owner.is_none().then(TypeName::of::<Arc<S>>)
    }
}

#[derive(Debug)]
pub struct Plain<A, O>(PhantomData<(A, O)>);
#[derive(Debug)]
pub struct WithConnection<A, C, O>(PhantomData<(A, C, O)>);

/// Names a method's future, so that it can be required to be `Send`.
pub trait OfOwner<'s, S, A, O> {
    type Future: Future<Output = O> + Send + 's;

    fn call(self, owner: &'s S, arguments: A) -> Self::Future;
}

/// The same, for one that borrows a connection too.
pub trait OfOwnerBorrows<'s, S, A, C, O> {
    type Future: Future<Output = O> + Send + 's;

    fn call(self, owner: &'s S, arguments: A, connection: &'s mut C) -> Self::Future;
}

macro_rules! methods {
    ($($X:ident $x:ident),*) => {
        #[diagnostic::do_not_recommend]
        impl<S, F, I, O, $($X: Argument),*> Shape<Plain<(I, $($X),*), O>> for Method<S, F>
        where
            F: AsyncFnOnce(&S, I, $($X),*) -> O,
        {
        }

        impl<'s, S: 's, F, Fut, I, O, $($X),*> OfOwner<'s, S, (I, $($X),*), O> for F
        where
            F: FnOnce(&'s S, I, $($X),*) -> Fut,
            Fut: Future<Output = O> + Send + 's,
        {
            type Future = Fut;

            fn call(self, owner: &'s S, (input, $($x),*): (I, $($X),*)) -> Fut {
                self(owner, input, $($x),*)
            }
        }

        #[diagnostic::do_not_recommend]
        impl<S, F, I, C, O, $($X),*> Shape<WithConnection<(I, $($X),*), C, O>> for Method<S, F>
        where
            F: AsyncFnOnce(&S, I, $($X,)* &mut C) -> O,
        {
        }

        impl<'s, S: 's, F, Fut, I, C: 's, O, $($X),*> OfOwnerBorrows<'s, S, (I, $($X),*), C, O> for F
        where
            F: FnOnce(&'s S, I, $($X,)* &'s mut C) -> Fut,
            Fut: Future<Output = O> + Send + 's,
        {
            type Future = Fut;

            fn call(self, owner: &'s S, (input, $($x),*): (I, $($X),*), connection: &'s mut C) -> Fut {
                self(owner, input, $($x,)* connection)
            }
        }
    };
}
for_each_arity!(methods);

impl<S, F, A, K, O, R> Fits<Method<S, F>, K> for Plain<A, O>
where
    S: Send + Sync + 'static,
    F: for<'s> OfOwner<'s, S, A, O> + Shared,
    A: Arguments,
    O: Returned<EveryError, Success = R>,
    R: Output<A::Input>,
{
    fn route(handler: Method<S, F>) -> Route {
        let needs = handler.needs();
        let call = |arguments: A, invocation: Invocation| async move {
            let owner = handler.owner(&invocation.context)?;
            handler.method.call(&owner, arguments).await.into_result()
        };
        route(None, call).needing(needs)
    }
}

impl<S, F, A, C, K, O, R> Fits<Method<S, F>, K> for WithConnection<A, C, O>
where
    S: Send + Sync + 'static,
    F: for<'s> OfOwnerBorrows<'s, S, A, C, O> + Shared,
    A: Arguments,
    C: Send + 'static,
    O: Returned<EveryError, Success = R>,
    R: Output<A::Input>,
{
    fn route(handler: Method<S, F>) -> Route {
        let needs = handler.needs();
        let call = |arguments: A, invocation: Invocation| async move {
            let owner = handler.owner(&invocation.context)?;
            let mut lent = invocation.borrow_transaction().await?;
            let connection = downcast(lent.open()?.connection())?;
            let result = handler.method.call(&owner, arguments, connection).await.into_result();
            lent.give_back(result)
        };
        route(Some(TypeName::of::<C>()), call).needing(needs)
    }
}
