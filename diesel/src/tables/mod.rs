//! Writes to the tables that both the outbox and the inbox put rows in.

pub mod dead;
pub mod failures;
pub mod handled_types;
mod message;
pub mod outbox;
pub mod processed;
pub mod subscriptions;
pub mod waiting;

pub use message::{Kind, message_rows};
