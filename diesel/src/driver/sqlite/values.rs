//! Binds and decodes values on SQLite.

use diesel::QueryResult;
use diesel::deserialize::{self, QueryableByName};
use diesel::query_builder::{AstPass, QueryFragment};
use diesel::row::NamedRow;
use diesel::serialize::{self, IsNull, Output, ToSql};
use diesel::sql_types::{self as sql, Nullable};
use diesel::sqlite::{Sqlite, SqliteType};

use crate::driver::bound::{Bound, Scalar, unknown};
use crate::driver::execution::Execution;
use crate::driver::fragment::{Binder, read_row};
use crate::driver::lists::list_as_json;
use crate::statement::{Cell, Row, Value};

impl Binder for Sqlite {
    fn bind<'b>(out: &mut AstPass<'_, 'b, Self>, value: Bound<'b>) -> QueryResult<()> {
        use Bound::One;
        match value {
            One(Scalar::Bool(value)) => out.push_bind_param::<sql::Bool, _>(value),
            One(Scalar::Int(value)) => out.push_bind_param::<Nullable<sql::BigInt>, _>(value),
            One(Scalar::Text(value)) => out.push_bind_param::<Nullable<sql::Text>, _>(value),
            One(Scalar::Bytes(value)) => out.push_bind_param::<sql::Binary, _>(value),
            One(Scalar::Uuid(Some(id))) => out.push_bind_param::<sql::Binary, [u8]>(id.as_bytes()),
            One(Scalar::Uuid(None)) => {
                out.push_bind_param::<Nullable<sql::Binary>, _>(&None::<&[u8]>)
            }
            Bound::List(list) => out.push_bind_param::<sql::Text, _>(list),
            Bound::Rows(_) => Err(unknown("rows as JSON")),
        }
    }
}

impl ToSql<sql::Text, Sqlite> for Value {
    fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Sqlite>) -> serialize::Result {
        out.set_value(list_as_json(self)?);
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
