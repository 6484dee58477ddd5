//! What goes around a handler's own statements.

mod mysql;
mod postgres;
mod reset;
mod script;

use ferrybox_core::internal::{Item, Terms};
use ferrybox_core::{Error, Origin};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::postgres::ABORTED;
use ferrybox_diesel::internal::{Session, origin, sqlstate};
pub(crate) use reset::Resets;
pub(crate) use script::Script;

use super::locks;

const SHARING: &str = "go on with a shared commit";

pub(crate) fn script(database: &Database, items: &[Item], terms: Terms) -> Script {
    let is_group = items.len() > 1;
    // A shared commit sets it for each call.
    let set_origin = || match terms.shares_commit {
        true => String::new(),
        false => {
            let messages: Vec<_> = items.iter().map(|item| item.message.clone()).collect();
            origin::sql(database, &Origin::caused_by_all(&messages))
        }
    };
    match database.engine() {
        Postgres => {
            postgres::script(&locks::numbers(database, items), terms, is_group, &set_origin())
        }
        Sqlite => Script {
            begin: "begin immediate; savepoint ferrybox".to_owned(),
            commit_at_once: "release ferrybox; commit".to_owned(),
            resume: "release ferrybox".to_owned(),
            undo: "rollback to ferrybox".to_owned(),
            commit: "commit".to_owned(),
            roll_back: "rollback".to_owned(),
        },
        Mysql => mysql::script(
            database,
            &locks::numbers(database, items),
            terms,
            is_group,
            &set_origin(),
        ),
    }
}

/// The calls of a shared commit.
pub(crate) struct Sharing {
    /// What gives each call the settings that the first had.
    reset: String,
}

impl Sharing {
    /// Call it before the transaction begins.
    pub(crate) async fn new(
        database: &Database,
        session: &mut Session,
        resets: &Resets,
        terms: Terms,
    ) -> Result<Self, Error> {
        let reset = match database.engine() {
            Postgres => {
                resets.sql_for(database, session).await? + &postgres::set_limits(terms.timeout)
            }
            Sqlite | Mysql => String::new(),
        };
        Ok(Self { reset })
    }

    pub(crate) async fn start_first(
        &self,
        database: &Database,
        session: &mut Session,
        origin: &Origin,
    ) -> Result<(), Error> {
        match origin::sql(database, origin) {
            nothing if nothing.is_empty() => Ok(()),
            set => session.batch_unanswered("pass the origin on", set).await,
        }
    }

    /// Keeps one event's settings from the next. Unless it is sure of that, it also looks whether the
    /// transaction is still open, and says so or fails.
    pub(crate) async fn start_next(
        &self,
        database: &Database,
        session: &mut Session,
        origin: &Origin,
        is_surely_open: bool,
    ) -> Result<bool, Error> {
        let reset = self.reset.clone() + &origin::sql(database, origin);
        match database.engine() {
            Postgres if is_surely_open => session.batch_unanswered(SHARING, reset).await?,
            Postgres => session.batch(SHARING, postgres::CHECK_GUARD.to_owned() + &reset).await?,
            Sqlite => return Ok(is_surely_open || !is_closed_on_sqlite(session).await),
            // After a deadlock, an XA transaction refuses every write and its commit.
            Mysql => session.batch(SHARING, reset).await?,
        }
        Ok(true)
    }
}

/// A BEGIN fails inside a transaction, and nothing else tells whether one is open.
async fn is_closed_on_sqlite(session: &mut Session) -> bool {
    session.batch("look for the transaction", "begin").await.is_ok()
}

/// What a handler did that made the commit fail.
pub(crate) enum Misdeed {
    SwallowedAnError,
    /// `is_closed` says that no other is open, so nothing that it wrote afterwards is uncommitted.
    EndedTheTransaction {
        is_closed: bool,
    },
}

pub(crate) async fn misdeed(
    database: &Database,
    session: &mut Session,
    error: &Error,
) -> Option<Misdeed> {
    let is_closed = match (database.engine(), sqlstate(error).as_deref()) {
        (Postgres, Some(ABORTED)) => return Some(Misdeed::SwallowedAnError),
        (Postgres, Some("25P01")) => true,
        (Postgres, Some("3B001")) => false,
        (Sqlite, _) if error.reason().starts_with("no such savepoint") => {
            is_closed_on_sqlite(session).await
        }
        // With `autocommit` off, a write begins the next transaction.
        (Mysql, _) if error.reason().starts_with("SAVEPOINT ferrybox does not exist") => {
            let set_level = "set transaction isolation level read committed";
            session.batch("look for a transaction", set_level).await.is_ok()
        }
        (Postgres | Sqlite | Mysql, _) => return None,
    };
    Some(Misdeed::EndedTheTransaction { is_closed })
}

/// The server's default isolation level, if that is stronger than read committed.
pub(crate) async fn stronger_default(database: &Database) -> Result<Option<String>, Error> {
    let select = match database.engine() {
        Postgres => "select current_setting('default_transaction_isolation')",
        Sqlite => return Ok(None),
        // Nearly every server has repeatable read, whether or not anyone chose it.
        Mysql => return Ok(None),
    };
    let default =
        database.query::<String>(database.sql("read the isolation level", select)).await?.pop();
    Ok(default.filter(|level| !level.starts_with("read ")))
}
