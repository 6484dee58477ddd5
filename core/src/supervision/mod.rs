//! Runs loops, restarts them, and reports on them.

mod backoff;
mod health;
mod observer;
mod supervisor;

pub use backoff::Backoff;
pub use health::{Health, LoopHealth, LoopState, SubscriptionHealth};
pub(crate) use observer::Hooks;
pub use observer::{BatchReport, Observer};
pub use supervisor::{LoopHandle, Stage, Supervisor};
