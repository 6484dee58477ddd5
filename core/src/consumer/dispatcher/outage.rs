//! What keeps a subscription from working, and what its health says of that.

use tokio::time::Instant;

use crate::consumer::fate::LONGEST_EXCUSED_WAIT;
use crate::supervision::{Backoff, LoopHandle};
use crate::{Error, ErrorKind};

/// A fault that no retry should mend stops the service once it has come this often in a row. Until
/// then it may be of one connection, on which a handler has left a role or a setting.
const TRIES_BEFORE_FATAL: u32 = 20;

pub(super) struct Outage {
    handle: LoopHandle,
    backoff: Backoff,
    /// Nothing starts before this.
    until: Option<Instant>,
    lasting_faults: u32,
    /// Until when a handler's outage is taken to last, if no handler is seen to succeed.
    of_handlers_until: Option<Instant>,
}

impl Outage {
    pub(super) fn new(handle: LoopHandle) -> Self {
        Self {
            handle,
            backoff: Backoff::default(),
            until: None,
            lasting_faults: 0,
            of_handlers_until: None,
        }
    }

    /// When work may start again, if it may not now.
    pub(super) fn rests_until(&mut self, now: Instant) -> Option<Instant> {
        self.until = self.until.filter(|until| *until > now);
        self.until
    }

    /// Notes that a job could not be done or stored. Says when to look whether that is over.
    pub(super) fn met(&mut self, error: Error) -> Result<Option<Instant>, Error> {
        if error.kind() == ErrorKind::Contention || self.until.is_some() {
            return Ok(None);
        }
        // What is invalid may be so for one message, which must not stop the service.
        if !error.is_transient() && error.kind() != ErrorKind::Invalid {
            self.lasting_faults += 1;
            if self.lasting_faults >= TRIES_BEFORE_FATAL {
                return Err(error);
            }
        }
        self.handle.down(&error);
        self.until = Some(Instant::now() + self.backoff.next_wait());
        Ok(self.until)
    }

    /// Notes that a handler met an outage. Says when to look whether that is over.
    pub(super) fn met_by_handler(&mut self, error: &Error) -> Instant {
        self.handle.down(error);
        *self.of_handlers_until.insert(Instant::now() + 2 * LONGEST_EXCUSED_WAIT)
    }

    /// A message was finished.
    pub(super) fn is_over(&mut self) {
        self.of_handlers_until = None;
        self.inbox_answered();
    }

    /// The inbox works, which says nothing of what a handler met. Says when to ask again.
    pub(super) fn inbox_answered(&mut self) -> Option<Instant> {
        self.backoff.reset();
        self.lasting_faults = 0;
        self.of_handlers_until = self.of_handlers_until.filter(|until| *until > Instant::now());
        if self.of_handlers_until.is_none() {
            self.handle.up();
        }
        self.of_handlers_until
    }
}
