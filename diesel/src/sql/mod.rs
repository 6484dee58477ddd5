//! The statements on the tables that the outbox and the inbox share, a file for each role.

pub(crate) mod cleaning;
pub mod dead;
pub mod failures;
pub mod handled_types;
pub(crate) mod measuring;
mod message;
pub(crate) mod nodes;
pub mod origin;
pub mod outbox;
pub mod processed;
pub mod sagas;
pub(crate) mod schema;
pub mod subscriptions;
pub mod tenants;
mod twins;
pub mod waiting;

pub use message::{Kind, message_rows};
