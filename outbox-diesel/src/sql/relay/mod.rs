//! The relay's statements. Those that wake it are in [`waking`](super::waking).

pub(crate) mod holds;
pub(crate) mod lanes;
pub(crate) mod life;
pub(crate) mod read;
pub(crate) mod removal;

use ferrybox_core::Message;

/// A row of the outbox.
#[derive(Clone, Debug)]
pub(crate) struct Row {
    pub(crate) seq: i64,
    pub(crate) lane: i64,
    pub(crate) message: Message,
    /// Whether it has been stored for a subscription in another process.
    pub(crate) stored_elsewhere: bool,
}
