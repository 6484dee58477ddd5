//! The wire format: CloudEvents 1.0.
//!
//! Messages are written in binary mode. Reading also accepts structured mode, and the header
//! spellings of other producers.

mod attributes;
mod binary;
mod headers;
#[cfg(feature = "runtime")]
mod plain;
mod structured;
mod unreadable;

pub use binary::{Binding, WireMessage};
#[cfg(feature = "runtime")]
pub use plain::Place;
#[cfg(feature = "runtime")]
pub(crate) use plain::from_plain_json;
pub use structured::{from_json, to_json};
pub use unreadable::UNREADABLE;
