//! Runs our statements on a connection that the user owns, inside their transaction.

mod contract;
mod of_diesel;
#[cfg(feature = "sea-orm")]
mod of_sea_orm;
#[cfg(feature = "sqlx")]
mod of_sqlx;
mod operation;
mod write_error;

pub use contract::Connection;
pub use operation::Operation;
pub use write_error::WriteError;
