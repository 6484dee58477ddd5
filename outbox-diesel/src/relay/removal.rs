//! Takes finished rows out of the outbox.

use std::collections::HashSet;

use ferrybox_core::bytes::Bytes;
use ferrybox_core::{BatchReport, DeadLetter, Error};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::{Kind, Session, Statement, Value, dead, message_rows};

use super::Relay;
use super::window::Row;

const ATTEMPTED: &str = "remove rows from the outbox";
/// Rows are deleted by their range if they are at least one in this many of it.
const SPARSEST_RANGE: usize = 4;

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
    confirmed: [Vec<i64>; 3],
    pub(super) shelved: Vec<(Row, Shelf)>,
}

#[derive(Default)]
pub(super) struct Shelved {
    pub(super) unrouted: usize,
    pub(super) dead: Vec<DeadLetter>,
}

impl Removal {
    pub(super) fn confirm(&mut self, row: &Row) {
        self.confirmed[Kind::of(&row.message) as usize].push(row.seq);
    }

    pub(super) fn len(&self) -> usize {
        self.confirmed.iter().map(Vec::len).sum::<usize>() + self.shelved.len()
    }

    pub(super) fn seqs(&self) -> impl Iterator<Item = i64> {
        self.confirmed.iter().flatten().copied().chain(self.shelved.iter().map(|(row, _)| row.seq))
    }

    /// Needs no fence: whoever has a row confirmed may remove it.
    pub(super) async fn commit(&self, relay: &Relay) -> Result<BatchReport, Error> {
        let (database, kept) = (&relay.database, &relay.settings.retention);
        let history = [kept.sent, kept.sent_delayed, kept.sent_recurring];
        let mut transaction = database.transaction().await?;
        for kind in Kind::ALL {
            let seqs = &self.confirmed[kind as usize];
            let history = history[kind as usize].map(|_| kind);
            transaction.execute_all(remove(database, seqs, history)).await?;
        }
        let shelved = shelve(database, &mut transaction, &self.shelved).await?;
        transaction.commit().await?;

        // A subscription has reported its own.
        let own = shelved.dead.iter().filter(|letter| letter.subscription().is_none());
        own.for_each(|letter| relay.observer.dead_letter(letter));
        let mut report = BatchReport::default();
        report.sent = self.len() - self.shelved.len();
        (report.unrouted, report.dead) = (shelved.unrouted, shelved.dead.len());
        Ok(report)
    }
}

/// Statements that delete confirmed rows, and keep them as history of this kind, if there is one.
fn remove(database: &Database, seqs: &[i64], history: Option<Kind>) -> Vec<Statement> {
    let (Some(&first), Some(&last)) = (seqs.iter().min(), seqs.iter().max()) else {
        return Vec::new();
    };
    let span = usize::try_from(last - first).unwrap_or(usize::MAX);
    // PostgreSQL descends the index anew for each number in a list, so a range costs far less.
    let is_dense = database.choose(span / SPARSEST_RANGE < seqs.len(), false);
    let (condition, which) = match is_dense {
        true => ("seq between $3 and $4 and get_bit($1, seq - $3) = 1", bitmap(seqs, first, span)),
        false => ("seq {in $1}", seqs.to_vec().into()),
    };
    let delete = format!("delete from @outbox where {condition}");
    let keep = "insert into @sent (at, seq, kind, {message}) select {now}, seq, $2, {message} from";
    let steps = match history {
        None => vec![delete],
        Some(_) => database.choose(
            vec![format!("with gone as ({delete} returning *) {keep} gone")],
            vec![format!("{keep} @outbox where {condition}"), delete],
        ),
    };
    let kind = history.map(|kind| kind as i64);
    let bound =
        |step| database.sql(ATTEMPTED, step).bind(which.clone()).bind(kind).bind(first).bind(last);
    steps.into_iter().map(bound).collect()
}

/// One bit for each number from `first` on, as `get_bit` counts them.
fn bitmap(seqs: &[i64], first: i64, span: usize) -> Value {
    let mut bytes = vec![0_u8; span / 8 + 1];
    for offset in seqs.iter().map(|seq| (seq - first) as usize) {
        bytes[offset / 8] |= 1 << (offset % 8);
    }
    Bytes::from(bytes).into()
}

/// Moves rows to their shelves, but for those that another relay has removed already.
pub(super) async fn shelve(
    database: &Database,
    transaction: &mut Session,
    rows: &[(Row, Shelf)],
) -> Result<Shelved, Error> {
    if rows.is_empty() {
        return Ok(Shelved::default());
    }
    let seqs: Vec<_> = rows.iter().map(|(row, _)| row.seq).collect();
    let delete = database.sql(ATTEMPTED, "delete from @outbox where seq {in $1} returning seq");
    let removed: HashSet<i64> = transaction.query(delete.bind(seqs)).await?.into_iter().collect();
    let (mut unrouted, mut letters) = (Vec::new(), Vec::new());
    for (row, shelf) in rows.iter().filter(|(row, _)| removed.contains(&row.seq)) {
        match shelf {
            Shelf::Unrouted => unrouted.push((&row.message, [])),
            Shelf::Dead(dead) => letters.extend(dead.iter().cloned()),
        }
    }
    if let Some((first, _)) = unrouted.first() {
        let (count, event_type) = (unrouted.len(), first.event_type());
        tracing::warn!(count, event_type, "no subscription matches; kept as unrouted");
    }
    let shelved = Shelved { unrouted: unrouted.len(), dead: letters };
    for rows in message_rows("", unrouted) {
        let insert =
            "insert into @unrouted (at, {message}) select {now}, {message} from {rows} order by n";
        transaction.execute(database.sql("keep an unrouted message", insert).rows(rows)).await?;
    }
    transaction
        .execute_all(dead::append(database, shelved.dead.iter().map(|letter| (letter, None))))
        .await?;
    Ok(shelved)
}
