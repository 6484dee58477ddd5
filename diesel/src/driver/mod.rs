//! The client libraries, one folder for each: connecting, binding, decoding and cancelling. None of
//! them knows what a statement is for.

mod execution;
#[cfg(any(feature = "mysql", feature = "mariadb"))]
pub(crate) mod mysql;
pub(crate) mod pools;
#[cfg(feature = "postgres")]
pub(crate) mod postgres;
mod raw;
#[cfg(feature = "sqlite")]
pub(crate) mod sqlite;
#[cfg(any(feature = "deadpool", feature = "bb8"))]
mod users_pools;
mod watch;

pub(crate) use execution::{Execution, run_on};
pub(crate) use raw::Connect;
pub use raw::RawConnection;
pub use watch::Watch;
