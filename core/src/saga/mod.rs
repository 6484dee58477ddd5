//! Processes of many steps, whose state, messages and timers commit together.
//!
//! A saga is a stored state machine: a [`SagaState`], and plain functions that do no I/O. [`Saga`]
//! says which function takes which message. `docs/sagas.md` has a whole one.

mod builder;
mod definition;
mod progress;
mod state;
mod step;
mod transaction;

pub use builder::Saga;
pub use ferrybox_macros::SagaState;
pub use state::SagaState;
#[doc(hidden)]
pub use state::read as read_state;
pub use step::{Next, Step, Turn};

pub use crate::store::SagaId;
