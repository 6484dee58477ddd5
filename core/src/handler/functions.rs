//! Makes functions and closures handlers.

use std::marker::PhantomData;

use super::arguments::{Arguments, downcast, for_each_arity, route};
use super::context::Argument;
use super::input::Output;
use super::shape::{Awaited, Fits, Returned, Shape, Shared};
use super::{Invocation, Route};
use crate::type_map::TypeName;

#[derive(Debug)]
pub struct Function<A, Fut>(PhantomData<(A, Fut)>);
#[derive(Debug)]
pub struct FunctionWithConnection<A, C, O>(PhantomData<(A, C, O)>);

/// Calls a function with a tuple.
pub trait Takes<A, Fut> {
    fn call(self, arguments: A) -> Fut;
}

/// Names the future of a function that borrows a connection, so that it can be required to be `Send`.
pub trait Borrows<'c, A, C, O> {
    type Future: Future<Output = O> + Send + 'c;

    fn call(self, arguments: A, connection: &'c mut C) -> Self::Future;
}

macro_rules! functions {
    ($($X:ident $x:ident),*) => {
        #[diagnostic::do_not_recommend]
        impl<F, Fut, I, $($X: Argument),*> Shape<Function<(I, $($X),*), Fut>> for F
        where
            F: FnOnce(I, $($X),*) -> Fut,
        {
        }

        impl<F, Fut, I, $($X),*> Takes<(I, $($X),*), Fut> for F
        where
            F: FnOnce(I, $($X),*) -> Fut,
        {
            fn call(self, (input, $($x),*): (I, $($X),*)) -> Fut {
                self(input, $($x),*)
            }
        }

        #[diagnostic::do_not_recommend]
        impl<F, I, C, O, $($X),*> Shape<FunctionWithConnection<(I, $($X),*), C, O>> for F
        where
            F: AsyncFnOnce(I, $($X,)* &mut C) -> O,
        {
        }

        impl<'c, F, Fut, I, C: 'c, O, $($X),*> Borrows<'c, (I, $($X),*), C, O> for F
        where
            F: FnOnce(I, $($X,)* &'c mut C) -> Fut,
            Fut: Future<Output = O> + Send + 'c,
        {
            type Future = Fut;

            fn call(self, (input, $($x),*): (I, $($X),*), connection: &'c mut C) -> Fut {
                self(input, $($x,)* connection)
            }
        }
    };
}
for_each_arity!(functions);

impl<F, A, Fut, K, O, R> Fits<F, K> for Function<A, Fut>
where
    F: Takes<A, Fut> + Shared,
    A: Arguments,
    Fut: Awaited<Returned = O> + Send,
    O: Returned<K, Success = R>,
    R: Output<A::Input>,
{
    fn route(handler: F) -> Route {
        route(None, |arguments: A, _| async move { handler.call(arguments).await.into_result() })
    }
}

impl<F, A, C, K, O, R> Fits<F, K> for FunctionWithConnection<A, C, O>
where
    F: for<'c> Borrows<'c, A, C, O> + Shared,
    A: Arguments,
    C: Send + 'static,
    O: Returned<K, Success = R>,
    R: Output<A::Input>,
{
    fn route(handler: F) -> Route {
        route(Some(TypeName::of::<C>()), |arguments: A, invocation: Invocation| async move {
            let mut lent = invocation.borrow_transaction().await?;
            let connection = downcast(lent.open()?.connection())?;
            let result = handler.call(arguments, connection).await.into_result();
            lent.give_back(result)
        })
    }
}
