//! Binds and decodes values on MySQL and MariaDB.

use std::io::Write;

use diesel::QueryResult;
use diesel::deserialize::{self, QueryableByName};
use diesel::mysql_like::{MysqlType, MysqlValue};
use diesel::query_builder::{AstPass, QueryFragment};
use diesel::row::NamedRow;
use diesel::serialize::{self, IsNull, Output, ToSql};
use diesel::sql_types::{self as sql, Nullable};

use crate::driver::bound::{Bound, Scalar, unknown};
use crate::driver::execution::Execution;
use crate::driver::fragment::{Binder, read_row};
use crate::driver::lists::rows_as_json;
use crate::statement::{Cell, Row, Rows};

fn cell(value: MysqlValue<'_>) -> deserialize::Result<Cell> {
    use MysqlType as Type;
    let bytes = value.as_bytes();
    Ok(Cell::Int(match value.value_type() {
        // Whatever the column's type, the async client gives eight bytes.
        Type::Tiny
        | Type::Short
        | Type::Long
        | Type::LongLong
        | Type::UnsignedTiny
        | Type::UnsignedShort
        | Type::UnsignedLong
        | Type::UnsignedLongLong => match *bytes {
            [byte] => i8::from_ne_bytes([byte]).into(),
            [_, _] => i16::from_ne_bytes(bytes.try_into()?).into(),
            [_, _, _, _] => i32::from_ne_bytes(bytes.try_into()?).into(),
            _ => i64::from_ne_bytes(bytes.try_into()?),
        },
        Type::Numeric => str::from_utf8(bytes)?.split('.').next().unwrap_or_default().parse()?,
        Type::Double => f64::from_ne_bytes(bytes.try_into()?) as i64,
        _ => return Ok(Cell::Bytes(bytes.to_vec())),
    }))
}

macro_rules! values_on {
    ($backend:ty) => {
        impl Binder for $backend {
            fn bind<'b>(out: &mut AstPass<'_, 'b, Self>, value: Bound<'b>) -> QueryResult<()> {
                use Bound::One;
                match value {
                    One(Scalar::Bool(value)) => out.push_bind_param::<sql::Bool, _>(value),
                    One(Scalar::Int(value)) => {
                        out.push_bind_param::<Nullable<sql::BigInt>, _>(value)
                    }
                    One(Scalar::Text(value)) => {
                        out.push_bind_param::<Nullable<sql::Text>, _>(value)
                    }
                    One(Scalar::Bytes(value)) => out.push_bind_param::<sql::Binary, _>(value),
                    One(Scalar::Uuid(Some(id))) => {
                        out.push_bind_param::<sql::Binary, [u8]>(id.as_bytes())
                    }
                    One(Scalar::Uuid(None)) => {
                        out.push_bind_param::<Nullable<sql::Binary>, _>(&None::<&[u8]>)
                    }
                    Bound::List(_) => Err(unknown("a list")),
                    Bound::Rows(rows) => out.push_bind_param::<sql::Text, _>(rows),
                }
            }
        }

        impl ToSql<sql::Text, $backend> for Rows {
            fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, $backend>) -> serialize::Result {
                out.write_all(rows_as_json(self).as_bytes())?;
                Ok(IsNull::No)
            }
        }

        impl QueryFragment<$backend> for Execution<'_> {
            fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, $backend>) -> QueryResult<()> {
                self.walk(&mut out)
            }
        }

        impl QueryableByName<$backend> for Row {
            fn build<'a>(row: &impl NamedRow<'a, $backend>) -> deserialize::Result<Self> {
                read_row(row, cell)
            }
        }
    };
}

#[cfg(feature = "mysql")]
values_on!(diesel::mysql::Mysql);
#[cfg(feature = "mariadb")]
values_on!(diesel::mariadb::Mariadb);
