//! What only PostgreSQL brings.

mod connecting;
mod ordering;
mod rights;
mod waiting;
