//! What sets each database apart, one file for each. None of them knows a driver.

pub mod mysql;
pub mod postgres;
pub(crate) mod sqlite;

use ferrybox_core::internal::Blame;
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
    /// MySQL or MariaDB, with InnoDB.
    Mysql,
}

/// A [`Dialect`] that must be matched in full, so that the compiler lists what a new one lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Engine {
    Postgres,
    Sqlite,
    Mysql,
}

/// The rules of every dialect, in the order in which they are asked about an error.
pub(crate) static ALL: &[&Rules] = &[&mysql::RULES, &postgres::RULES, &sqlite::RULES];

impl Dialect {
    pub(crate) fn rules(self) -> &'static Rules {
        match self {
            Self::Postgres => &postgres::RULES,
            Self::Sqlite => &sqlite::RULES,
            Self::Mysql => &mysql::RULES,
        }
    }
}

/// What a server has said of a failed statement.
#[derive(Clone, Copy)]
pub(crate) struct Complaint<'e> {
    /// Its SQLSTATE.
    pub(crate) state: Option<&'e str>,
    pub(crate) text: &'e str,
}

pub(crate) struct Rules {
    pub(crate) engine: Engine,
    /// Each version's script. A released one is never changed.
    pub(crate) migrations: [&'static str; VERSION],
    /// What `@` stands for in a namespace: a schema or a prefix.
    pub(crate) qualifier: fn(&str) -> String,
    /// The SQL for `{message}`, `{clock}`, `{for_update}`, `{for_share}` and `{skip_locked}`.
    pub(crate) message: &'static str,
    pub(crate) clock: &'static str,
    pub(crate) for_update: &'static str,
    pub(crate) for_share: &'static str,
    pub(crate) skip_locked: &'static str,
    /// Whether only one transaction writes at a time, so that none needs a lock of its own.
    pub(crate) has_one_writer: bool,
    /// Whether a reader can learn which numbers of the outbox no open transaction can still commit.
    pub(crate) has_horizon: bool,
    /// Begins a transaction of our own. A frozen node must lose its locks.
    pub(crate) begin: &'static str,
    /// Follows each commit and rollback, to end what the transaction's end does not.
    pub(crate) after_end: &'static str,
    /// Where the server can end a transaction without Diesel's knowing, fails unless one is open.
    pub(crate) check_transaction: Option<&'static str>,
    /// Where a query needs that to keep to its index, begins the transaction to run it in.
    pub(crate) begin_reading: Option<&'static str>,
    /// Where a statement by itself runs at the server's default level, has a row if that is
    /// stronger than read committed.
    pub(crate) has_strict_default: Option<&'static str>,
    /// Whether a retry of our own statement can help, and why. `None` if it is not this database's.
    pub(crate) kind_of: fn(Complaint<'_>) -> Option<ErrorKind>,
    /// Whose fault it is that a handler's statement failed. It is stricter than `kind_of`: a handler can
    /// cause almost any state, and only those that say something about the server are excused.
    pub(crate) blame: fn(Complaint<'_>) -> Option<Blame>,
    /// Whether it says only that an earlier error has aborted the transaction.
    pub(crate) is_aftermath: fn(Complaint<'_>) -> bool,
    /// How its messages start, in English, for an error that has lost its type.
    pub(crate) blame_by_text: &'static [(&'static str, Blame)],
}

/// The version of the tables that this build uses.
pub(crate) const VERSION: usize = 2;

pub(crate) const DEFAULT_NAMESPACE: &str = "ferrybox";

/// The columns that hold a message, in every table that holds one.
pub(crate) const MESSAGE_COLUMNS: &str =
    "id, time, type, source, key, tenant, correlation_id, causation_id, attributes, payload";

/// Everything that turns a template into one database's SQL.
pub(crate) struct Vocabulary {
    pub(crate) dialect: Dialect,
    pub(crate) rules: &'static Rules,
    pub(crate) namespace: String,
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
            let attempted = format!("use the namespace {namespace:?}");
            return Err(Error::new(ErrorKind::Setup, attempted, reason));
        }
        Ok(Self {
            dialect,
            rules: dialect.rules(),
            namespace: namespace.to_owned(),
            qualifier: (dialect.rules().qualifier)(namespace),
            lock_class: (EventId::derive("lock", namespace).as_uuid().as_fields().0 >> 1) as i32,
            clock: Clock::default(),
        })
    }

    /// The SQL for `{name}`, where it binds nothing.
    pub(crate) fn fragment(&self, name: &str) -> Option<&str> {
        Some(match name {
            "channel" => &self.namespace,
            "message" => self.rules.message,
            "clock" => self.rules.clock,
            "for_update" => self.rules.for_update,
            "for_share" => self.rules.for_share,
            "skip_locked" => self.rules.skip_locked,
            _ => return None,
        })
    }
}
