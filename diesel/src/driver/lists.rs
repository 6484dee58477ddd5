//! How each database takes many values at once: `{in $list}` and `{rows}`.

use std::ops::Range;

use diesel::QueryResult;

use super::bound::{Bound, Output, Scalar, scalar};
use crate::dialect::Engine::{self, Mysql, Postgres, Sqlite};
use crate::dialect::mysql::hex;
use crate::statement::{Rows, Value};

pub(super) fn write_membership<'b>(
    engine: Engine,
    out: &mut impl Output<'b>,
    list: &'b Value,
) -> QueryResult<()> {
    let has = |index| scalar(list, Some(index)).is_some();
    let (start, element, end) = match engine {
        Postgres => ("= any(", None, ")"),
        Sqlite if matches!(list, Value::Uuids(_)) => {
            ("in (select unhex(value) from json_each(", None, "))")
        }
        Sqlite => ("in (select value from json_each(", None, "))"),
        Mysql if has(0) && !has(1) => ("in (", Some(0), ")"),
        Mysql if has(0) => {
            let all: Vec<_> = (0..).map_while(|index| written(list, index, ("x'", "'"))).collect();
            out.forbid_caching();
            out.sql(&format!("in ({})", all.join(",")));
            return Ok(());
        }
        // For `in` with an empty query, the server would scan the whole table.
        Mysql => {
            out.sql("is null and false");
            return Ok(());
        }
    };
    out.sql(start);
    out.bind(Bound::of(list, element))?;
    out.sql(end);
    Ok(())
}

pub(super) fn write_rows<'b>(
    engine: Engine,
    out: &mut impl Output<'b>,
    rows: &'b Rows,
    which: Range<usize>,
) -> QueryResult<()> {
    match engine {
        Postgres if which.len() != 1 => write_arrays(out, rows),
        Postgres | Sqlite => write_one_row(out, rows, which.start),
        Mysql => write_json_table(out, rows),
    }
}

fn write_one_row<'b>(out: &mut impl Output<'b>, rows: &'b Rows, row: usize) -> QueryResult<()> {
    out.sql("(select ");
    for (name, column) in rows.names().iter().zip(rows.columns()) {
        out.bind(Bound::of(column, Some(row)))?;
        [" as ", name, ", "].into_iter().for_each(|sql| out.sql(sql));
    }
    out.sql("1 as n) as r");
    Ok(())
}

fn write_arrays<'b>(out: &mut impl Output<'b>, rows: &'b Rows) -> QueryResult<()> {
    for (index, column) in rows.columns().iter().enumerate() {
        out.sql(if index == 0 { "unnest(" } else { ", " });
        out.bind(Bound::List(column))?;
    }
    out.sql(") with ordinality as r(");
    rows.names().iter().flat_map(|name| [*name, ", "]).for_each(|sql| out.sql(sql));
    out.sql("n)");
    Ok(())
}

fn write_json_table<'b>(out: &mut impl Output<'b>, rows: &'b Rows) -> QueryResult<()> {
    // Oracle's server refuses `for update` on a query that names the function itself.
    out.sql("(select * from json_table(");
    out.bind(Bound::Rows(rows))?;
    out.sql(", '$[*]' columns (");
    for (index, (name, column)) in rows.names().iter().zip(rows.columns()).enumerate() {
        let of_type = match column {
            Value::Ints(_) => "bigint",
            Value::Uuids(_) => "char(32) character set ascii",
            _ => "varchar(4096) character set ascii",
        };
        out.sql(&format!("`{name}` {of_type} path '$[{index}]', "));
    }
    out.sql("n for ordinality)) bound) r");
    Ok(())
}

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

/// For MySQL, an array of arrays.
#[cfg(any(feature = "mysql", feature = "mariadb", feature = "sqlx"))]
pub(super) fn rows_as_json(rows: &Rows) -> String {
    let row = |row| {
        let cells = rows.columns().iter().filter_map(|list| written(list, row, ("\"", "\"")));
        format!("[{}]", cells.collect::<Vec<_>>().join(","))
    };
    format!("[{}]", (0..rows.len()).map(row).collect::<Vec<_>>().join(","))
}

/// For SQLite, which has no arrays.
#[cfg(any(feature = "sqlite", feature = "sqlx"))]
pub(super) fn list_as_json(list: &Value) -> Result<String, ferrybox_core::BoxError> {
    Ok(match list {
        Value::Ints(list) => serde_json::to_string(list)?,
        Value::Texts(list) => serde_json::to_string(list)?,
        Value::Uuids(list) => serde_json::to_string(list)?.replace('-', ""),
        _ => return Err("not a list".into()),
    })
}

/// As PostgreSQL reads an array from text.
#[cfg(feature = "sea-orm")]
pub(super) fn array_literal(list: &Value) -> String {
    let element = |index| {
        let text = match scalar(list, Some(index))? {
            Scalar::Bool(value) => Some(value.to_string()),
            Scalar::Int(number) => number.map(|number| number.to_string()),
            Scalar::Text(text) => {
                text.as_ref().map(|text| text.replace('\\', r"\\").replace('"', "\\\""))
            }
            Scalar::Bytes(bytes) => Some(format!(r"\\x{}", hex(bytes))),
            Scalar::Uuid(id) => id.map(|id| id.to_string()),
        };
        Some(text.map_or_else(|| "null".to_owned(), |text| format!("\"{text}\"")))
    };
    format!("{{{}}}", (0..).map_while(element).collect::<Vec<_>>().join(","))
}
