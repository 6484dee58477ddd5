//! What the runtime needs from a database.

mod inbox;
mod outbox;
mod permits;
mod queues;
mod saga;
mod wiring;

pub use inbox::*;
pub use outbox::OutboxStore;
pub use permits::{Application, Decision, Denial, Holdings, Usage};
pub use queues::{Item, QueueId};
pub use saga::{Address, Changes, Instance, Kept, Notes, Retrying, SagaId, SagaTransaction};
pub use wiring::Wiring;
