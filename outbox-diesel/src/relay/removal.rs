//! Takes finished rows out of the outbox.

use std::collections::HashSet;

use ferrybox_core::internal::Notice;
use ferrybox_core::{BatchReport, DeadLetter, Error, EventId, FailureKind, Message};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::{Kind, Session, dead, outbox};

use super::Relay;
use crate::sql::relay::Row;
use crate::sql::relay::life::Life;
use crate::sql::relay::removal::{keep_unrouted, remove_confirmed, take};

const LONG_RUN: usize = 256;

/// Where a row goes that was not simply confirmed.
#[derive(Clone)]
pub(super) enum Shelf {
    Unrouted,
    Dead(Vec<DeadLetter>),
}

/// Rows to remove in one transaction.
#[derive(Default)]
pub(super) struct Removal {
    /// By [`Kind`].
    confirmed: [Vec<(i64, EventId)>; 3],
    pub(super) shelved: Vec<(Row, Shelf)>,
}

pub(super) struct Removed {
    pub(super) report: BatchReport,
    /// Whether every confirmed row was still there.
    pub(super) found_all: bool,
}

#[derive(Default)]
pub(super) struct Shelved {
    pub(super) unrouted: usize,
    pub(super) dead: Vec<DeadLetter>,
}

impl Removal {
    pub(super) fn confirm(&mut self, row: &Row) {
        self.confirmed[Kind::of(&row.message) as usize].push((row.seq, row.message.id()));
    }

    /// Takes what to remove now. A broker confirms out of order, so in a backlog the newest rows have
    /// gaps between them. Where those cost much, they stay until the next removal, when the gaps have closed.
    pub(super) fn take_ripe(&mut self, prefers_runs: bool) -> Self {
        let mut ripe = std::mem::take(self);
        let rows = &mut ripe.confirmed[Kind::Immediate as usize];
        if prefers_runs && ripe.shelved.is_empty() {
            rows.sort_unstable_by_key(|(seq, _)| *seq);
            let runs = rows.chunk_by(|(seq, _), (next, _)| seq + 1 == *next);
            let scattered: usize =
                runs.rev().map(<[_]>::len).take_while(|length| *length < LONG_RUN).sum();
            if scattered < rows.len() {
                self.confirmed[Kind::Immediate as usize] = rows.split_off(rows.len() - scattered);
            }
        }
        ripe
    }

    pub(super) fn len(&self) -> usize {
        self.confirmed.iter().map(Vec::len).sum::<usize>() + self.shelved.len()
    }

    pub(super) fn confirmed(&self) -> impl Iterator<Item = i64> {
        self.confirmed.iter().flatten().map(|(seq, _)| *seq)
    }

    pub(super) fn seqs(&self) -> impl Iterator<Item = i64> {
        self.confirmed().chain(self.shelved.iter().map(|(row, _)| row.seq))
    }

    /// Needs no fence: whoever has a row confirmed may remove it.
    pub(super) async fn commit(&self, relay: &Relay, life: Life) -> Result<Removed, Error> {
        let (database, keeps_history) = (&relay.database, *relay.keeps_history.lock());
        let mut transaction = database.transaction().await?;
        let mut found_all = true;
        for kind in Kind::ALL {
            let rows = &self.confirmed[kind as usize];
            let history = keeps_history[kind as usize].then_some(kind);
            found_all &= remove_confirmed(database, &mut transaction, life, rows, history).await?
                == rows.len();
        }
        let shelved = shelve(database, &mut transaction, life, &self.shelved).await?;
        transaction.commit().await?;

        // A subscription has reported its own.
        let own = shelved.dead.iter().filter(|letter| letter.subscription().is_none());
        own.for_each(|letter| relay.observer.dead_letter(letter));
        let mut report = BatchReport::default();
        report.sent = self.len() - self.shelved.len();
        (report.unrouted, report.dead) = (shelved.unrouted, shelved.dead.len());
        Ok(Removed { report, found_all })
    }
}

/// Moves rows to their shelves, but for those that another relay has removed already.
pub(super) async fn shelve(
    database: &Database,
    transaction: &mut Session,
    life: Life,
    rows: &[(Row, Shelf)],
) -> Result<Shelved, Error> {
    if rows.is_empty() {
        return Ok(Shelved::default());
    }
    let meant: Vec<_> = rows.iter().map(|(row, _)| (row.seq, row.message.id())).collect();
    let removed: HashSet<i64> =
        take(database, transaction, life, &meant).await?.into_iter().collect();
    let (mut unrouted, mut letters) = (Vec::new(), Vec::new());
    for (row, shelf) in rows.iter().filter(|(row, _)| removed.contains(&row.seq)) {
        match shelf {
            Shelf::Unrouted => unrouted.push(&row.message),
            Shelf::Dead(dead) => letters.extend(dead.iter().cloned()),
        }
    }
    if let Some(first) = unrouted.first() {
        let (count, event_type) = (unrouted.len(), first.event_type());
        tracing::warn!(count, event_type, "no subscription matches; kept as unrouted");
    }
    let shelved = Shelved { unrouted: unrouted.len(), dead: letters };
    transaction.execute_all(keep_unrouted(database, &unrouted)).await?;
    transaction
        .execute_all(dead::append(database, shelved.dead.iter().map(|letter| (letter, None))))
        .await?;
    // A subscription has told of its own.
    let own = shelved.dead.iter().filter(|letter| letter.subscription().is_none());
    let notices: Vec<_> = own.filter_map(notice_of).collect();
    transaction.execute_all(outbox::append(database, &notices)).await?;
    Ok(shelved)
}

/// What tells a command's sender that it died before any handler saw it.
pub(super) fn notice_of(letter: &DeadLetter) -> Option<Message> {
    let command = Some(letter.message()).filter(|message| message.needs_receiver())?;
    let notice = Notice::new(command, FailureKind::Dead, letter.reason()).without_command();
    let mut notice = notice.to_message(command);
    command.source().clone_into(&mut notice.metadata_mut().source);
    Some(notice)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scattered_rows_behind_a_long_run_stay_for_one_removal() {
        let mut finished = Removal::default();
        let seqs = [305, 1, 303].into_iter().chain(3..=300);
        finished.confirmed[0] = seqs.map(|seq| (seq, EventId::generate())).collect();
        assert_eq!(finished.take_ripe(true).seqs().max(), Some(300));
        assert_eq!(finished.take_ripe(true).seqs().collect::<Vec<_>>(), [303, 305]);
        assert_eq!(finished.len(), 0);
    }
}
