//! What one node knows of one limit and one breaker: a whole subscription's, or a tenant's.

use std::time::Duration;

use tokio::time::Instant;

use super::circuit::Circuit;
use crate::Limit;

/// A call is let in this long before its time, so that a high rate does not hang on the timer's precision.
const LEAD: i64 = 20_000;

/// Whether calls may start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::consumer) enum Room {
    For(usize),
    At(Instant),
    /// Not before a job ends, or an operator acts.
    Later,
}

/// The present, and the same in the microseconds that rates are counted in.
#[derive(Clone, Copy)]
pub(super) struct Now {
    pub(super) instant: Instant,
    pub(super) micros: i64,
}

#[derive(Default)]
pub(super) struct Gate {
    /// Jobs that have been started, and have not come to the gate yet.
    pub(super) expected: usize,
    pub(super) running: usize,
    pub(super) paid_until: i64,
    /// How many calls the other nodes leave to this one, and when to ask for more.
    pub(super) ceiling: Option<(usize, Instant)>,
    pub(super) circuit: Circuit,
}

impl Gate {
    /// The room behind `ahead` calls that are on their way.
    pub(super) fn room(&self, limit: Limit, ahead: usize, now: Now) -> Room {
        let taken = self.running + ahead;
        let mut room = limit.most_at_once().unwrap_or(usize::MAX).saturating_sub(taken);
        if let Some((most, until)) = self.ceiling.filter(|(_, until)| *until > now.instant) {
            if most <= taken {
                return Room::At(until);
            }
            room = room.min(most - taken);
        }
        if let Some(open) = &self.circuit.open {
            if open.probe_at > now.instant {
                return Room::At(open.probe_at);
            }
            room = room.min(usize::from(open.probe.is_none() && ahead == 0));
        }
        if let Some(pace) = limit.pace() {
            let paid_until = self.paid_until.max(now.micros) + pace.interval * ahead as i64;
            let early_by = pace.next_start(paid_until) - LEAD - now.micros;
            if early_by > 0 {
                return Room::At(now.instant + Duration::from_micros(early_by.unsigned_abs()));
            }
            room = room.min(1 + (-early_by / pace.interval) as usize);
        }
        if room == 0 { Room::Later } else { Room::For(room) }
    }

    /// Whether no call is under way, and none is paid for or refused beyond now.
    pub(super) fn is_idle(&self, now: Now) -> bool {
        self.expected + self.running == 0
            && self.paid_until <= now.micros
            && self.ceiling.is_none_or(|(_, until)| until <= now.instant)
    }
}
