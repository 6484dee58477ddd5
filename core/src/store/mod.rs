//! What the runtime needs from a database.

mod inbox;
mod outbox;

pub use inbox::*;
pub use outbox::OutboxStore;
