//! Binds and decodes values on SQLite.

use std::ops::Range;

use diesel::QueryResult;
use diesel::deserialize::{self, QueryableByName};
use diesel::query_builder::{AstPass, QueryFragment};
use diesel::row::NamedRow;
use diesel::serialize::{self, IsNull, Output, ToSql};
use diesel::sql_types::{self as sql, Nullable};
use diesel::sqlite::{Sqlite, SqliteType};

use crate::driver::execution::{Binder, Execution, Scalar, push_one_row, read_row, scalar};
use crate::statement::{Cell, Row, Rows, Value};

impl Binder for Sqlite {
    fn bind<'b>(
        out: &mut AstPass<'_, 'b, Self>,
        value: &'b Value,
        element: Option<usize>,
    ) -> QueryResult<()> {
        match scalar(value, element) {
            Some(Scalar::Bool(value)) => out.push_bind_param::<sql::Bool, _>(value),
            Some(Scalar::Int(value)) => out.push_bind_param::<Nullable<sql::BigInt>, _>(value),
            Some(Scalar::Text(value)) => out.push_bind_param::<Nullable<sql::Text>, _>(value),
            Some(Scalar::Bytes(value)) => out.push_bind_param::<sql::Binary, _>(value),
            Some(Scalar::Uuid(Some(id))) => out.push_bind_param::<sql::Binary, [u8]>(id.as_bytes()),
            Some(Scalar::Uuid(None)) => {
                out.push_bind_param::<Nullable<sql::Binary>, _>(&None::<&[u8]>)
            }
            None => out.push_bind_param::<sql::Text, _>(value),
        }
    }

    fn bind_int<'b>(out: &mut AstPass<'_, 'b, Self>, value: &'b i64) -> QueryResult<()> {
        out.push_bind_param::<sql::BigInt, _>(value)
    }

    fn push_membership<'b>(out: &mut AstPass<'_, 'b, Self>, list: &'b Value) -> QueryResult<()> {
        let element = if matches!(list, Value::Uuids(_)) { "unhex(value)" } else { "value" };
        ["in (select ", element, " from json_each("].into_iter().for_each(|sql| out.push_sql(sql));
        Self::bind(out, list, None)?;
        out.push_sql("))");
        Ok(())
    }

    fn push_rows<'b>(
        out: &mut AstPass<'_, 'b, Self>,
        rows: &'b Rows,
        which: Range<usize>,
    ) -> QueryResult<()> {
        push_one_row(out, rows, which.start)
    }
}

/// SQLite has no arrays, so a list is bound as JSON.
impl ToSql<sql::Text, Sqlite> for Value {
    fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Sqlite>) -> serialize::Result {
        out.set_value(match self {
            Self::Ints(list) => serde_json::to_string(list)?,
            Self::Texts(list) => serde_json::to_string(list)?,
            Self::Uuids(list) => serde_json::to_string(list)?.replace('-', ""),
            _ => return Err("not a list".into()),
        });
        Ok(IsNull::No)
    }
}

impl QueryFragment<Sqlite> for Execution<'_> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, Sqlite>) -> QueryResult<()> {
        self.walk(&mut out)
    }
}

impl QueryableByName<Sqlite> for Row {
    fn build<'a>(row: &impl NamedRow<'a, Sqlite>) -> deserialize::Result<Self> {
        read_row(row, |mut value| {
            Ok(match value.value_type() {
                None => Cell::Null,
                Some(SqliteType::Binary | SqliteType::Text) => {
                    Cell::Bytes(value.read_blob().to_vec())
                }
                Some(_) => Cell::Int(value.read_long()),
            })
        })
    }
}
