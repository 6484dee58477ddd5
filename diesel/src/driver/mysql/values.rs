//! Binds and decodes values on MySQL and MariaDB.

use std::borrow::Cow;
use std::io::Write;
use std::ops::Range;

use diesel::QueryResult;
use diesel::deserialize::{self, QueryableByName};
use diesel::mysql_like::{MysqlType, MysqlValue};
use diesel::query_builder::{AstPass, QueryFragment};
use diesel::row::NamedRow;
use diesel::serialize::{self, IsNull, Output, ToSql};
use diesel::sql_types::{self as sql, Nullable};

use crate::dialect::mysql::hex;
use crate::driver::execution::{Binder, Execution, Scalar, read_row, scalar, unknown};
use crate::statement::{Cell, Row, Rows, Value};

/// An element of a list: a number as it is, and anything else in hexadecimal between these marks.
fn written(list: &Value, index: usize, (open, close): (&str, &str)) -> Option<String> {
    let quoted = |bytes: &[u8]| [open, &hex(bytes), close].concat();
    let text = match scalar(list, Some(index))? {
        Scalar::Bool(value) => Some(value.to_string()),
        Scalar::Int(number) => number.map(|number| number.to_string()),
        Scalar::Text(text) => text.as_ref().map(|text| quoted(text.as_bytes())),
        Scalar::Bytes(bytes) => Some(quoted(bytes)),
        Scalar::Uuid(id) => id.map(|id| quoted(id.as_bytes())),
    };
    Some(text.unwrap_or_else(|| "null".to_owned()))
}

fn length(list: &Value) -> usize {
    (0..).take_while(|index| scalar(list, Some(*index)).is_some()).count()
}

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
            fn bind<'b>(
                out: &mut AstPass<'_, 'b, Self>,
                value: &'b Value,
                element: Option<usize>,
            ) -> QueryResult<()> {
                match scalar(value, element).ok_or_else(|| unknown("a list"))? {
                    Scalar::Bool(value) => out.push_bind_param::<sql::Bool, _>(value),
                    Scalar::Int(value) => out.push_bind_param::<Nullable<sql::BigInt>, _>(value),
                    Scalar::Text(value) => out.push_bind_param::<Nullable<sql::Text>, _>(value),
                    Scalar::Bytes(value) => out.push_bind_param::<sql::Binary, _>(value),
                    Scalar::Uuid(Some(id)) => {
                        out.push_bind_param::<sql::Binary, [u8]>(id.as_bytes())
                    }
                    Scalar::Uuid(None) => {
                        out.push_bind_param::<Nullable<sql::Binary>, _>(&None::<&[u8]>)
                    }
                }
            }

            fn bind_int<'b>(out: &mut AstPass<'_, 'b, Self>, value: &'b i64) -> QueryResult<()> {
                out.push_bind_param::<sql::BigInt, _>(value)
            }

            fn push_membership<'b>(
                out: &mut AstPass<'_, 'b, Self>,
                list: &'b Value,
            ) -> QueryResult<()> {
                if length(list) == 0 {
                    // For `in` with an empty query, the server would scan the whole table.
                    out.push_sql("is null and false");
                    return Ok(());
                }
                out.push_sql("in (");
                match length(list) {
                    1 => Self::bind(out, list, Some(0))?,
                    _ => {
                        out.unsafe_to_cache_prepared();
                        let all = (0..).map_while(|index| written(list, index, ("x'", "'")));
                        out.push_sql(&all.collect::<Vec<_>>().join(","));
                    }
                }
                out.push_sql(")");
                Ok(())
            }

            fn push_rows<'b>(
                out: &mut AstPass<'_, 'b, Self>,
                rows: &'b Rows,
                _: Range<usize>,
            ) -> QueryResult<()> {
                // Oracle's server refuses `for update` on a query that names the function itself.
                out.push_sql("(select * from json_table(");
                out.push_bind_param::<sql::Text, _>(rows)?;
                out.push_sql(", '$[*]' columns (");
                for (index, (name, column)) in rows.names().iter().zip(rows.columns()).enumerate() {
                    let of_type = match column {
                        Value::Ints(_) => "bigint",
                        Value::Uuids(_) => "char(32) character set ascii",
                        _ => "varchar(4096) character set ascii",
                    };
                    out.push_sql(&format!("`{name}` {of_type} path '$[{index}]', "));
                }
                out.push_sql("n for ordinality)) bound) r");
                Ok(())
            }
        }

        /// As a JSON array of arrays.
        impl ToSql<sql::Text, $backend> for Rows {
            fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, $backend>) -> serialize::Result {
                for row in 0..self.len() {
                    let cells =
                        self.columns().iter().filter_map(|list| written(list, row, ("\"", "\"")));
                    write!(
                        out,
                        "{}[{}]",
                        if row == 0 { '[' } else { ',' },
                        cells.collect::<Vec<_>>().join(",")
                    )?;
                }
                out.write_all(b"]")?;
                Ok(IsNull::No)
            }
        }

        impl QueryFragment<$backend> for Execution<'_> {
            fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, $backend>) -> QueryResult<()> {
                // The whole server keeps only 16,382 prepared statements.
                if matches!(self.statement.template, Cow::Owned(_)) {
                    out.unsafe_to_cache_prepared();
                }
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
