//! Runs loops, restarts them, and reports on them.

mod backoff;
mod health;
mod hooks;
mod observer;
mod supervisor;

pub use backoff::Backoff;
pub use health::{Health, LoopHealth, LoopState, SubscriptionHealth};
pub use hooks::{BatchReport, FailureReport, HandledBatch, Report};
pub(crate) use hooks::{Hooks, Worker};
pub use observer::Observer;
pub use supervisor::{LoopHandle, Stage, Supervisor};
