//! Makes functions, closures and structs handlers.

use std::sync::Arc;

use super::context::Argument;
use super::input::{Input, Output};
use super::{
    Context, Handler, HandlerError, HandlerService, IntoHandler, Invocation, LastCall, Route,
    TransactionalHandler,
};
use crate::Envelope;
use crate::type_map::TypeName;

#[derive(Debug)]
pub struct Function;
#[derive(Debug)]
pub struct FunctionWithConnection;
#[derive(Debug)]
pub struct Struct;
#[derive(Debug)]
pub struct StructWithConnection;

/// Names the future of a function that borrows a connection, so that it can be required to be `Send`.
pub trait Borrows<'c, Arguments, C, R> {
    type Future: Future<Output = Result<R, HandlerError>> + Send + 'c;

    fn call(self, arguments: Arguments, connection: &'c mut C) -> Self::Future;
}

fn keep_reply<I>(context: &Context, output: impl Output<I>) -> Result<(), HandlerError> {
    context.replace_reply(output.into_reply()?);
    Ok(())
}

async fn call_with_connection<F, A, C: Send + 'static, R>(
    handler: F,
    arguments: A,
    invocation: &Invocation,
) -> Result<R, HandlerError>
where
    F: for<'c> Borrows<'c, A, C, R>,
{
    const ENDED: &str = "the handler's transaction has ended";
    let mut lent = invocation.transaction.as_ref().ok_or(ENDED)?.lock().await;
    if lent.last_call != LastCall::Clean {
        return Err("a layer called the handler again in a transaction where it had failed".into());
    }
    lent.last_call = LastCall::Interrupted;
    let connection = lent.transaction.as_mut().and_then(|open| open.connection()?.downcast_mut());
    let result = handler.call(arguments, connection.ok_or(ENDED)?).await;
    lent.last_call = if result.is_ok() { LastCall::Clean } else { LastCall::Failed };
    result
}

macro_rules! handlers_taking {
    ($($X:ident $x:ident),*) => {
        #[diagnostic::do_not_recommend]
        impl<F, Fut, I, R, $($X),*> IntoHandler<(Function, I, R, $($X),*)> for F
        where
            F: FnOnce(I, $($X),*) -> Fut + Clone + Send + Sync + 'static,
            Fut: Future<Output = Result<R, HandlerError>> + Send,
            I: Input,
            R: Output<I>,
            $($X: Argument,)*
        {
            fn into_route(self) -> Route {
                let service = HandlerService::new(move |Invocation { messages, context, .. }| {
                    let handler = self.clone();
                    async move {
                        let input = I::read(&messages)?;
                        $(let $x = $X::extract(&context)?;)*
                        keep_reply(&context, handler(input, $($x),*).await?)
                    }
                });
                Route::new::<I, R>(None, &[$($X::needs()),*], service)
            }
        }

        impl<'c, F, Fut, I, C: 'c, R, $($X),*> Borrows<'c, (I, $($X),*), C, R> for F
        where
            F: FnOnce(I, $($X,)* &'c mut C) -> Fut,
            Fut: Future<Output = Result<R, HandlerError>> + Send + 'c,
        {
            type Future = Fut;

            fn call(self, (input, $($x),*): (I, $($X),*), connection: &'c mut C) -> Fut {
                self(input, $($x,)* connection)
            }
        }

        #[diagnostic::do_not_recommend]
        impl<F, I, C, R, $($X),*> IntoHandler<(FunctionWithConnection, I, R, C, $($X),*)> for F
        where
            F: AsyncFnOnce(I, $($X,)* &mut C) -> Result<R, HandlerError>,
            F: for<'c> Borrows<'c, (I, $($X),*), C, R> + Clone + Send + Sync + 'static,
            I: Input,
            C: Send + 'static,
            R: Output<I>,
            $($X: Argument,)*
        {
            fn into_route(self) -> Route {
                let service = HandlerService::new(move |invocation: Invocation| {
                    let handler = self.clone();
                    async move {
                        let input = I::read(&invocation.messages)?;
                        let arguments = (input, $($X::extract(&invocation.context)?),*);
                        let output = call_with_connection(handler, arguments, &invocation).await?;
                        keep_reply(&invocation.context, output)
                    }
                });
                Route::new::<I, R>(Some(TypeName::of::<C>()), &[$($X::needs()),*], service)
            }
        }
    };
}

handlers_taking!();
handlers_taking!(X1 x1);
handlers_taking!(X1 x1, X2 x2);
handlers_taking!(X1 x1, X2 x2, X3 x3);

#[diagnostic::do_not_recommend]
impl<H: Handler> IntoHandler<Struct> for H {
    fn into_route(self) -> Route {
        let handler = Arc::new(self);
        let call = move |event: Envelope<H::Event>, context: Context| async move {
            handler.handle(event, context).await
        };
        call.into_route()
    }
}

#[diagnostic::do_not_recommend]
impl<H: TransactionalHandler> IntoHandler<StructWithConnection> for H {
    fn into_route(self) -> Route {
        let handler = Arc::new(self);
        let call = async move |event: Envelope<H::Event>,
                               context: Context,
                               connection: &mut H::Connection| {
            handler.handle(event, context, connection).await
        };
        call.into_route()
    }
}
