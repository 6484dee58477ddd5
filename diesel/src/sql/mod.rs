//! SQL that is written once and runs on every database.
//!
//! | In a template | Becomes |
//! |---|---|
//! | `@outbox` | the table or function, in its schema or with its prefix |
//! | `$1`, `$name` | a bound value |
//! | `{in $1}` | a test for membership in a bound list |
//! | `{rows}` | the bound rows, as a table `r` with their position in `n` |
//! | `{now}`, `{lease_now}` | the database's clock, in microseconds |
//! | any other `{name}` | a fragment of the dialect |

mod fragment;
mod row;
mod value;

use std::borrow::Cow;
use std::sync::Arc;

pub(crate) use fragment::Execution;
pub use row::{FromRow, Row, decode};
pub use value::{Rows, Value};

use crate::Dialect;
use crate::dialect::Vocabulary;

/// A template with its values, and what it is for.
#[derive(Clone)]
#[must_use]
pub struct Statement {
    vocabulary: Arc<Vocabulary>,
    pub(crate) attempted: &'static str,
    template: Cow<'static, str>,
    values: Vec<Value>,
    named: Vec<(&'static str, Value)>,
    rows: Rows,
    pub(crate) replans: bool,
}

impl Statement {
    pub(crate) fn new(
        vocabulary: Arc<Vocabulary>,
        attempted: &'static str,
        template: Cow<'static, str>,
    ) -> Self {
        Self {
            vocabulary,
            attempted,
            template,
            values: Vec::new(),
            named: Vec::new(),
            rows: Rows::default(),
            replans: false,
        }
    }

    /// Binds the next of `$1`, `$2` and so on.
    pub fn bind(mut self, value: impl Into<Value>) -> Self {
        self.values.push(value.into());
        self
    }

    /// Binds `$name`, which the template need not use.
    pub fn with(mut self, name: &'static str, value: impl Into<Value>) -> Self {
        self.named.push((name, value.into()));
        self
    }

    /// Binds `{rows}`.
    pub fn rows(mut self, rows: Rows) -> Self {
        self.rows = rows;
        self
    }

    /// Has PostgreSQL plan it anew each time. Outside our own transactions that is the only way to
    /// keep a plan that was made for an empty table from being used on a large one.
    pub fn replanned(mut self) -> Self {
        self.replans = self.vocabulary.dialect == Dialect::Postgres;
        self
    }

    pub(crate) fn writes(&self) -> bool {
        !self.template.trim_start().starts_with("select")
    }

    /// What to send: one statement, or on SQLite one for each row.
    pub(crate) fn executions(&self) -> impl Iterator<Item = Execution<'_>> {
        let row_by_row = self.vocabulary.dialect == Dialect::Sqlite || self.rows.len() == 1;
        let count = match self.rows.names().is_empty() {
            true => 1,
            false if row_by_row => self.rows.len(),
            false => self.rows.len().min(1),
        };
        (0..count).map(move |row| Execution::new(self, row_by_row.then_some(row)))
    }
}

// Values may be payloads, which must not reach a log.
ferrybox_core::opaque_debug!(Statement);
