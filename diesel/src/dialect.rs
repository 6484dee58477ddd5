use ferrybox_core::{Error, ErrorKind, EventId};

use crate::clock::Clock;

/// A kind of database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    /// PostgreSQL 13 or later.
    Postgres,
    /// SQLite 3.41 or later.
    Sqlite,
}

pub(crate) const DEFAULT_NAMESPACE: &str = "ferrybox";

/// The columns that hold a message, in every table that holds one.
pub(crate) const MESSAGE_COLUMNS: &str =
    "id, time, type, source, key, tenant, correlation_id, causation_id, attributes, payload";

/// Everything that turns a template into one database's SQL.
#[derive(Debug)]
pub(crate) struct Vocabulary {
    pub(crate) dialect: Dialect,
    pub(crate) namespace: String,
    /// What `@` stands for: a schema or a prefix.
    pub(crate) qualifier: String,
    /// Keeps this namespace's advisory locks apart from others'.
    pub(crate) lock_class: i32,
    pub(crate) clock: Clock,
}

impl Vocabulary {
    pub(crate) fn new(dialect: Dialect, namespace: &str) -> Result<Self, Error> {
        let allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_';
        let starts_well = namespace.starts_with(|first: char| first.is_ascii_lowercase());
        if !starts_well || namespace.len() > 40 || !namespace.bytes().all(allowed) {
            let reason = "it must be a lower-case letter, then up to 39 of those, digits and '_'";
            return Err(Error::new(
                ErrorKind::Setup,
                format!("use the namespace {namespace:?}"),
                reason,
            ));
        }
        let qualifier = match dialect {
            Dialect::Postgres => format!("\"{namespace}\"."),
            Dialect::Sqlite => format!("{namespace}_"),
        };
        let lock_class = (EventId::derive("lock", namespace).as_uuid().as_fields().0 >> 1) as i32;
        Ok(Self {
            dialect,
            namespace: namespace.to_owned(),
            qualifier,
            lock_class,
            clock: Clock::default(),
        })
    }

    /// The SQL for `{name}`, where it takes no parameter.
    pub(crate) fn fragment(&self, name: &str) -> Option<&'static str> {
        let (postgres, sqlite) = match name {
            "message" => (MESSAGE_COLUMNS, MESSAGE_COLUMNS),
            "clock" => (
                "(date_part('epoch', statement_timestamp()) * 1000000)::bigint",
                "cast(round((julianday('now') - 2440587.5) * 86400000) as integer) * 1000",
            ),
            // SQLite's one writer holds every lock already.
            "for_update" => ("for update", ""),
            "for_share" => ("for share", ""),
            "skip_locked" => ("for update skip locked", ""),
            "row_address" => ("ctid", "rowid"),
            // An array is computed once, and leads PostgreSQL to an index.
            "among" => ("= any(array(", "in ("),
            "end_among" => ("))", ")"),
            // A transaction that has notified cannot be prepared.
            "may_notify" => ("current_setting('max_prepared_transactions') = '0'", "false"),
            "greatest" => ("greatest", "max"),
            "least" => ("least", "min"),
            "distinct_from" => ("is distinct from", "is not"),
            _ => return None,
        };
        Some(match self.dialect {
            Dialect::Postgres => postgres,
            Dialect::Sqlite => sqlite,
        })
    }
}
