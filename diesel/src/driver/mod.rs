//! The client libraries, one folder for each: connecting, binding, decoding and cancelling. None of
//! them knows what a statement is for.

mod bound;
mod execution;
mod fragment;
mod lists;
#[cfg(any(feature = "mysql", feature = "mariadb"))]
pub(crate) mod mysql;
pub(crate) mod pools;
#[cfg(feature = "postgres")]
pub(crate) mod postgres;
mod raw;
#[cfg(feature = "sea-orm")]
pub(crate) mod sea_orm;
#[cfg(feature = "sqlite")]
pub(crate) mod sqlite;
#[cfg(feature = "sqlx")]
pub(crate) mod sqlx;
#[cfg(feature = "sqlx")]
mod text;
#[cfg(any(feature = "deadpool", feature = "bb8"))]
mod users_pools;
mod watch;

pub(crate) use execution::Execution;
pub(crate) use fragment::{depth, run_on};
pub(crate) use raw::Connect;
pub use raw::RawConnection;
pub use watch::Watch;
