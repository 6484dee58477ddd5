#![allow(unused)]

use ferrybox_core::{Envelope, Event, HandlerError, handler};

#[derive(serde::Serialize, serde::Deserialize, Event)]
#[event(name = "shop.placed")]
struct Placed;

type Handled = Result<(), HandlerError>;

#[handler]
async fn no_name(_: Envelope<Placed>) -> Handled {
    Ok(())
}

#[handler(name = "x", retries = 3)]
async fn unknown_option(_: Envelope<Placed>) -> Handled {
    Ok(())
}

#[handler(name = "x")]
fn not_async(_: Envelope<Placed>) -> Handled {
    Ok(())
}

#[handler(name = "x")]
async fn no_event() -> Handled {
    Ok(())
}

#[handler(name = "x")]
async fn generic<E>(_: Envelope<E>) -> Handled {
    Ok(())
}

#[handler(name = "x", cron = "daily")]
async fn bad_cron(_: Envelope<Placed>) -> Handled {
    Ok(())
}

#[handler(name = "x", zone = "UTC")]
async fn zone_alone(_: Envelope<Placed>) -> Handled {
    Ok(())
}

#[handler(name = "x", cron = "0 9 * * *")]
async fn no_default(_: Envelope<Placed>) -> Handled {
    Ok(())
}

#[handler(name = "x")]
struct NoFunction;

fn main() {}
