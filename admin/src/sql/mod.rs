//! Every statement of the admin API, a file for each role.

pub(crate) mod actions;
pub(crate) mod dead;
pub(crate) mod detail;
pub(crate) mod doctor;
pub(crate) mod filters;
pub(crate) mod health;
pub(crate) mod listing;
pub(crate) mod log;
pub(crate) mod schedules;
pub(crate) mod search;
mod sources;
pub(crate) mod subscriptions;
pub(crate) mod targets;
pub(crate) mod tenants;

/// Rows that one call looks through for matches.
pub(crate) const WINDOW: usize = 20_000;
