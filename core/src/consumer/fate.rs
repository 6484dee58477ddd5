//! What can become of a message, and why that is right. `docs/design.md` draws it.
//!
//! # Where a message is let go
//!
//! A delivery is acknowledged, or a waiting row deleted, only on one of these proofs.
//!
//! | It is | Proof |
//! |---|---|
//! | [`Outcome::Finished`] | The inbox has committed it as processed, refused, expired or dead, under its id and fingerprint |
//! | [`Outcome::Waiting`], or parked | The inbox has committed it as waiting, or has this very event |
//! | [`Outcome::Handled`] | Its plain handler returned `Ok`, and its reply is confirmed |
//! | [`Outcome::Buried`] | The broker has confirmed its dead letter |
//! | Skipped | One of [`Skip`] |
//!
//! Before that, a relay deletes an outbox row only by number, id and the outbox's life together,
//! once it is confirmed or in the commit that shelves it. All else is deleted by an operator, on
//! record, or by age.
//!
//! # Which failures spend no attempt
//!
//! Each is stored with its error and a growing wait, so it is listed as stuck. If even that cannot
//! be stored, the delivery stays unsettled, and health says why.
//!
//! | Failure | Ended by |
//! |---|---|
//! | [`Blame::Contention`] | The other transaction's end |
//! | [`Blame::Outage`] | The outage's end. Health is down until then |
//! | [`Blame::Doubtful`] | [`DOUBTS_ALLOWED`] of them for one message, after which they count |
//! | Any, during shutdown | The shutdown |
//! | Any, in a batch or shared commit | Halving, until the message is alone |
//! | The handler's own, while a breaker is open | A probe's success. One failed probe in ten counts |
//! | A crash | `handlers.crash_limit` crashes while it runs alone |
//! | This node has no handler for it | A node that has one, or `handlers.missing_handler_wait` |

use std::collections::HashMap;
use std::time::Duration;

use crate::handler_error::{Verdict, causes};
use crate::store::{Blame, Remaining};
use crate::transport::DeadLetter;
use crate::{Error, ErrorKind, EventId, HandlerError};

/// How often one message may lose its connection on one node, while the database is there.
const DOUBTS_ALLOWED: u32 = 5;
const FIRST_EXCUSED_WAIT: Duration = Duration::from_millis(250);
pub(super) const LONGEST_EXCUSED_WAIT: Duration = Duration::from_secs(4);
const MOST_EXCUSED_MESSAGES: usize = 4096;

/// Why a message is let go with no handler called.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Skip {
    /// The subscription does not take its type: not here, and, by a register that was read after
    /// the message came, not on any other node.
    NotTaken,
    /// The program or an operator has said that the subscription no longer takes its type.
    Dropped,
    /// The user's filter said no.
    Filtered,
    /// It is a replay for another subscription.
    ReplayForAnother,
    /// An event with its id and fingerprint is finished, or stored under another id.
    Copy,
}

/// What became of one message in a job.
#[derive(Clone, Debug)]
pub(super) enum Outcome {
    /// A plain handler succeeded, and nothing records that.
    Handled,
    /// The inbox has it as handled or dead, or it was a duplicate.
    Finished(Remaining),
    /// It waits in the inbox this long.
    Waiting(Duration),
    /// It did not run, and belongs in the inbox: its queue has waiting messages, its id is another
    /// event's, or its handler is on another node.
    MustWait,
    /// It did not run, for a limit, a breaker or its tenant's pause.
    Held,
    /// It stays where it is for another attempt, in a group of at most `group_limit`.
    Again { wait: Duration, attempts: u32, group_limit: usize },
    /// It is a dead letter on the broker.
    Buried(DeadLetter),
}

/// What follows from one message's failure.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Sentence {
    Retry(Duration),
    /// It is retried, and spends no attempt.
    Excused(Duration),
    Refused,
    Expired,
    Dead,
}

/// The blame that one of ferrybox's own errors carries.
pub(super) fn blame_of(error: &HandlerError) -> Option<Blame> {
    causes(error.cause()).find_map(|cause| match cause.downcast_ref::<Error>()?.kind() {
        ErrorKind::Unavailable => Some(Blame::Outage),
        ErrorKind::Contention => Some(Blame::Contention),
        _ => None,
    })
}

/// How often each message was excused since its last own failure, and how often in doubt.
#[derive(Default)]
pub(super) struct Excuses(HashMap<EventId, (u32, u32)>);

impl Excuses {
    /// `by_policy` is the wait after this attempt, if another is allowed.
    pub(super) fn judge(
        &self,
        id: EventId,
        (verdict, blame): (Verdict, Blame),
        by_policy: Option<Duration>,
        is_awaited: bool,
    ) -> Sentence {
        let (excused, doubts) = self.0.get(&id).copied().unwrap_or_default();
        let is_excused = match blame {
            Blame::Own => false,
            Blame::Contention | Blame::Outage => true,
            Blame::Doubtful => doubts < DOUBTS_ALLOWED,
        };
        match (verdict, by_policy) {
            (Verdict::ByPolicy, _) if is_excused => Sentence::Excused(
                (FIRST_EXCUSED_WAIT * (1 << (excused / 2).min(8))).min(LONGEST_EXCUSED_WAIT),
            ),
            (Verdict::Expired, _) => Sentence::Expired,
            (Verdict::Refused, _) if is_awaited => Sentence::Refused,
            (Verdict::Permanent | Verdict::Refused, _) | (_, None) => Sentence::Dead,
            (Verdict::RetryAfter(wait), _) | (_, Some(wait)) => Sentence::Retry(wait),
        }
    }

    /// Notes a failure that could be stored, which shows that the database was there.
    pub(super) fn note(&mut self, id: EventId, blame: Blame, sentence: &Sentence) {
        if blame == Blame::Own || !matches!(sentence, Sentence::Retry(_) | Sentence::Excused(_)) {
            self.0.remove(&id);
            return;
        }
        if self.0.len() >= MOST_EXCUSED_MESSAGES {
            self.0.retain(|known, _| *known == id || fastrand::u8(..8) > 0);
        }
        let (excused, doubts) = self.0.entry(id).or_default();
        *excused = excused.saturating_add(1);
        *doubts = doubts.saturating_add(u32::from(blame == Blame::Doubtful));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sentences(blame: Blame, count: usize) -> Vec<Sentence> {
        let (mut excuses, id) = (Excuses::default(), EventId::generate());
        let next = |_| {
            let sentence = excuses.judge(id, (Verdict::ByPolicy, blame), None, false);
            excuses.note(id, blame, &sentence);
            sentence
        };
        (0..count).map(next).collect()
    }

    #[test]
    fn an_outage_is_excused_for_ever_and_a_doubt_five_times() {
        assert_eq!(
            sentences(Blame::Outage, 100).pop(),
            Some(Sentence::Excused(LONGEST_EXCUSED_WAIT))
        );
        let doubts = sentences(Blame::Doubtful, 6);
        assert_eq!(doubts.iter().position(|one| *one == Sentence::Dead), Some(5));
        assert_eq!(sentences(Blame::Own, 1), [Sentence::Dead]);
    }
}
