//! Connections, migrations and leases that the ferrybox outbox and inbox share.
//!
//! Applications use the `ferrybox` crate, which re-exports the public part of this.

// With no database feature there is nothing to connect to, and most of the crate is unreachable.
#![cfg_attr(
    not(any(feature = "postgres", feature = "sqlite", feature = "mysql", feature = "mariadb")),
    allow(unused)
)]

mod blame;
mod cause;
mod clock;
mod connection;
mod database;
mod default_level;
mod dialect;
mod driver;
mod error;
mod lease;
mod migrate;
mod mistyped;
mod retention;
mod samples;
mod session;
mod shares;
mod sql;
mod statement;

pub use connection::{Connection, WriteError};
pub use database::{Database, DatabaseBuilder};
pub use dialect::Dialect;
pub use driver::pools::Pool;
#[cfg(feature = "sqlite")]
pub use driver::sqlite::AsyncSqliteConnection;
#[cfg(feature = "sea-orm")]
pub use sea_orm;
#[cfg(feature = "sqlx")]
pub use sqlx;
pub use {diesel, diesel_async};

/// What the other ferrybox crates build on. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::blame::blame_in;
    pub use crate::cause::Cause;
    pub use crate::clock::{Clock, micros, wait_of};
    pub use crate::connection::Operation;
    pub use crate::dialect::{Engine, mysql, postgres};
    pub use crate::driver::{RawConnection, Watch};
    pub use crate::error::{is_poolers_mix_up, sqlstate};
    pub use crate::lease::{Lease, LeaseState};
    /// Deletes finished rows.
    pub mod retention {
        pub use crate::retention::{Cleaner, history};
    }
    pub use crate::samples::{Sample, spawn_sampler};
    pub use crate::session::Session;
    pub use crate::sql::measuring::{Backlogs, Size};
    pub use crate::sql::nodes::{Load, Node, Role};
    pub use crate::sql::{
        Kind, dead, failures, handled_types, message_rows, origin, outbox, processed, sagas,
        subscriptions, tenants, waiting,
    };
    pub use crate::statement::{FromRow, Row, Rows, Statement, Value, decode};
}
