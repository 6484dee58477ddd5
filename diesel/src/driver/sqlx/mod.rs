//! sqlx. It can publish on every database, and run everything else on PostgreSQL.

pub(crate) mod errors;
#[cfg(feature = "postgres")]
mod pool;
#[cfg(feature = "postgres")]
mod postgres;
mod values;

pub(crate) use values::Run;
