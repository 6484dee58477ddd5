//! A statement as text and values, for the client libraries that take those.

use diesel::QueryResult;
use diesel::result::Error::QueryBuilderError;

use super::bound::{Bound, Output, Scalar};
use super::execution::Execution;
use super::lists::{list_as_json, rows_as_json};
use crate::dialect::Engine::{self, Mysql, Postgres, Sqlite};
use crate::statement::{Statement, Value};

/// One sending.
pub(super) struct Text<'b> {
    engine: Engine,
    has_lists_as_text: bool,
    pub(super) sql: String,
    pub(super) values: Vec<Argument<'b>>,
    pub(super) is_cached: bool,
}

/// A value as its database takes it. Only PostgreSQL gets the last two.
#[cfg_attr(not(feature = "postgres"), allow(dead_code))]
pub(super) enum Argument<'b> {
    Bool(bool),
    Int(Option<i64>),
    Text(Option<std::borrow::Cow<'b, str>>),
    Bytes(Option<&'b [u8]>),
    Uuid(Option<uuid::Uuid>),
    List(&'b Value),
}

impl<'b> Text<'b> {
    pub(super) fn of(statement: &Statement, execution: &'b Execution<'_>) -> QueryResult<Self> {
        Self::write(statement, execution, false)
    }

    /// For a client whose arrays cannot hold a null.
    #[cfg(feature = "sea-orm")]
    pub(super) fn with_lists_as_text(
        statement: &Statement,
        execution: &'b Execution<'_>,
    ) -> QueryResult<Self> {
        Self::write(statement, execution, true)
    }

    fn write(
        statement: &Statement,
        execution: &'b Execution<'_>,
        has_lists_as_text: bool,
    ) -> QueryResult<Self> {
        let (engine, sql, values) = (statement.vocabulary.rules.engine, String::new(), Vec::new());
        let mut text = Self { engine, has_lists_as_text, sql, values, is_cached: true };
        execution.walk(&mut text).map(|()| text)
    }
}

impl<'b> Output<'b> for Text<'b> {
    fn sql(&mut self, sql: &str) {
        self.sql.push_str(sql);
    }

    fn bind(&mut self, value: Bound<'b>) -> QueryResult<()> {
        let json = |text: String| Argument::Text(Some(text.into()));
        let cast = match value {
            Bound::List(list) if self.has_lists_as_text => array_cast(list),
            _ => "",
        };
        self.values.push(match (value, self.engine) {
            (Bound::One(Scalar::Bool(value)), _) => Argument::Bool(*value),
            (Bound::One(Scalar::Int(value)), _) => Argument::Int(*value),
            (Bound::One(Scalar::Text(value)), _) => {
                Argument::Text(value.as_deref().map(Into::into))
            }
            (Bound::One(Scalar::Bytes(value)), _) => Argument::Bytes(Some(value)),
            (Bound::One(Scalar::Uuid(id)), Postgres) => Argument::Uuid(*id),
            (Bound::One(Scalar::Uuid(id)), Sqlite | Mysql) => {
                Argument::Bytes(id.as_ref().map(|id| id.as_bytes().as_slice()))
            }
            (Bound::List(list), Postgres) => Argument::List(list),
            (Bound::List(list), Sqlite | Mysql) => {
                json(list_as_json(list).map_err(QueryBuilderError)?)
            }
            (Bound::Rows(rows), _) => json(rows_as_json(rows)),
        });
        match self.engine {
            Postgres => self.sql.push_str(&format!("${}{cast}", self.values.len())),
            Sqlite | Mysql => self.sql.push('?'),
        }
        Ok(())
    }

    fn forbid_caching(&mut self) {
        self.is_cached = false;
    }
}

fn array_cast(list: &Value) -> &'static str {
    match list {
        Value::Texts(_) => "::text[]",
        Value::Uuids(_) => "::uuid[]",
        Value::Blobs(_) => "::bytea[]",
        _ => "::bigint[]",
    }
}
