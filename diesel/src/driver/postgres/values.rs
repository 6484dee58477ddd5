//! Binds and decodes values on PostgreSQL.

use std::ops::Range;

use diesel::QueryResult;
use diesel::deserialize::{self, QueryableByName};
use diesel::pg::Pg;
use diesel::query_builder::{AstPass, QueryFragment};
use diesel::row::NamedRow;
use diesel::serialize::{self, Output, ToSql};
use diesel::sql_types::{self as sql, Nullable};
use tokio_postgres::types::Type;
use uuid::Uuid;

use crate::driver::execution::{Binder, Execution, Scalar, push_one_row, read_row, scalar};
use crate::statement::{Cell, Row, Rows, Value};

type List<T> = sql::Array<Nullable<T>>;

impl Binder for Pg {
    fn bind<'b>(
        out: &mut AstPass<'_, 'b, Self>,
        value: &'b Value,
        element: Option<usize>,
    ) -> QueryResult<()> {
        match (scalar(value, element), value) {
            (Some(Scalar::Bool(value)), _) => out.push_bind_param::<sql::Bool, _>(value),
            (Some(Scalar::Int(value)), _) => out.push_bind_param::<Nullable<sql::BigInt>, _>(value),
            (Some(Scalar::Text(value)), _) => out.push_bind_param::<Nullable<sql::Text>, _>(value),
            (Some(Scalar::Bytes(value)), _) => out.push_bind_param::<sql::Binary, _>(value),
            (Some(Scalar::Uuid(value)), _) => out.push_bind_param::<Nullable<sql::Uuid>, _>(value),
            (None, Value::Ints(list)) => out.push_bind_param::<List<sql::BigInt>, _>(list),
            (None, Value::Texts(list)) => out.push_bind_param::<List<sql::Text>, _>(list),
            (None, Value::Uuids(list)) => out.push_bind_param::<List<sql::Uuid>, _>(list),
            (None, _) => out.push_bind_param::<sql::Array<sql::Binary>, _>(value),
        }
    }

    fn bind_int<'b>(out: &mut AstPass<'_, 'b, Self>, value: &'b i64) -> QueryResult<()> {
        out.push_bind_param::<sql::BigInt, _>(value)
    }

    fn push_membership<'b>(out: &mut AstPass<'_, 'b, Self>, list: &'b Value) -> QueryResult<()> {
        out.push_sql("= any(");
        Self::bind(out, list, None)?;
        out.push_sql(")");
        Ok(())
    }

    fn push_rows<'b>(
        out: &mut AstPass<'_, 'b, Self>,
        rows: &'b Rows,
        which: Range<usize>,
    ) -> QueryResult<()> {
        if which.len() == 1 {
            return push_one_row(out, rows, which.start);
        }
        for (index, column) in rows.columns().iter().enumerate() {
            out.push_sql(if index == 0 { "unnest(" } else { ", " });
            Self::bind(out, column, None)?;
        }
        out.push_sql(") with ordinality as r(");
        rows.names().iter().flat_map(|name| [*name, ", "]).for_each(|sql| out.push_sql(sql));
        out.push_sql("n)");
        Ok(())
    }
}

impl ToSql<sql::Array<sql::Binary>, Pg> for Value {
    fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Pg>) -> serialize::Result {
        let Self::Blobs(blobs) = self else { return Err("not a list of blobs".into()) };
        let slices: Vec<&[u8]> = blobs.iter().map(AsRef::as_ref).collect();
        ToSql::<sql::Array<sql::Binary>, Pg>::to_sql(&slices, &mut out.reborrow())
    }
}

impl QueryFragment<Pg> for Execution<'_> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, Pg>) -> QueryResult<()> {
        self.walk(&mut out)
    }
}

impl QueryableByName<Pg> for Row {
    fn build<'a>(row: &impl NamedRow<'a, Pg>) -> deserialize::Result<Self> {
        read_row(row, |value| {
            let bytes = value.as_bytes();
            Ok(match Type::from_oid(value.get_oid().get()) {
                Some(Type::BOOL) => Cell::Int(i8::from_be_bytes(bytes.try_into()?).into()),
                Some(Type::INT2) => Cell::Int(i16::from_be_bytes(bytes.try_into()?).into()),
                Some(Type::INT4) => Cell::Int(i32::from_be_bytes(bytes.try_into()?).into()),
                Some(Type::INT8) => Cell::Int(i64::from_be_bytes(bytes.try_into()?)),
                Some(Type::UUID) => Cell::Uuid(Uuid::from_slice(bytes)?),
                _ => Cell::Bytes(bytes.to_vec()),
            })
        })
    }
}
