//! Messages that a plain handler finished after their delivery had been parked or revoked. The copy
//! that then comes is skipped, or a handler that outlasts a broker's time-out would run for ever.

use std::collections::{HashSet, VecDeque};

use crate::identity::Fingerprint;
use crate::{EventId, Message};

/// Room for every slot's batch, with default settings.
const REMEMBERED: usize = 8192;

#[derive(Default)]
pub(super) struct Finished {
    known: HashSet<(EventId, Fingerprint)>,
    oldest_first: VecDeque<(EventId, Fingerprint)>,
}

fn identity(message: &Message) -> (EventId, Fingerprint) {
    (message.id(), message.fingerprint())
}

impl Finished {
    pub(super) fn remember(&mut self, message: &Message) {
        if self.oldest_first.len() == REMEMBERED
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.known.remove(&oldest);
        }
        self.known.insert(identity(message));
        self.oldest_first.push_back(identity(message));
    }

    pub(super) fn has(&self, message: &Message) -> bool {
        !self.known.is_empty() && self.known.contains(&identity(message))
    }

    pub(super) fn forget(&mut self, message: &Message) {
        self.known.remove(&identity(message));
    }
}
