//! Takes finished rows out of the outbox.

use std::collections::HashSet;

use ferrybox_core::{BatchReport, DeadLetter, Error, EventId};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::{Kind, Session, dead};

use super::Relay;
use crate::sql::relay::Row;
use crate::sql::relay::life::Life;
use crate::sql::relay::removal::{keep_unrouted, remove_confirmed, take};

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
    Ok(shelved)
}
