//! What a handler takes before its connection, as a tuple.

use super::context::Argument;
use super::input::{Input, Output};
use super::invocation::ENDED;
use super::{Context, HandlerService, Invocation, Route};
use crate::type_map::TypeName;
use crate::{HandlerError, Message};

pub trait Arguments: Sized + Send + 'static {
    type Input: Input;

    fn needs() -> Vec<TypeName>;
    fn extract(messages: &[Message], context: &Context) -> Result<Self, HandlerError>;
}

/// Calls a macro for each number of arguments that may follow the event.
macro_rules! for_each_arity {
    ($name:ident) => {
        $name!();
        $name!(X1 x1);
        $name!(X1 x1, X2 x2);
        $name!(X1 x1, X2 x2, X3 x3);
    };
}
pub(super) use for_each_arity;

macro_rules! arguments {
    ($($X:ident $x:ident),*) => {
        impl<I: Input, $($X: Argument),*> Arguments for (I, $($X),*) {
            type Input = I;

            fn needs() -> Vec<TypeName> {
                [None, $($X::needs()),*].into_iter().flatten().collect()
            }

            fn extract(messages: &[Message], _context: &Context) -> Result<Self, HandlerError> {
                Ok((I::read(messages)?, $($X::extract(_context)?),*))
            }
        }
    };
}
for_each_arity!(arguments);

/// A route that reads the arguments, has `call` handle them, and keeps its reply.
pub(super) fn route<A, R, Fut>(
    connection: Option<TypeName>,
    call: impl FnOnce(A, Invocation) -> Fut + Clone + Send + Sync + 'static,
) -> Route
where
    A: Arguments,
    R: Output<A::Input>,
    Fut: Future<Output = Result<R, HandlerError>> + Send,
{
    let service = HandlerService::new(move |invocation: Invocation| {
        let call = call.clone();
        async move {
            let context = invocation.context.clone();
            let arguments = A::extract(&invocation.messages, &context)?;
            context.replace_reply(call(arguments, invocation).await?.into_reply()?);
            Ok(())
        }
    });
    Route::new::<A::Input, R>(connection, A::needs(), service)
}

/// The inbox's connection, as the type that the handler takes.
pub(super) fn downcast<C: 'static>(
    connection: Option<&mut dyn std::any::Any>,
) -> Result<&mut C, HandlerError> {
    Ok(connection.and_then(|connection| connection.downcast_mut()).ok_or(ENDED)?)
}
