//! Finds which tenants have waiting messages that are due, a page at a time, round and round.

use std::time::Duration;

use tokio::time::Instant;

use super::finish::CONTENTION_REST;
use super::{Dispatcher, Event};
use crate::consumer::gates::Room;
use crate::consumer::shares::MOST_STORED;
use crate::store::Survey;
use crate::{Error, TenantId};

const PAGE: usize = 512;
const BETWEEN_ROUNDS: Duration = Duration::from_millis(50);
/// After a page it rests this many times as long as that took.
const RESTING: u32 = 4;

#[derive(Default)]
pub(super) struct Surveying {
    /// The last tenant so far, in the middle of a round.
    after: Option<TenantId>,
    began: Option<Instant>,
    rests_until: Option<Instant>,
    wants_room: bool,
}

impl Surveying {
    pub(super) fn is_under_way(&self) -> bool {
        self.began.is_some()
    }

    /// Whether it cannot go on until some of the known tenants have had their turn and left.
    pub(super) fn wants_room(&self) -> bool {
        self.wants_room
    }
}

impl Dispatcher {
    /// Reads the next page if it is time, or says when it will be.
    pub(super) fn survey(&mut self, now: Instant) -> Option<Instant> {
        let (surveying, inbox) = (&mut self.surveying, self.consumer.node.inbox.clone()?);
        let due = if surveying.after.is_some() { now } else { self.claim_at? };
        surveying.wants_room = self.by_tenant.as_ref()?.shares.stored() + PAGE > MOST_STORED;
        if surveying.is_under_way() || surveying.wants_room {
            return None;
        }
        let due = due.max(surveying.rests_until.unwrap_or(now));
        if due > now {
            return Some(due);
        }
        if surveying.after.is_none() {
            self.claim_at = None;
        }
        surveying.began = Some(now);
        let (consumer, after) = (self.consumer.clone(), surveying.after.clone());
        self.tasks.spawn(async move {
            Event::Surveyed(inbox.survey(consumer.name(), after.as_ref(), PAGE).await)
        });
        None
    }

    pub(super) fn on_surveyed(&mut self, survey: Result<Survey, Error>) -> Result<(), Error> {
        let now = Instant::now();
        let took = self.surveying.began.take().map_or(Duration::ZERO, |began| now - began);
        let Survey { mut tenants, next_due } = match survey {
            Ok(survey) => survey,
            Err(error) => {
                self.surveying.rests_until = Some(now + CONTENTION_REST);
                self.claim_by(now);
                return self.stalled(error);
            }
        };
        let mut has_found_work = false;
        for tenant in &tenants {
            match self.consumer.gates.room_for(tenant) {
                Room::At(until) => self.claim_by(until),
                room => {
                    has_found_work |= room != Room::Later;
                    self.note_stored(tenant);
                }
            }
        }
        // Otherwise the jobs will show whether handlers can work.
        if !has_found_work && self.lines.queued() == 0 {
            self.inbox_answered();
        }
        if let Some(wait) = next_due {
            self.claim_by(now + wait);
        }
        let is_last_page = tenants.len() < PAGE;
        let rest = (took * RESTING).clamp(
            if is_last_page { BETWEEN_ROUNDS } else { Duration::ZERO },
            Duration::from_secs(1),
        );
        self.surveying.rests_until = Some(now + rest);
        self.surveying.after = tenants.pop().filter(|_| !is_last_page);
        Ok(())
    }
}
