//! Rows whose send failed. A hold keeps scans away from the row and its key until it is due.

use std::time::Duration;

use ferrybox_core::internal::abridged;
use ferrybox_core::limits::MAX_REASON_BYTES;
use ferrybox_core::{DeadLetter, Error};
use ferrybox_diesel::internal;
use uuid::Uuid;

use super::Relay;
use super::removal::{Shelf, shelve};
use crate::sql::relay::holds::Holds;
use crate::sql::relay::life::Life;
use crate::sql::relay::{Row, lanes};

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
    let lanes = lanes::keep(database, &mut transaction, node).await?;
    life.check(database, &mut transaction).await?;
    let mut holds = Holds { database, transaction: &mut transaction, lanes };

    let (retries, spent) = store(relay, &mut holds, failures).await?;
    let dead = shelve(database, holds.transaction, life, &spent).await?.dead;
    let key_and_row = |(row, _): &(Row, Shelf)| (row.message.key().map(str::to_owned), row.seq);
    let mut released: Vec<_> = spent.iter().map(key_and_row).collect();
    if releases {
        released.extend(holds.release_due().await?);
    }
    holds.tidy().await?;
    let (any, next_due) = holds.survey().await?;
    transaction.commit().await?;

    for (failure, attempts, wait) in retries.into_iter().filter(|(failure, ..)| failure.refused) {
        relay.observer.retry("", &failure.row.message, attempts, wait, &failure.reason);
    }
    Ok(Upkeep { released, next_due, any, dead })
}

type Retry<'f> = (&'f Failure, u32, Duration);

async fn store<'f>(
    relay: &Relay,
    holds: &mut Holds<'_>,
    failures: &'f [Failure],
) -> Result<(Vec<Retry<'f>>, Vec<(Row, Shelf)>), Error> {
    let (mut retries, mut spent) = (Vec::new(), Vec::new());
    if failures.is_empty() {
        return Ok((retries, spent));
    }
    let before = holds.attempts(failures.iter().map(|failure| failure.row.seq).collect()).await?;
    for failure in failures {
        let attempts =
            before.get(&failure.row.seq).unwrap_or(&0).saturating_add(failure.refused.into());
        let wait = if failure.refused {
            relay.settings.relay.retry.wait_after(attempts)
        } else {
            Some(BLAMELESS_WAIT)
        };
        match wait {
            Some(wait) => retries.push((failure, attempts, wait)),
            None => {
                let letter =
                    DeadLetter::new(failure.row.message.clone(), None, attempts, &failure.reason);
                spent.push((failure.row.clone(), Shelf::Dead(vec![letter])));
            }
        }
    }
    let hold =
        |(failure, attempts, wait): &Retry<'f>| (&failure.row, *attempts, *wait, failure.error());
    holds.store(retries.iter().map(hold).collect()).await?;
    let refused = failures.iter().filter(|failure| failure.refused);
    let errors: Vec<_> = refused.map(|one| (one.row.message.id(), one.error())).collect();
    let errors = errors.iter().map(|(id, error)| (*id, error.as_str()));
    holds.transaction.execute(internal::failures::append(&relay.database, None, errors)).await?;
    Ok((retries, spent))
}
