//! What only PostgreSQL brings.

mod changes;
mod connecting;
mod doctor;
mod failover;
mod failures;
mod guest;
mod migrating;
mod neighbours;
mod ordering;
mod rights;
mod waiting;
