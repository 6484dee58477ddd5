//! Hands a statement to Diesel. Unlike `sql_query`, a hand-written fragment is prepared only once.

use std::ops::Range;

use diesel::backend::Backend;
use diesel::query_builder::{AstPass, Query, QueryId};
use diesel::query_dsl::RunQueryDslSupport;
use diesel::result::Error::QueryBuilderError;
use diesel::row::{Field, NamedRow};
use diesel::{QueryResult, deserialize};

use crate::statement::{Cell, Row, Rows, Statement, Value};

/// One sending of a statement, with some of its rows.
pub(crate) struct Execution<'s> {
    pub(super) statement: &'s Statement,
    pub(super) rows: Range<usize>,
    /// Bound values must outlive the walk, so the clock is read here.
    offsets: (i64, i64),
}

/// How one backend takes values.
pub(super) trait Binder: Backend {
    /// Binds a value, or one element of it.
    fn bind<'b>(
        out: &mut AstPass<'_, 'b, Self>,
        value: &'b Value,
        element: Option<usize>,
    ) -> QueryResult<()>;
    fn bind_int<'b>(out: &mut AstPass<'_, 'b, Self>, value: &'b i64) -> QueryResult<()>;
    fn push_membership<'b>(out: &mut AstPass<'_, 'b, Self>, list: &'b Value) -> QueryResult<()>;
    /// Writes `{rows}`.
    fn push_rows<'b>(
        out: &mut AstPass<'_, 'b, Self>,
        rows: &'b Rows,
        which: Range<usize>,
    ) -> QueryResult<()>;
}

impl<'s> Execution<'s> {
    pub(crate) fn all(statement: &'s Statement) -> impl Iterator<Item = Self> {
        let clock = &statement.vocabulary.clock;
        let offsets = (clock.due_offset(), clock.lease_offset());
        statement.sendings().map(move |rows| Self { statement, rows, offsets })
    }

    pub(super) fn walk<'b, DB: Binder>(&'b self, out: &mut AstPass<'_, 'b, DB>) -> QueryResult<()> {
        if self.statement.replans {
            out.unsafe_to_cache_prepared();
        }
        self.push(&self.statement.template, self.rows.start, out)
    }

    fn push<'b, DB: Binder>(
        &'b self,
        mut rest: &str,
        row: usize,
        out: &mut AstPass<'_, 'b, DB>,
    ) -> QueryResult<()> {
        while let Some(at) = rest.bytes().position(|byte| matches!(byte, b'@' | b'$' | b'{')) {
            out.push_sql(&rest[..at]);
            let (mark, after) = rest[at..].split_at(1);
            rest = match mark {
                "@" if after.starts_with(['@', '_']) => {
                    out.push_sql(&rest[at..at + 2]);
                    &after[1..]
                }
                "@" => {
                    out.push_sql(&self.statement.vocabulary.qualifier);
                    after
                }
                "$" => {
                    let is_in_name = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
                    let (name, after) =
                        after.split_at(after.bytes().take_while(is_in_name).count());
                    match self.value(name) {
                        Some(value) => DB::bind(out, value, None)?,
                        None => DB::bind(out, self.column(name)?, Some(row))?,
                    }
                    after
                }
                _ => match after.split_once('}').ok_or_else(|| unknown(after))? {
                    ("each", after) => self.repeat(after, out)?,
                    (name, after) => self.expand(name, row, out).map(|()| after)?,
                },
            };
        }
        out.push_sql(rest);
        Ok(())
    }

    fn value(&self, name: &str) -> Option<&'s Value> {
        let named = self.statement.values.iter().find(|(known, _)| *known == name);
        named.map(|(_, value)| value)
    }

    fn column(&self, name: &str) -> QueryResult<&'s Value> {
        let rows = &self.statement.rows;
        let index = rows.names().iter().position(|known| *known == name);
        index.and_then(|index| rows.columns().get(index)).ok_or_else(|| unknown(name))
    }

    /// Writes the text up to its end mark once for each row, and returns the rest.
    fn repeat<'b, 't, DB: Binder>(
        &'b self,
        text: &'t str,
        out: &mut AstPass<'_, 'b, DB>,
    ) -> QueryResult<&'t str> {
        let ends = [("{comma}", ", "), ("{union}", " union all ")];
        let found = ends.into_iter().find_map(|(end, joint)| Some((text.split_once(end)?, joint)));
        let ((each, rest), joint) = found.ok_or_else(|| unknown(text))?;
        if self.rows.len() > 1 {
            out.unsafe_to_cache_prepared();
        }
        for row in self.rows.clone() {
            out.push_sql(if row == self.rows.start { "" } else { joint });
            self.push(each, row, out)?;
        }
        Ok(rest)
    }

    fn expand<'b, DB: Binder>(
        &'b self,
        name: &str,
        row: usize,
        out: &mut AstPass<'_, 'b, DB>,
    ) -> QueryResult<()> {
        const MESSAGE_VALUES: &str = "$id, $time, $type, $source, $key, $tenant, $correlation_id, $causation_id, $attributes, $payload";
        let vocabulary = &self.statement.vocabulary;
        match name {
            "rows" => DB::push_rows(out, &self.statement.rows, self.rows.clone())?,
            "message_values" => self.push(MESSAGE_VALUES, row, out)?,
            "now" | "lease_now" => {
                let offset = if name == "now" { &self.offsets.0 } else { &self.offsets.1 };
                out.push_sql("(");
                out.push_sql(vocabulary.rules.clock);
                if *offset != 0 {
                    out.push_sql(" + ");
                    DB::bind_int(out, offset)?;
                }
                out.push_sql(")");
            }
            "lock_class" => out.push_sql(&vocabulary.lock_class.to_string()),
            _ => match name.strip_prefix("in $") {
                Some(list) => {
                    DB::push_membership(out, self.value(list).ok_or_else(|| unknown(list))?)?
                }
                None => out.push_sql(vocabulary.fragment(name).ok_or_else(|| unknown(name))?),
            },
        }
        Ok(())
    }
}

/// Writes `{rows}` for one row.
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub(super) fn push_one_row<'b, DB: Binder>(
    out: &mut AstPass<'_, 'b, DB>,
    rows: &'b Rows,
    row: usize,
) -> QueryResult<()> {
    out.push_sql("(select ");
    for (name, column) in rows.names().iter().zip(rows.columns()) {
        DB::bind(out, column, Some(row))?;
        [" as ", name, ", "].into_iter().for_each(|sql| out.push_sql(sql));
    }
    out.push_sql("1 as n) as r");
    Ok(())
}

pub(super) fn unknown(part: &str) -> diesel::result::Error {
    QueryBuilderError(format!("the SQL template has the unknown part {part:?}").into())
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

/// One of Diesel's rows, with `read` for each value that is not null.
pub(super) fn read_row<'a, DB: Backend>(
    row: &impl NamedRow<'a, DB>,
    read: impl Fn(DB::RawValue<'_>) -> deserialize::Result<Cell>,
) -> deserialize::Result<Row> {
    let mut cells = Vec::with_capacity(row.field_count());
    for index in 0..row.field_count() {
        let field = diesel::row::Row::get(row, index).ok_or("a column is missing")?;
        cells.push(field.value().map_or(Ok(Cell::Null), &read)?);
    }
    Ok(Row::of(cells))
}

/// Runs a statement on a Diesel connection, and gives all its rows. `$wait` is `.await`, or nothing.
macro_rules! run_on {
    ($connection:expr, $statement:expr $(, $($wait:tt)+)?) => {{
        let (mut rows, has_columns) = (Vec::new(), $statement.has_columns());
        let mut result = Ok(());
        for execution in $crate::driver::Execution::all($statement) {
            result = match has_columns {
                true => execution.load::<Row>($connection)$($($wait)+)?.map(|found| rows.extend(found)),
                false => execution.execute($connection)$($($wait)+)?.map(|count| rows.resize_with(rows.len() + count, Row::empty)),
            };
            if result.is_err() {
                break;
            }
        }
        result.map(|()| rows)
    }};
}
pub(crate) use run_on;

impl QueryId for Execution<'_> {
    type QueryId = ();
    // The cache is keyed by the text, which varies.
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl Query for Execution<'_> {
    type SqlType = diesel::sql_types::Untyped;
}

impl RunQueryDslSupport for Execution<'_> {}
