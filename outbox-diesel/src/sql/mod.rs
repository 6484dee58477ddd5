//! Every statement of the outbox, a file or a folder for each role.

pub(crate) mod changes;
pub(crate) mod delayed;
pub(crate) mod relay;
pub(crate) mod scheduler;
pub(crate) mod schedules;
pub(crate) mod waking;
