//! A statement's text with its values, before any driver has seen it.
//!
//! | In a template | Becomes |
//! |---|---|
//! | `@outbox` | the table or function, in its schema or with its prefix |
//! | `$name` | a bound value, or that column of the row for which it runs |
//! | `{in $name}` | a test for membership in a bound list; negate it in parentheses |
//! | `{rows}` | the bound rows, as a table `r` with their position in `n` |
//! | `{now}`, `{lease_now}` | the database's clock, in microseconds |
//! | `{message}` | the columns that hold a message |
//! | `{for_update}`, `{for_share}`, `{skip_locked}` | those locks, where the database has them |
//! | `{channel}`, `{lock_class}` | the namespace, as a name and as a number |
//!
//! A statement that has rows and does not mention them runs once for each. One that returns no
//! columns gives an empty row for each row that it changed.
//!
//! On MySQL, `{rows}` has text and ids in hexadecimal. `{each}…{comma}` and `{each}…{union}` repeat
//! their text for each row, `{message_values}` binds its message, and `@_name` is a user variable.

mod row;
mod value;

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

pub(crate) use row::Cell;
pub use row::{FromRow, Row, decode};
pub use value::{Rows, Value};

use crate::dialect::{Engine, Vocabulary};

/// A statement takes 65,535 values at most.
const MOST_REPEATED: usize = 4000;

/// A template with its values, and what it is for.
#[derive(Clone)]
#[must_use]
pub struct Statement {
    pub(crate) vocabulary: Arc<Vocabulary>,
    pub(crate) attempted: &'static str,
    pub(crate) template: Cow<'static, str>,
    pub(crate) values: Vec<(&'static str, Value)>,
    pub(crate) rows: Rows,
    pub(crate) replans: bool,
    pub(crate) answers: bool,
}

impl Statement {
    pub(crate) fn new(
        vocabulary: Arc<Vocabulary>,
        attempted: &'static str,
        template: Cow<'static, str>,
    ) -> Self {
        let (values, rows, replans, answers) = Default::default();
        Self { vocabulary, attempted, template, values, rows, replans, answers }
    }

    /// Binds `$name`, which the template need not use.
    pub fn bind(mut self, name: &'static str, value: impl Into<Value>) -> Self {
        self.values.push((name, value.into()));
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
        self.replans = self.vocabulary.rules.engine == Engine::Postgres;
        self
    }

    /// Makes its rows the answer of the operation that it is part of.
    pub fn answering(mut self) -> Self {
        self.answers = true;
        self
    }

    pub(crate) fn writes(&self) -> bool {
        !self.template.trim_start().starts_with("select")
    }

    pub(crate) fn has_columns(&self) -> bool {
        let start = self.template.trim_start().trim_start_matches("{each}(");
        ["select", "with", "show"].iter().any(|word| start.starts_with(word))
            || start.contains("returning ")
    }

    /// The rows that go with each sending of it.
    pub(crate) fn sendings(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        let count = if self.rows.names().is_empty() { 1 } else { self.rows.len() };
        let at_once = match self.vocabulary.rules.engine {
            Engine::Sqlite => 1,
            _ if count > 1 && self.template.contains("{rows}") => count,
            _ if count > 1 && self.template.contains("{each}") => MOST_REPEATED,
            _ => 1,
        };
        (0..count).step_by(at_once).map(move |first| first..count.min(first + at_once))
    }

    /// Itself again, for up to `size` of its rows at a time.
    pub(crate) fn split(&self, size: usize) -> impl Iterator<Item = Self> {
        let bare = Self { rows: Rows::default(), ..self.clone() };
        let firsts = (0..self.rows.len()).step_by(size);
        firsts.map(move |first| {
            bare.clone().rows(self.rows.part(first..self.rows.len().min(first + size)))
        })
    }
}

// Values may be payloads, which must not reach a log.
ferrybox_core::opaque_debug!(Statement);
