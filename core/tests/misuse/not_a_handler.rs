#![allow(unused)]

use ferrybox_core::{Context, Envelope, Event, HandlerError, Idempotent, Subscription};

#[derive(serde::Serialize, serde::Deserialize, Event)]
#[event(name = "shop.placed")]
struct Placed;
struct NoEvent;
struct Connection;
struct WebState;

type Handled = Result<(), HandlerError>;

async fn no_envelope(_: Placed) -> Handled {
    Ok(())
}

async fn no_event(_: Envelope<NoEvent>) -> Handled {
    Ok(())
}

async fn other_error(_: Envelope<Placed>, _: &mut Connection) -> std::io::Result<()> {
    Ok(())
}

async fn returns_a_value(_: Envelope<Placed>) -> Result<u64, HandlerError> {
    Ok(1)
}

fn not_async(_: Envelope<Placed>) -> Handled {
    Ok(())
}

async fn other_state(_: Envelope<Placed>, _: WebState, _: &mut Connection) -> Handled {
    Ok(())
}

async fn wrong_order(_: Envelope<Placed>, _: &mut Connection, _: Context) -> Handled {
    Ok(())
}

async fn not_send(_: Envelope<Placed>) -> Handled {
    let _held = std::rc::Rc::new(());
    std::future::ready(Ok(())).await
}

fn on<M>(handler: impl ferrybox_core::IntoHandler<M>) {}

fn main() {
    on(no_envelope);
    on(no_event);
    on(Idempotent::new(other_error));
    on(returns_a_value);
    on(not_async);
    on(Idempotent::new(other_state));
    on(Idempotent::new(wrong_order));
}

fn cannot_be_cloned() {
    // rustc moves a label of over 140 characters into a note, and this error's label holds the
    // file's whole path. The long name has it moved wherever the checkout is.
    struct SomethingThatTheClosureOwnsAndCannotClone;
    let unique = SomethingThatTheClosureOwnsAndCannotClone;
    on(async move |_: Envelope<Placed>| Ok(drop(unique)));
}

fn across_threads() {
    on(not_send);
}
