//! Makes handlers of the structs that implement one of the handler traits.

use std::marker::PhantomData;
use std::sync::Arc;

use super::shape::{Fits, Shape};
use super::{
    CommandHandler, Context, Handler, IntoHandler, Route, TransactionalCommandHandler,
    TransactionalHandler,
};
use crate::Envelope;

#[derive(Debug)]
pub struct Struct;
#[derive(Debug)]
pub struct StructWithConnection;
#[derive(Debug)]
pub struct Replying<M>(PhantomData<M>);

macro_rules! structs_handling {
    ($Input:ident: $Plain:ident as $plain:ty, $Transactional:ident as $transactional:ty) => {
        #[diagnostic::do_not_recommend]
        impl<H: $Plain> Shape<$plain> for H {}

        impl<H: $Plain, K> Fits<H, K> for $plain {
            fn route(handler: H) -> Route {
                let handler = Arc::new(handler);
                let call = move |input: Envelope<H::$Input>, context: Context| async move {
                    handler.handle(input, context).await
                };
                call.into_route()
            }
        }

        #[diagnostic::do_not_recommend]
        impl<H: $Transactional> Shape<$transactional> for H {}

        impl<H: $Transactional, K> Fits<H, K> for $transactional {
            fn route(handler: H) -> Route {
                let handler = Arc::new(handler);
                let call = async move |input: Envelope<H::$Input>,
                                       context: Context,
                                       connection: &mut H::Connection| {
                    handler.handle(input, context, connection).await
                };
                call.into_route()
            }
        }
    };
}

structs_handling!(Event: Handler as Struct, TransactionalHandler as StructWithConnection);
structs_handling!(Command: CommandHandler as Replying<Struct>, TransactionalCommandHandler as Replying<StructWithConnection>);
