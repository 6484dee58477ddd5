//! Tools for tests: a kit for services that use ferrybox, and a conformance suite for transports.
//!
//! Like assertions, they report a failure by panicking.

pub mod conformance;
#[cfg(feature = "kit")]
mod kit;

#[cfg(feature = "kit")]
pub use kit::TestKit;
