//! Triggers that publish a table's changes.

mod installed;
mod postgres;
mod sqlite;
mod triggers;

use std::time::{Duration, Instant};

use ferrybox_core::internal::causes;
use ferrybox_core::{Error, ErrorKind, Event, Json, Origin, limits};
use ferrybox_diesel::internal::{Operation, Session, origin};
use ferrybox_diesel::{Connection, Database, Dialect};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use triggers::Triggers;

use crate::Outbox;

/// The table's users queue behind a statement that waits for it, so that tries briefly and often.
const BRIEF_LOCK_WAIT: &str = "set local lock_timeout = '50ms'";
const PAUSE: Duration = Duration::from_millis(250);
const PATIENCE: Duration = Duration::from_secs(60);

/// A row of a table whose changes are published, as the database writes it in JSON.
///
/// SQLite has no booleans, so they arrive as 0 and 1; its blobs arrive as hexadecimal text.
pub trait TableRow: Serialize + DeserializeOwned + Send + 'static {
    /// The name of its change events, such as `shop.order_changed`.
    const CHANGE_NAME: &'static str;

    /// Columns that operators' tools show masked.
    const SENSITIVE_COLUMNS: &'static [&'static str] = &[];
}

/// What happened to a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ChangeKind {
    /// It was inserted.
    Insert,
    /// It was updated.
    Update,
    /// It was deleted.
    Delete,
    /// It was there when the triggers were installed.
    Existing,
}

/// The event that [`TableChanges`] publishes. Its key is the row's primary key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Change<T> {
    /// What happened.
    pub kind: ChangeKind,
    /// The row before an update or a delete.
    pub previous: Option<T>,
    /// The row now, unless it was deleted.
    pub current: Option<T>,
}

impl<T> Change<T> {
    /// A change such as the triggers publish, for a handler's tests.
    pub fn new(kind: ChangeKind, previous: Option<T>, current: Option<T>) -> Self {
        Self { kind, previous, current }
    }
}

impl<T: TableRow> Event for Change<T> {
    const NAME: &'static str = T::CHANGE_NAME;
    const SENSITIVE_FIELDS: &'static [&'static str] = T::SENSITIVE_COLUMNS;
    type Codec = Json;
}

/// Triggers that publish a [`Change`] for each insert, update and delete in one table, in the
/// transaction that makes it. An update that changes no published column publishes nothing.
#[derive(Clone, Debug)]
#[must_use]
pub struct TableChanges {
    event_type: &'static str,
    sensitive: &'static [&'static str],
    table: String,
    key: Vec<String>,
    columns: Vec<String>,
    tenant: Option<String>,
    condition: Option<String>,
    existing: bool,
}

impl TableChanges {
    /// Publishes the changes in `table`, which may be `schema.table` on PostgreSQL, as `Change<T>`.
    pub fn of<T: TableRow>(table: &str) -> Self {
        let (key, columns) = Default::default();
        Self {
            event_type: T::CHANGE_NAME,
            sensitive: T::SENSITIVE_COLUMNS,
            table: table.to_owned(),
            key,
            columns,
            tenant: None,
            condition: None,
            existing: false,
        }
    }

    /// Takes the event's key from these columns, joined by `/`, in place of the primary key.
    pub fn key(mut self, columns: &[&str]) -> Self {
        self.key = columns.iter().map(ToString::to_string).collect();
        self
    }

    /// Publishes only these columns. The default is all; on SQLite, all that the table has now.
    pub fn columns(mut self, columns: &[&str]) -> Self {
        self.columns = columns.iter().map(ToString::to_string).collect();
        self
    }

    /// Takes the event's tenant from this column.
    pub fn tenant(mut self, column: &str) -> Self {
        self.tenant = Some(column.to_owned());
        self
    }

    /// Publishes only rows for which this SQL condition holds, before or after the change. It is
    /// your own SQL, and goes into the triggers as it is.
    pub fn condition(mut self, sql: &str) -> Self {
        self.condition = Some(sql.to_owned());
        self
    }

    /// First publishes the rows that match already, as [`ChangeKind::Existing`]. Writers to the
    /// table wait meanwhile.
    pub fn publish_existing(mut self) -> Self {
        self.existing = true;
        self
    }

    /// Installs the triggers, or replaces those for the same table and event. Existing rows are
    /// published only the first time. On PostgreSQL, only the first time locks the table.
    pub async fn install(&self, outbox: &Outbox) -> Result<(), Error> {
        let (database, triggers) = (&outbox.database, self.describe(outbox).await?);
        let attempted = format!("install the triggers on {:?}", self.table);
        let started = Instant::now();
        loop {
            match self.install_once(database, &triggers, &attempted).await {
                Err(error) if may_wait(&error, started) => tokio::time::sleep(PAUSE).await,
                result => return result,
            }
        }
    }

    async fn install_once(
        &self,
        database: &Database,
        triggers: &Triggers<'_>,
        attempted: &str,
    ) -> Result<(), Error> {
        let mut transaction = begin(database).await?;
        let found = self.installed(database, &mut transaction).await?;
        let others = found.on_table.get(1..).unwrap_or_default();
        installed::forget(database, &mut transaction, others).await?;
        let sql = match database.dialect() {
            Dialect::Postgres if !found.on_table.is_empty() => {
                postgres::function(triggers, &found.name)
            }
            _ => create(triggers, &found.name, self.existing && found.is_first),
        };
        // A column that is missing here is the condition's, and no migration of ours would help.
        transaction.batch(attempted, sql).await.map_err(|error| match causes(&error).last() {
            Some(cause) if error.kind() == ErrorKind::Schema => {
                Error::new(error.kind(), attempted, cause.to_string())
            }
            _ => error.clone(),
        })?;
        self.record(database, &mut transaction, &found.name).await?;
        transaction.commit().await
    }

    /// The SQL that [`install`](Self::install) runs the first time, for a migration of your own.
    /// If the table does not exist yet, give the [`key`](Self::key) and the [`columns`](Self::columns).
    pub async fn sql(&self, outbox: &Outbox) -> Result<String, Error> {
        let (database, triggers) = (&outbox.database, self.describe(outbox).await?);
        let found = self.on_table(database, &mut database.dedicated_session().await?).await?;
        let name = found.into_iter().next().unwrap_or_else(|| self.usual_name(database));
        Ok(create(&triggers, &name, self.existing))
    }

    /// Removes the triggers.
    pub async fn uninstall(&self, outbox: &Outbox) -> Result<(), Error> {
        let started = Instant::now();
        loop {
            match self.uninstall_once(&outbox.database).await {
                Err(error) if may_wait(&error, started) => tokio::time::sleep(PAUSE).await,
                result => return result,
            }
        }
    }

    async fn uninstall_once(&self, database: &Database) -> Result<(), Error> {
        let mut transaction = begin(database).await?;
        let found = self.installed(database, &mut transaction).await?;
        let names = if found.on_table.is_empty() { vec![found.name] } else { found.on_table };
        installed::forget(database, &mut transaction, &names).await?;
        transaction.commit().await
    }

    async fn describe<'a>(&'a self, outbox: &'a Outbox) -> Result<Triggers<'a>, Error> {
        let mistake = |reason: String| {
            Error::new(ErrorKind::Setup, format!("publish the changes in {:?}", self.table), reason)
        };
        limits::check_type(self.event_type)
            .map_err(|reason| mistake(format!("the event's name {reason}")))?;
        let found = self.read_columns(&outbox.database).await?;
        let mut primary: Vec<_> = found.iter().filter(|(_, position, _)| *position > 0).collect();
        primary.sort_by_key(|(_, position, _)| *position);
        let key = match self.key.is_empty() {
            true => primary.into_iter().map(|(name, ..)| name.clone()).collect(),
            false => self.key.clone(),
        };
        let mut all: Vec<_> = found.iter().map(|(name, ..)| name.clone()).collect();
        let types = found.into_iter().map(|(name, _, declared)| (name, declared)).collect();
        if all.is_empty() {
            all.extend(
                self.tenant
                    .clone()
                    .filter(|name| !self.columns.contains(name) && !key.contains(name)),
            );
            if key.is_empty() || self.columns.is_empty() {
                return Err(mistake("there is no such table".to_owned()));
            }
            all.extend(
                self.columns
                    .iter()
                    .chain(key.iter().filter(|name| !self.columns.contains(name)))
                    .cloned(),
            );
        }
        if let Some(unknown) =
            key.iter().chain(&self.columns).chain(&self.tenant).find(|name| !all.contains(name))
        {
            return Err(mistake(format!("it has no column {unknown:?}")));
        }
        if key.is_empty() {
            return Err(mistake(
                "it has no primary key; name the columns with `.key(..)`".to_owned(),
            ));
        }
        let (database, source) = (&outbox.database, outbox.publisher.source());
        Ok(Triggers { changes: self, database, source, key, all_columns: all, types })
    }

    /// Each column, with its position in the primary key or 0, and its type.
    async fn read_columns(&self, database: &Database) -> Result<Vec<(String, i64, String)>, Error> {
        let read = database.choose(
            "select attname, coalesce((select array_position(conkey, attnum) from pg_constraint
                 where conrelid = attrelid and contype = 'p'), 0), format_type(atttypid, null)
             from pg_attribute where attrelid = to_regclass($1) and attnum > 0 and not attisdropped order by attnum",
            "select name, pk, type from pragma_table_xinfo($1)",
        );
        let table = self.bound_name(database);
        database.query(database.sql("read the table's columns", read).bind(table)).await
    }
}

fn create(triggers: &Triggers<'_>, name: &str, existing: bool) -> String {
    match triggers.database.dialect() {
        Dialect::Postgres => {
            let (function, trigger) =
                (postgres::function(triggers, name), postgres::trigger(triggers, name, existing));
            postgres::remove(triggers.database, name) + &function + &trigger
        }
        _ => sqlite::create(triggers, name, existing),
    }
}

async fn begin(database: &Database) -> Result<Session, Error> {
    database.check_schema().await?;
    let mut transaction = database.transaction().await?;
    transaction.set_deadline(Duration::from_secs(3600));
    database.lock_migrations(&mut transaction).await?;
    transaction.batch("change the triggers", database.choose(BRIEF_LOCK_WAIT, "")).await?;
    Ok(transaction)
}

fn may_wait(error: &Error, started: Instant) -> bool {
    error.kind() == ErrorKind::Contention && started.elapsed() < PATIENCE
}

impl Outbox {
    /// Gives the [table changes](TableChanges) in the rest of this transaction the tenant, correlation
    /// id and cause of the current [`Origin`]. A handler's transaction has them already. On SQLite,
    /// whose triggers cannot see them, it does nothing.
    pub fn pass_origin<'c, C: Connection<M>, M>(&self, connection: &'c mut C) -> C::Output<'c, ()> {
        let statements =
            origin::statement(&self.database, &Origin::current()).into_iter().collect();
        let operation = Operation::new(self.database.dialect(), statements, |_| Ok(()));
        connection.run_operation(Ok(operation.needs_transaction(self.needs_transaction)))
    }
}
