//! Takes finished rows out of the outbox. A number alone never says which row is meant: each delete
//! also names the event's id and the outbox's life.

use std::collections::HashSet;

use ferrybox_core::{BatchReport, DeadLetter, Error, EventId};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::{Kind, Rows, Session, dead, message_rows};

use super::Relay;
use super::life::{Life, life_sql};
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

    pub(super) fn seqs(&self) -> impl Iterator<Item = i64> {
        self.confirmed
            .iter()
            .flatten()
            .map(|(seq, _)| *seq)
            .chain(self.shelved.iter().map(|(row, _)| row.seq))
    }

    /// Needs no fence: whoever has a row confirmed may remove it.
    pub(super) async fn commit(&self, relay: &Relay, life: Life) -> Result<Removed, Error> {
        let (database, keeps_history) = (&relay.database, *relay.keeps_history.lock());
        let mut transaction = database.transaction().await?;
        let mut found_all = true;
        for kind in Kind::ALL {
            let rows = &self.confirmed[kind as usize];
            let history = keeps_history[kind as usize].then_some(kind);
            found_all &=
                remove(database, &mut transaction, life, rows, history).await? == rows.len();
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

/// Deletes rows, and keeps them as history of this kind, if there is one. Says how many it found.
async fn remove(
    database: &Database,
    transaction: &mut Session,
    life: Life,
    rows: &[(i64, EventId)],
    history: Option<Kind>,
) -> Result<usize, Error> {
    let mut rows = rows.to_vec();
    rows.sort_unstable();
    let (Some(&(first, _)), Some(&(last, _))) = (rows.first(), rows.last()) else { return Ok(0) };
    let span = usize::try_from(last - first).unwrap_or(usize::MAX);
    let seqs = || rows.iter().map(|(seq, _)| *seq);
    let mut ids: Vec<_> = rows.iter().map(|(_, id)| *id).collect();
    // PostgreSQL descends the index anew for each number in a list, so a range costs far less.
    let which = if database.has_one_writer() {
        "seq {in $1} and id {in $2}"
    } else if span / SPARSEST_RANGE < rows.len() {
        ids = vec![EventId::generate(); span + 1];
        rows.iter().for_each(|(seq, id)| ids[(seq - first) as usize] = *id);
        "seq between $3 and $4 and id = ($2)[seq - $3 + 1]"
    } else {
        // `width_bucket` finds a number's place in a sorted list by halving.
        "seq {in $1} and id = ($2)[width_bucket(seq, $1)]"
    };
    let condition = format!("{which} and {} = $5", life_sql(database));
    let sql = |template: String| {
        let statement = database.sql(ATTEMPTED, template).bind(seqs().collect::<Vec<_>>());
        let statement = statement.bind(ids.clone()).bind(first).bind(last).bind(life.0);
        statement.bind(history.map(|kind| kind as i64))
    };
    let delete = format!("delete from @outbox where {condition}");
    let keep = "insert into @sent (at, seq, kind, {message}) select {now}, seq, $6, {message} from";
    if database.has_one_writer() {
        if history.is_some() {
            transaction.execute(sql(format!("{keep} @outbox where {condition}"))).await?;
        }
        return transaction.execute(sql(format!("{delete} returning 1"))).await;
    }
    let steps = match history {
        None => format!("gone as ({delete} returning 1)"),
        Some(_) => format!("gone as ({delete} returning *), kept as ({keep} gone)"),
    };
    let count = sql(format!("with {steps} select count(*) from gone"));
    Ok(transaction.query(count).await?.pop().unwrap_or(0))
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
    let mut meant = Rows::new("seq, id");
    rows.iter().for_each(|(row, _)| meant.push([row.seq.into(), row.message.id().into()]));
    let delete = format!(
        "delete from @outbox where (seq, id) in (select seq, id from {{rows}}) and {} = $1 {}
         returning seq",
        life_sql(database),
        database.choose("and seq {in $2}", ""),
    );
    let seqs: Vec<_> = rows.iter().map(|(row, _)| row.seq).collect();
    let delete = database.sql(ATTEMPTED, delete).bind(life.0).bind(seqs).rows(meant);
    let removed: HashSet<i64> = transaction.query(delete).await?.into_iter().collect();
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
