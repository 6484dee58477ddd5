//! Triggers that publish a table's changes.

use std::time::{Duration, Instant};

use ferrybox_core::{Error, ErrorKind, Event, Json, Origin, limits};
use ferrybox_diesel::Connection;
use ferrybox_diesel::internal::{Operation, origin};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Outbox;
use crate::sql::changes::{self as sql, Capture, Triggers};

/// The table's users queue behind a statement that waits for it, so that tries briefly and often.
const PAUSE: Duration = Duration::from_millis(250);
const PATIENCE: Duration = Duration::from_secs(60);

/// A row of a table whose changes are published, as the database writes it in JSON.
///
/// SQLite and MySQL have no booleans, so they arrive as 0 and 1; their blobs arrive as hexadecimal text.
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
///
/// ```
/// # mod ferrybox { pub use ferrybox_core::*; pub use ferrybox_outbox_diesel::*; }
/// use ferrybox::{Error, Outbox, TableChanges, TableRow};
///
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct Order { id: i64, status: String }
///
/// impl TableRow for Order {
///     const CHANGE_NAME: &'static str = "shop.order_changed";
/// }
///
/// async fn install(outbox: &Outbox) -> Result<(), Error> {
///     TableChanges::of::<Order>("orders").columns(&["id", "status"]).install(outbox).await
/// }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct TableChanges(Capture);

impl TableChanges {
    /// Publishes the changes in `table`, which may be `schema.table` on PostgreSQL, as `Change<T>`.
    pub fn of<T: TableRow>(table: &str) -> Self {
        let (event_type, sensitive, table) =
            (T::CHANGE_NAME, T::SENSITIVE_COLUMNS, table.to_owned());
        Self(Capture { event_type, sensitive, table, ..Capture::default() })
    }

    /// Takes the event's key from these columns, joined by `/`, in place of the primary key.
    pub fn key(mut self, columns: &[&str]) -> Self {
        self.0.key = columns.iter().map(ToString::to_string).collect();
        self
    }

    /// Publishes only these columns. The default is all; except on PostgreSQL, all that the table has now.
    pub fn columns(mut self, columns: &[&str]) -> Self {
        self.0.columns = columns.iter().map(ToString::to_string).collect();
        self
    }

    /// Takes the event's tenant from this column.
    pub fn tenant(mut self, column: &str) -> Self {
        self.0.tenant = Some(column.to_owned());
        self
    }

    /// Publishes only rows for which this SQL condition holds, before or after the change. It is
    /// your own SQL, and goes into the triggers as it is.
    pub fn condition(mut self, sql: &str) -> Self {
        self.0.condition = Some(sql.to_owned());
        self
    }

    /// First publishes the rows that match already, as [`ChangeKind::Existing`]. Writers to the
    /// table wait meanwhile.
    pub fn publish_existing(mut self) -> Self {
        self.0.existing = true;
        self
    }

    /// Installs the triggers, or replaces those for the same table and event. Existing rows are
    /// published only the first time. On PostgreSQL, only the first time locks the table.
    pub async fn install(&self, outbox: &Outbox) -> Result<(), Error> {
        let triggers = self.describe(outbox).await?;
        patiently(|| sql::install(&triggers)).await
    }

    /// The SQL that [`install`](Self::install) runs the first time, for a migration of your own.
    /// If the table does not exist yet, give the [`key`](Self::key) and the [`columns`](Self::columns).
    pub async fn sql(&self, outbox: &Outbox) -> Result<String, Error> {
        sql::script(&self.describe(outbox).await?).await
    }

    /// Removes the triggers.
    pub async fn uninstall(&self, outbox: &Outbox) -> Result<(), Error> {
        patiently(|| sql::uninstall(&outbox.database, &self.0)).await
    }

    async fn describe<'a>(&'a self, outbox: &'a Outbox) -> Result<Triggers<'a>, Error> {
        let capture = &self.0;
        let mistake = |reason: String| {
            Error::new(
                ErrorKind::Setup,
                format!("publish the changes in {:?}", capture.table),
                reason,
            )
        };
        limits::check_type(capture.event_type)
            .map_err(|reason| mistake(format!("the event's name {reason}")))?;
        let found = sql::columns(&outbox.database, capture).await?;
        let mut primary: Vec<_> = found.iter().filter(|(_, position, _)| *position > 0).collect();
        primary.sort_by_key(|(_, position, _)| *position);
        let key = match capture.key.is_empty() {
            true => primary.into_iter().map(|(name, ..)| name.clone()).collect(),
            false => capture.key.clone(),
        };
        let mut all: Vec<_> = found.iter().map(|(name, ..)| name.clone()).collect();
        let types = found.into_iter().map(|(name, _, declared)| (name, declared)).collect();
        if all.is_empty() {
            all.extend(
                capture
                    .tenant
                    .clone()
                    .filter(|name| !capture.columns.contains(name) && !key.contains(name)),
            );
            if key.is_empty() || capture.columns.is_empty() {
                return Err(mistake("there is no such table".to_owned()));
            }
            all.extend(
                capture
                    .columns
                    .iter()
                    .chain(key.iter().filter(|name| !capture.columns.contains(name)))
                    .cloned(),
            );
        }
        if let Some(unknown) = key
            .iter()
            .chain(&capture.columns)
            .chain(&capture.tenant)
            .find(|name| !all.contains(name))
        {
            return Err(mistake(format!("it has no column {unknown:?}")));
        }
        if key.is_empty() {
            return Err(mistake(
                "it has no primary key; name the columns with `.key(..)`".to_owned(),
            ));
        }
        let (database, source) = (&outbox.database, outbox.publisher.source());
        Ok(Triggers { capture, database, source, key, all_columns: all, types })
    }
}

async fn patiently<F: Future<Output = Result<(), Error>>>(
    change: impl Fn() -> F,
) -> Result<(), Error> {
    let started = Instant::now();
    loop {
        match change().await {
            Err(error) if error.kind() == ErrorKind::Contention && started.elapsed() < PATIENCE => {
                tokio::time::sleep(PAUSE).await;
            }
            result => return result,
        }
    }
}

impl Outbox {
    /// Gives the [table changes](TableChanges) in the rest of this transaction the tenant, correlation
    /// id and cause of the current [`Origin`]. A handler's transaction has them already. On SQLite,
    /// whose triggers cannot see them, it does nothing; nor on MySQL, where they would outlast the transaction.
    pub fn pass_origin<'c, C: Connection<M>, M>(&self, connection: &'c mut C) -> C::Output<'c, ()> {
        let statements =
            origin::statement(&self.database, &Origin::current()).into_iter().collect();
        let operation = Operation::new(self.database.dialect(), statements, |_| Ok(()));
        connection.run_operation(Ok(operation.needs_transaction(self.needs_transaction)))
    }
}
