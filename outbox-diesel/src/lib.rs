//! The transactional outbox of ferrybox, with its relay and scheduler, on Diesel.

mod changes;
mod delayed;
mod listener;
mod outbox;
mod relay;
mod reminders;
mod running;
mod scheduler;
mod schedules;
mod sql;

pub use changes::{Change, ChangeKind, TableChanges, TableRow};
pub use delayed::Amendment;
pub use ferrybox_core::Due;
pub use outbox::Outbox;

/// What the other ferrybox crates build on. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::running::Unrelayed;
    pub use crate::sql::schedules::{ScheduleChange, edit, set_frozen};
}
