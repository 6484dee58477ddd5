//! Installs and removes the triggers that publish a table's changes.

mod installed;
mod mysql;
mod postgres;
mod sqlite;
mod triggers;

use std::time::Duration;

use ferrybox_core::internal::causes;
use ferrybox_core::{Error, ErrorKind};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::Session;
pub(crate) use triggers::{Capture, Triggers};

/// Each column, with its position in the primary key or 0, and its type.
pub(crate) async fn columns(
    database: &Database,
    capture: &Capture,
) -> Result<Vec<(String, i64, String)>, Error> {
    let select = match database.engine() {
        Postgres => {
            "select attname, coalesce((select array_position(conkey, attnum) from pg_constraint
                 where conrelid = attrelid and contype = 'p'), 0), format_type(atttypid, null)
             from pg_attribute where attrelid = to_regclass($table) and attnum > 0 and not attisdropped order by attnum"
        }
        Sqlite => "select name, pk, type from pragma_table_xinfo($table)",
        Mysql => {
            "select column_name, coalesce((select seq_in_index from information_schema.statistics s
                 where s.table_schema = database() and s.table_name = $table and s.index_name = 'PRIMARY'
                     and s.column_name = c.column_name), 0), data_type
             from information_schema.columns c where table_schema = database() and table_name = $table
             order by ordinal_position"
        }
    };
    let select = database.sql("read the table's columns", select);
    database.query(select.bind("table", capture.bound_name(database))).await
}

async fn begin(database: &Database) -> Result<Session, Error> {
    database.check_schema().await?;
    let mut transaction = database.transaction().await?;
    transaction.set_deadline(Duration::from_secs(3600));
    database.lock_migrations(&mut transaction).await?;
    let wait_briefly = match database.engine() {
        Postgres => "set local lock_timeout = '50ms'",
        Sqlite => "",
        Mysql => {
            // These are the session's settings.
            transaction.taint();
            "set lock_wait_timeout = 1, innodb_lock_wait_timeout = 1"
        }
    };
    transaction.batch("change the triggers", wait_briefly).await?;
    Ok(transaction)
}

pub(crate) async fn install(triggers: &Triggers<'_>) -> Result<(), Error> {
    let Triggers { capture, database, .. } = triggers;
    let mut transaction = begin(database).await?;
    let found = capture.installed(database, &mut transaction).await?;
    installed::forget(database, &mut transaction, found.on_table.get(1..).unwrap_or_default())
        .await?;
    let (name, existing) = (&found.name, capture.existing && found.is_first);
    let sql = match database.engine() {
        Postgres if !found.on_table.is_empty() => postgres::function(triggers, name),
        Postgres | Sqlite => create(triggers, name, existing),
        Mysql => mysql::replace(triggers, &mut transaction, name).await?,
    };
    // A column that is missing here is the condition's, and no migration of ours would help.
    let attempted = format!("install the triggers on {:?}", capture.table);
    transaction.batch(&attempted, sql).await.map_err(|error| match causes(&error).last() {
        Some(cause) if error.kind() == ErrorKind::Schema => {
            Error::new(error.kind(), &attempted, cause.to_string())
        }
        _ => error.clone(),
    })?;
    capture.record(database, &mut transaction, name).await?;
    transaction.commit().await
}

pub(crate) async fn script(triggers: &Triggers<'_>) -> Result<String, Error> {
    let Triggers { capture, database, .. } = triggers;
    let found = capture.on_table(database, &mut database.dedicated_session().await?).await?;
    let name = found.into_iter().next().unwrap_or_else(|| capture.usual_name(database));
    Ok(create(triggers, &name, capture.existing))
}

pub(crate) async fn uninstall(database: &Database, capture: &Capture) -> Result<(), Error> {
    let mut transaction = begin(database).await?;
    let found = capture.installed(database, &mut transaction).await?;
    let names = if found.on_table.is_empty() { vec![found.name] } else { found.on_table };
    installed::forget(database, &mut transaction, &names).await?;
    transaction.commit().await
}

fn create(triggers: &Triggers<'_>, name: &str, existing: bool) -> String {
    match triggers.database.engine() {
        Postgres => {
            let (function, trigger) =
                (postgres::function(triggers, name), postgres::trigger(triggers, name, existing));
            postgres::remove(triggers.database, name) + &function + &trigger
        }
        Sqlite => sqlite::create(triggers, name, existing),
        Mysql => mysql::create(triggers, name, mysql::FIRST_GENERATION),
    }
}
