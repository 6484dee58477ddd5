//! What only PostgreSQL brings.

mod connecting;
mod failover;
mod failures;
mod migrating;
mod neighbours;
mod ordering;
mod rights;
mod waiting;
