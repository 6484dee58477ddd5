//! What the runtime needs from a database.

mod inbox;
mod outbox;
mod wiring;

pub use inbox::*;
pub use outbox::OutboxStore;
pub use wiring::Wiring;
