//! Where a statement is written to, and what is bound there.

use diesel::QueryResult;
use diesel::result::Error::QueryBuilderError;

use crate::statement::{Rows, Value};

/// What a client library makes of a statement.
pub(super) trait Output<'b> {
    fn sql(&mut self, sql: &str);

    /// Writes a placeholder for `value`.
    fn bind(&mut self, value: Bound<'b>) -> QueryResult<()>;

    /// Says that the statement is not worth keeping prepared.
    fn forbid_caching(&mut self);
}

/// What one placeholder stands for.
pub(super) enum Bound<'b> {
    One(Scalar<'b>),
    /// An array on PostgreSQL, and JSON on SQLite.
    #[cfg_attr(not(any(feature = "postgres", feature = "sqlite")), allow(dead_code))]
    List(&'b Value),
    /// JSON on MySQL.
    #[cfg_attr(not(any(feature = "mysql", feature = "mariadb")), allow(dead_code))]
    Rows(&'b Rows),
}

impl<'b> Bound<'b> {
    /// A value, or one element of it.
    pub(super) fn of(value: &'b Value, element: Option<usize>) -> Self {
        scalar(value, element).map_or(Self::List(value), Self::One)
    }
}

/// A single value, borrowed from a value or from an element of a list.
pub(super) enum Scalar<'b> {
    Bool(&'b bool),
    Int(&'b Option<i64>),
    Text(&'b Option<String>),
    Bytes(&'b [u8]),
    Uuid(&'b Option<uuid::Uuid>),
}

pub(super) fn scalar(value: &Value, element: Option<usize>) -> Option<Scalar<'_>> {
    Some(match value {
        Value::Bool(value) => Scalar::Bool(value),
        Value::Int(value) => Scalar::Int(value),
        Value::Text(value) => Scalar::Text(value),
        Value::Bytes(value) => Scalar::Bytes(value),
        Value::Uuid(value) => Scalar::Uuid(value),
        Value::Ints(list) => Scalar::Int(list.get(element?)?),
        Value::Texts(list) => Scalar::Text(list.get(element?)?),
        Value::Blobs(list) => Scalar::Bytes(list.get(element?)?),
        Value::Uuids(list) => Scalar::Uuid(list.get(element?)?),
    })
}

pub(super) fn unknown(part: &str) -> diesel::result::Error {
    QueryBuilderError(format!("the SQL template has the unknown part {part:?}").into())
}
