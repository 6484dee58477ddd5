use ferrybox_core::{Event, HandlerError, Subscription};

#[derive(serde::Serialize, serde::Deserialize, Event)]
#[event(name = "shop.placed")]
struct Placed;

async fn no_envelope(_: Placed) -> Result<(), HandlerError> {
    Ok(())
}

fn main() {
    let _ = Subscription::new("x").on(no_envelope);
}
