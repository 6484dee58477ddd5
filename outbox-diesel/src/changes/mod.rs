//! Triggers that publish a table's changes.

mod triggers;

use ferrybox_core::{Error, ErrorKind, Event, EventId, Json, limits};
use ferrybox_diesel::Database;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use triggers::Triggers;

use crate::Outbox;

/// A row of a table whose changes are published, as the database writes it in JSON.
///
/// SQLite has no booleans, so they arrive as 0 and 1; its blobs arrive as hexadecimal text.
pub trait TableRow: Serialize + DeserializeOwned + Send + 'static {
    /// The name of its change events, such as `shop.order_changed`.
    const CHANGE_NAME: &'static str;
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
    type Codec = Json;
}

/// Triggers that publish a [`Change`] for each insert, update and delete in one table, in the
/// transaction that makes it. An update that changes no published column publishes nothing.
#[derive(Clone, Debug)]
#[must_use]
pub struct TableChanges {
    event_type: &'static str,
    table: String,
    key: Vec<String>,
    columns: Vec<String>,
    condition: Option<String>,
    existing: bool,
}

impl TableChanges {
    /// Publishes the changes in `table`, which may be `schema.table` on PostgreSQL, as `Change<T>`.
    pub fn of<T: TableRow>(table: &str) -> Self {
        let (key, columns) = Default::default();
        Self {
            event_type: T::CHANGE_NAME,
            table: table.to_owned(),
            key,
            columns,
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
    /// published only the first time.
    pub async fn install(&self, outbox: &Outbox) -> Result<(), Error> {
        let database = &outbox.database;
        let triggers = self.describe(outbox).await?;
        let mut transaction = database.transaction().await?;
        transaction.set_deadline(std::time::Duration::from_secs(3600));
        database.lock_migrations(&mut transaction).await?;
        let installed = database.choose(
            "select 1 from pg_trigger where tgname = $1",
            "select 1 from sqlite_master where name = $1 || '_insert'",
        );
        let installed = database.sql("look for the triggers", installed).bind(&*triggers.name);
        let is_first = transaction.execute(installed).await? == 0;
        let attempted = format!("install the triggers on {:?}", self.table);
        transaction.batch(&attempted, triggers.install(self.existing && is_first)).await?;
        transaction.commit().await
    }

    /// The SQL that [`install`](Self::install) runs the first time, for a migration of your own.
    /// If the table does not exist yet, give the [`key`](Self::key) and the [`columns`](Self::columns).
    pub async fn sql(&self, outbox: &Outbox) -> Result<String, Error> {
        Ok(self.describe(outbox).await?.install(self.existing))
    }

    /// Removes the triggers.
    pub async fn uninstall(&self, outbox: &Outbox) -> Result<(), Error> {
        let mut transaction = outbox.database.transaction().await?;
        let triggers = self.triggers(outbox, Vec::new(), Vec::new());
        transaction
            .batch(&format!("remove the triggers on {:?}", self.table), triggers.uninstall())
            .await?;
        transaction.commit().await
    }

    async fn describe<'a>(&'a self, outbox: &'a Outbox) -> Result<Triggers<'a>, Error> {
        let mistake = |reason: String| {
            Error::new(ErrorKind::Setup, format!("publish the changes in {:?}", self.table), reason)
        };
        limits::check_type(self.event_type)
            .map_err(|reason| mistake(format!("the event's name {reason}")))?;
        let found = self.read_columns(&outbox.database).await?;
        let mut primary: Vec<_> = found.iter().filter(|(_, position)| *position > 0).collect();
        primary.sort_by_key(|(_, position)| *position);
        let key = match self.key.is_empty() {
            true => primary.into_iter().map(|(name, _)| name.clone()).collect(),
            false => self.key.clone(),
        };
        let mut all: Vec<_> = found.into_iter().map(|(name, _)| name).collect();
        if all.is_empty() {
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
        if let Some(unknown) = key.iter().chain(&self.columns).find(|name| !all.contains(name)) {
            return Err(mistake(format!("it has no column {unknown:?}")));
        }
        if key.is_empty() {
            return Err(mistake(
                "it has no primary key; name the columns with `.key(..)`".to_owned(),
            ));
        }
        Ok(self.triggers(outbox, key, all))
    }

    fn triggers<'a>(
        &'a self,
        outbox: &'a Outbox,
        key: Vec<String>,
        all_columns: Vec<String>,
    ) -> Triggers<'a> {
        let id = EventId::derive(&self.table, self.event_type).as_uuid().as_fields().0;
        let name = format!("{}_changes_{id:08x}", outbox.database.namespace());
        Triggers {
            changes: self,
            database: &outbox.database,
            source: outbox.publisher.source(),
            name,
            key,
            all_columns,
        }
    }

    /// Each column, with its position in the primary key, or 0.
    async fn read_columns(&self, database: &Database) -> Result<Vec<(String, i64)>, Error> {
        let read = database.choose(
            "select attname, coalesce((select array_position(conkey, attnum) from pg_constraint
                 where conrelid = attrelid and contype = 'p'), 0)
             from pg_attribute where attrelid = to_regclass($1) and attnum > 0 and not attisdropped order by attnum",
            "select name, pk from pragma_table_xinfo($1)",
        );
        let table =
            database.choose(triggers::table_name(database, &self.table), self.table.clone());
        database.query(database.sql("read the table's columns", read).bind(table)).await
    }
}
