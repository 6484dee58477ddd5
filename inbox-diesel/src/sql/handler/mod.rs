//! What goes around a handler's own statements.

mod mysql;
mod postgres;
mod reset;
mod scope;
mod script;
mod sharing;
mod stored_code;

use ferrybox_core::internal::{Item, Terms};
use ferrybox_core::{Error, Origin};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::postgres::ABORTED;
use ferrybox_diesel::internal::{Session, origin, sqlstate};
pub(crate) use reset::Resets;
pub(crate) use scope::Scope;
pub(crate) use script::Script;
pub(crate) use sharing::{CallBefore, Sharing};

use super::locks;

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
            sharing::is_closed_on_sqlite(session).await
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
