//! Keeps the calls of a shared commit apart.

use std::sync::Arc;

use ferrybox_core::internal::Terms;
use ferrybox_core::{Error, ErrorKind, Isolation, Origin};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::{Session, origin};

use super::postgres;
use super::reset::{self, Resets};

const SHARING: &str = "go on with a shared commit";
/// With fewer calls, a look at the stored code costs more than the resets that it saves.
const CALLS_WORTH_A_LOOK: usize = 12;

/// What is known of the call before.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CallBefore {
    /// It had no scope, and only ordinary statements.
    Ordinary,
    MayHaveSet,
    MayHaveEnded,
}

pub(crate) struct Sharing {
    /// What gives each call the settings that the first had.
    reset: String,
    /// It is there if an ordinary call needs no reset, and no call an origin.
    trusts: Option<Arc<Resets>>,
}

impl Sharing {
    /// Call it before the transaction begins.
    pub(crate) async fn new(
        database: &Database,
        session: &mut Session,
        resets: &Arc<Resets>,
        calls: usize,
        terms: Terms,
    ) -> Result<Self, Error> {
        match database.engine() {
            Postgres => {}
            Sqlite | Mysql => return Ok(Self { reset: String::new(), trusts: None }),
        }
        let triggers = reset::run_deferred_triggers(database, session).await?;
        // At a stronger level, the second look would not see what has changed since the first.
        let may_trust = calls >= CALLS_WORTH_A_LOOK
            && triggers.is_none()
            && terms.isolation == Isolation::ReadCommitted
            && !database.has_users_pool()
            && resets.stored_code.is_harmless(database, session).await?;
        let reset = triggers.unwrap_or_default()
            + &resets.sql_for(database, session).await?
            + &postgres::set_limits(terms.timeout);
        Ok(Self { reset, trusts: may_trust.then(|| resets.clone()) })
    }

    fn set_origin(&self, database: &Database, origin: &Origin) -> String {
        if self.trusts.is_some() { String::new() } else { origin::sql(database, origin) }
    }

    pub(crate) async fn start_first(
        &self,
        database: &Database,
        session: &mut Session,
        origin: &Origin,
    ) -> Result<(), Error> {
        match self.set_origin(database, origin) {
            nothing if nothing.is_empty() => Ok(()),
            set => session.batch_unanswered("pass the origin on", set).await,
        }
    }

    /// Keeps one event's settings from the next. If the transaction may have ended, it also looks
    /// whether it is still open, and says so or fails.
    pub(crate) async fn start_next(
        &self,
        database: &Database,
        session: &mut Session,
        origin: &Origin,
        before: CallBefore,
    ) -> Result<bool, Error> {
        if self.trusts.is_some() && before == CallBefore::Ordinary {
            return Ok(true);
        }
        let reset = self.reset.clone() + &self.set_origin(database, origin);
        let is_surely_open = before != CallBefore::MayHaveEnded;
        match database.engine() {
            Postgres if is_surely_open => session.batch_unanswered(SHARING, reset).await?,
            Postgres => session.batch(SHARING, postgres::CHECK_GUARD.to_owned() + &reset).await?,
            Sqlite => return Ok(is_surely_open || !is_closed_on_sqlite(session).await),
            // After a deadlock, an XA transaction refuses every write and its commit.
            Mysql => session.batch(SHARING, reset).await?,
        }
        Ok(true)
    }

    /// Fails if a migration has meanwhile brought code that needed the resets.
    pub(crate) async fn end(
        &self,
        database: &Database,
        session: &mut Session,
    ) -> Result<(), Error> {
        match &self.trusts {
            Some(resets) if !resets.stored_code.is_harmless(database, session).await? => {
                let reason = "the database's functions have changed since it began";
                Err(Error::new(ErrorKind::Contention, SHARING, reason))
            }
            _ => Ok(()),
        }
    }
}

/// A BEGIN fails inside a transaction, and nothing else tells whether one is open.
pub(super) async fn is_closed_on_sqlite(session: &mut Session) -> bool {
    session.batch("look for the transaction", "begin").await.is_ok()
}
