//! Hands a statement to Diesel. Unlike `sql_query`, a hand-written fragment is prepared only once.

use diesel::QueryResult;
use diesel::backend::Backend;
use diesel::query_builder::{AstPass, Query, QueryFragment, QueryId};
use diesel::query_dsl::RunQueryDslSupport;
use diesel::result::Error::QueryBuilderError;
use diesel::sql_types::{self as sql, Nullable};

use super::{Statement, Value};

/// One sending of a statement: with all its rows as arrays, or with one of them.
pub(crate) struct Execution<'s> {
    statement: &'s Statement,
    row: Option<usize>,
    /// Bound values must outlive the walk, so the clock is read here.
    offsets: (i64, i64),
}

impl<'s> Execution<'s> {
    pub(super) fn new(statement: &'s Statement, row: Option<usize>) -> Self {
        let clock = &statement.vocabulary.clock;
        Self { statement, row, offsets: (clock.due_offset(), clock.lease_offset()) }
    }

    fn walk<'b, DB: Binder>(&'b self, out: &mut AstPass<'_, 'b, DB>) -> QueryResult<()> {
        let Statement { vocabulary, template, replans, .. } = self.statement;
        if *replans {
            out.unsafe_to_cache_prepared();
        }
        let mut rest: &str = template;
        while let Some(at) = rest.bytes().position(|byte| matches!(byte, b'@' | b'$' | b'{')) {
            out.push_sql(&rest[..at]);
            let (mark, after) = rest[at..].split_at(1);
            rest = match mark {
                "@" => {
                    out.push_sql(&vocabulary.qualifier);
                    after
                }
                "$" => {
                    let is_in_name = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
                    let (name, after) =
                        after.split_at(after.bytes().take_while(is_in_name).count());
                    DB::bind(out, self.value(name)?, None)?;
                    after
                }
                _ => {
                    let (name, after) = after.split_once('}').ok_or_else(|| unknown(after))?;
                    self.expand(name, out)?;
                    after
                }
            };
        }
        out.push_sql(rest);
        Ok(())
    }

    fn value(&self, name: &str) -> QueryResult<&'s Value> {
        let Statement { values, named, .. } = self.statement;
        let found = match name.parse::<usize>() {
            Ok(number) => number.checked_sub(1).and_then(|index| values.get(index)),
            Err(_) => named.iter().find(|(known, _)| *known == name).map(|(_, value)| value),
        };
        found.ok_or_else(|| unknown(name))
    }

    fn expand<'b, DB: Binder>(
        &'b self,
        name: &str,
        out: &mut AstPass<'_, 'b, DB>,
    ) -> QueryResult<()> {
        let vocabulary = &self.statement.vocabulary;
        match name {
            "rows" => return self.push_rows(out),
            "now" | "lease_now" => {
                let offset = if name == "now" { &self.offsets.0 } else { &self.offsets.1 };
                out.push_sql("(");
                self.expand("clock", out)?;
                if *offset != 0 {
                    out.push_sql(" + ");
                    DB::bind_int(out, offset)?;
                }
                out.push_sql(")");
            }
            "lock_class" => out.push_sql(&vocabulary.lock_class.to_string()),
            "channel" => out.push_sql(&vocabulary.namespace),
            _ => match name.strip_prefix("in $") {
                Some(list) => DB::push_membership(out, self.value(list)?)?,
                None => out.push_sql(vocabulary.fragment(name).ok_or_else(|| unknown(name))?),
            },
        }
        Ok(())
    }

    fn push_rows<'b, DB: Binder>(&'b self, out: &mut AstPass<'_, 'b, DB>) -> QueryResult<()> {
        let rows = &self.statement.rows;
        if self.row.is_some() {
            out.push_sql("(select ");
            for (name, column) in rows.names().iter().zip(rows.columns()) {
                DB::bind(out, column, self.row)?;
                [" as ", name, ", "].into_iter().for_each(|sql| out.push_sql(sql));
            }
            out.push_sql("1 as n) as r");
            return Ok(());
        }
        for (index, column) in rows.columns().iter().enumerate() {
            out.push_sql(if index == 0 { "unnest(" } else { ", " });
            DB::bind(out, column, None)?;
        }
        out.push_sql(") with ordinality as r(");
        rows.names().iter().flat_map(|name| [*name, ", "]).for_each(|sql| out.push_sql(sql));
        out.push_sql("n)");
        Ok(())
    }
}

fn unknown(part: &str) -> diesel::result::Error {
    QueryBuilderError(format!("the SQL template has the unknown part {part:?}").into())
}

/// How one backend takes values.
trait Binder: Backend {
    /// Binds a value, or one element of it.
    fn bind<'b>(
        out: &mut AstPass<'_, 'b, Self>,
        value: &'b Value,
        element: Option<usize>,
    ) -> QueryResult<()>;
    fn bind_int<'b>(out: &mut AstPass<'_, 'b, Self>, value: &'b i64) -> QueryResult<()>;
    fn push_membership<'b>(out: &mut AstPass<'_, 'b, Self>, list: &'b Value) -> QueryResult<()>;
}

/// A single value, borrowed from a value or from an element of a list.
enum Scalar<'b> {
    Bool(&'b bool),
    Int(&'b Option<i64>),
    Text(&'b Option<String>),
    Bytes(&'b [u8]),
    Uuid(&'b Option<uuid::Uuid>),
}

fn scalar(value: &Value, element: Option<usize>) -> Option<Scalar<'_>> {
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

#[cfg(feature = "postgres")]
mod postgres {
    use diesel::pg::Pg;
    use diesel::serialize::{self, Output, ToSql};

    use super::*;

    type List<T> = sql::Array<Nullable<T>>;

    impl Binder for Pg {
        fn bind<'b>(
            out: &mut AstPass<'_, 'b, Self>,
            value: &'b Value,
            element: Option<usize>,
        ) -> QueryResult<()> {
            match (scalar(value, element), value) {
                (Some(Scalar::Bool(value)), _) => out.push_bind_param::<sql::Bool, _>(value),
                (Some(Scalar::Int(value)), _) => {
                    out.push_bind_param::<Nullable<sql::BigInt>, _>(value)
                }
                (Some(Scalar::Text(value)), _) => {
                    out.push_bind_param::<Nullable<sql::Text>, _>(value)
                }
                (Some(Scalar::Bytes(value)), _) => out.push_bind_param::<sql::Binary, _>(value),
                (Some(Scalar::Uuid(value)), _) => {
                    out.push_bind_param::<Nullable<sql::Uuid>, _>(value)
                }
                (None, Value::Ints(list)) => out.push_bind_param::<List<sql::BigInt>, _>(list),
                (None, Value::Texts(list)) => out.push_bind_param::<List<sql::Text>, _>(list),
                (None, Value::Uuids(list)) => out.push_bind_param::<List<sql::Uuid>, _>(list),
                (None, _) => out.push_bind_param::<sql::Array<sql::Binary>, _>(value),
            }
        }

        fn bind_int<'b>(out: &mut AstPass<'_, 'b, Self>, value: &'b i64) -> QueryResult<()> {
            out.push_bind_param::<sql::BigInt, _>(value)
        }

        fn push_membership<'b>(
            out: &mut AstPass<'_, 'b, Self>,
            list: &'b Value,
        ) -> QueryResult<()> {
            out.push_sql("= any(");
            Self::bind(out, list, None)?;
            out.push_sql(")");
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
}

#[cfg(feature = "sqlite")]
mod sqlite {
    use diesel::serialize::{self, IsNull, Output, ToSql};
    use diesel::sqlite::Sqlite;

    use super::*;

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
                Some(Scalar::Uuid(Some(id))) => {
                    out.push_bind_param::<sql::Binary, [u8]>(id.as_bytes())
                }
                Some(Scalar::Uuid(None)) => {
                    out.push_bind_param::<Nullable<sql::Binary>, _>(&None::<&[u8]>)
                }
                None => out.push_bind_param::<sql::Text, _>(value),
            }
        }

        fn bind_int<'b>(out: &mut AstPass<'_, 'b, Self>, value: &'b i64) -> QueryResult<()> {
            out.push_bind_param::<sql::BigInt, _>(value)
        }

        fn push_membership<'b>(
            out: &mut AstPass<'_, 'b, Self>,
            list: &'b Value,
        ) -> QueryResult<()> {
            let element = if matches!(list, Value::Uuids(_)) { "unhex(value)" } else { "value" };
            ["in (select ", element, " from json_each("]
                .into_iter()
                .for_each(|sql| out.push_sql(sql));
            Self::bind(out, list, None)?;
            out.push_sql("))");
            Ok(())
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
}

impl QueryId for Execution<'_> {
    type QueryId = ();
    // The cache is keyed by the text, which varies.
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl Query for Execution<'_> {
    type SqlType = sql::Untyped;
}

impl RunQueryDslSupport for Execution<'_> {}
