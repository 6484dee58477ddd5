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
mod plain_sql;
mod rights;
mod scopes;
mod sharing;
mod waiting;
