//! Rows whose send failed. A hold keeps scans away from the row and its key until it is due.

use std::collections::HashMap;
use std::time::Duration;

use ferrybox_core::internal::abridged;
use ferrybox_core::limits::MAX_REASON_BYTES;
use ferrybox_core::{DeadLetter, Error};
use ferrybox_diesel::internal::{self, Rows, Session, micros, wait_of};
use uuid::Uuid;

use super::Relay;
use super::life::{self, Life, life_sql};
use super::removal::{Shelf, shelve};
use super::window::Row;

/// The wait after a failure that is not the message's own.
const BLAMELESS_WAIT: Duration = Duration::from_millis(500);

pub(super) struct Failure {
    pub(super) row: Row,
    pub(super) reason: String,
    /// Whether it spends an attempt.
    pub(super) refused: bool,
}

impl Failure {
    fn error(&self) -> String {
        abridged(&self.row.message.secrets().hide(&self.reason), MAX_REASON_BYTES)
    }
}

/// The state of a relay's holds after some upkeep.
#[derive(Default)]
pub(super) struct Upkeep {
    /// The key and the row of each hold that has ended.
    pub(super) released: Vec<(Option<String>, i64)>,
    /// When the next active hold is due.
    pub(super) next_due: Option<Duration>,
    /// Whether any hold is left, active or not.
    pub(super) any: bool,
    pub(super) dead: Vec<DeadLetter>,
}

/// Stores holds for new failures, makes dead letters of those out of attempts, and, if it
/// `releases`, ends the holds that are due.
pub(super) async fn upkeep(
    relay: &Relay,
    node: Uuid,
    life: Life,
    failures: &[Failure],
    releases: bool,
) -> Result<Upkeep, Error> {
    let database = &relay.database;
    let mut transaction = database.transaction().await?;
    // A relay that lost its lanes must not release a hold: their owner would not know to go back.
    let fence = database.sql(
        "check the lanes",
        "select lane from @lanes where owner = $1 order by lane {for_share}",
    );
    let lanes: Vec<i64> = transaction.query(fence.bind(node)).await?;
    let present = database.sql("look at the outbox", format!("select {}", life_sql(database)));
    if transaction.query::<i64>(present).await? != [life.0] {
        return Err(life::has_ended());
    }
    let sql =
        |template: &'static str| database.sql("update the held rows", template).bind(lanes.clone());

    let (retries, spent) = store(relay, &mut transaction, &lanes, failures).await?;
    let dead = shelve(database, &mut transaction, life, &spent).await?.dead;
    let line = |(row, _): &(Row, Shelf)| (row.message.key().map(str::to_owned), row.seq);
    let mut released: Vec<_> = spent.iter().map(line).collect();
    let release = "update @holds set active = false where active and due_at <= {now} and lane {in $1} returning key, seq";
    if releases {
        released.extend(transaction.query::<(Option<String>, i64)>(sql(release)).await?);
    }
    let tidy = "delete from @holds as h where not active and lane {in $1}
        and (select 1 from @outbox where seq = h.seq) is null";
    transaction.execute(sql(tidy)).await?;
    let survey = "select count(*) > 0, min(case when active then due_at end) - {now} from @holds where lane {in $1}";
    let (any, next_due): (bool, Option<i64>) =
        transaction.query(sql(survey)).await?.pop().unwrap_or_default();
    transaction.commit().await?;

    for (failure, attempts, wait) in retries.into_iter().filter(|(failure, ..)| failure.refused) {
        relay.observer.retry("", &failure.row.message, attempts, wait, &failure.reason);
    }
    Ok(Upkeep { released, next_due: next_due.map(wait_of), any, dead })
}

type Retry<'f> = (&'f Failure, u32, Duration);

async fn store<'f>(
    relay: &Relay,
    transaction: &mut Session,
    lanes: &[i64],
    failures: &'f [Failure],
) -> Result<(Vec<Retry<'f>>, Vec<(Row, Shelf)>), Error> {
    let (mut retries, mut spent) = (Vec::new(), Vec::new());
    if failures.is_empty() {
        return Ok((retries, spent));
    }
    let sql = |template: &'static str| relay.database.sql("hold a row", template);
    let seqs: Vec<_> = failures.iter().map(|failure| failure.row.seq).collect();
    let read = sql("select seq, attempts from @holds where seq {in $1}").bind(seqs);
    let before: HashMap<i64, u32> = transaction.query(read).await?.into_iter().collect();

    let mut rows = Rows::new("seq, lane, key, attempts, wait, error");
    for failure in failures {
        let attempts =
            before.get(&failure.row.seq).unwrap_or(&0).saturating_add(failure.refused.into());
        let wait = if failure.refused {
            relay.settings.relay.retry.wait_after(attempts)
        } else {
            Some(BLAMELESS_WAIT)
        };
        match wait {
            Some(wait) => {
                let Row { seq, lane, message, .. } = &failure.row;
                rows.push([
                    (*seq).into(),
                    (*lane).into(),
                    message.key().into(),
                    attempts.into(),
                    micros(wait).into(),
                    failure.error().into(),
                ]);
                retries.push((failure, attempts, wait));
            }
            None => {
                let letter =
                    DeadLetter::new(failure.row.message.clone(), None, attempts, &failure.reason);
                spent.push((failure.row.clone(), Shelf::Dead(vec![letter])));
            }
        }
    }
    let upsert = "insert into @holds (seq, lane, key, active, attempts, error, since, due_at)
        select seq, lane, key, true, attempts, error, {now}, {now} + wait from {rows} where lane {in $1}
        on conflict (seq) do update
        set active = true, attempts = excluded.attempts, error = excluded.error, due_at = excluded.due_at";
    transaction.execute(sql(upsert).bind(lanes.to_vec()).rows(rows)).await?;
    let refused = failures.iter().filter(|failure| failure.refused);
    let errors: Vec<_> = refused.map(|one| (one.row.message.id(), one.error())).collect();
    let errors = errors.iter().map(|(id, error)| (*id, error.as_str()));
    transaction.execute(internal::failures::append(&relay.database, None, errors)).await?;
    Ok((retries, spent))
}
