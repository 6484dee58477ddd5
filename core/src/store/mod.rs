//! What the runtime needs from a database.

mod inbox;
mod outbox;
mod register;

pub use inbox::*;
pub use outbox::OutboxStore;
pub use register::{HandledType, Handles, Register};
