//! Turns a template into SQL and its values, for any client library.

use std::borrow::Cow;
use std::ops::Range;

use diesel::QueryResult;

use super::bound::{Bound, Output, Scalar, unknown};
use super::lists;
use crate::dialect::Engine;
use crate::statement::{Statement, Value};

/// One sending of a statement, with some of its rows.
pub(crate) struct Execution<'s> {
    statement: &'s Statement,
    rows: Range<usize>,
    /// Bound values must outlive the walk, so the clock is read here.
    offsets: [Option<i64>; 2],
}

impl<'s> Execution<'s> {
    pub(crate) fn all(statement: &'s Statement) -> impl Iterator<Item = Self> {
        let clock = &statement.vocabulary.clock;
        let offsets = [clock.due_offset(), clock.lease_offset()].map(|by| (by != 0).then_some(by));
        statement.sendings().map(move |rows| Self { statement, rows, offsets })
    }

    pub(super) fn walk<'b>(&'b self, out: &mut impl Output<'b>) -> QueryResult<()> {
        // MySQL's whole server keeps only 16,382 prepared statements.
        let is_one_of_many = self.statement.vocabulary.rules.engine == Engine::Mysql
            && matches!(self.statement.template, Cow::Owned(_));
        if self.statement.replans || is_one_of_many {
            out.forbid_caching();
        }
        self.push(&self.statement.template, self.rows.start, out)
    }

    fn push<'b>(
        &'b self,
        mut rest: &str,
        row: usize,
        out: &mut impl Output<'b>,
    ) -> QueryResult<()> {
        while let Some(at) = rest.bytes().position(|byte| matches!(byte, b'@' | b'$' | b'{')) {
            out.sql(&rest[..at]);
            let (mark, after) = rest[at..].split_at(1);
            rest = match mark {
                "@" if after.starts_with(['@', '_']) => {
                    out.sql(&rest[at..at + 2]);
                    &after[1..]
                }
                "@" => {
                    out.sql(&self.statement.vocabulary.qualifier);
                    after
                }
                "$" => {
                    let is_in_name = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
                    let (name, after) =
                        after.split_at(after.bytes().take_while(is_in_name).count());
                    match self.value(name) {
                        Some(value) => out.bind(Bound::of(value, None))?,
                        None => out.bind(Bound::of(self.column(name)?, Some(row)))?,
                    }
                    after
                }
                _ => match after.split_once('}').ok_or_else(|| unknown(after))? {
                    ("each", after) => self.repeat(after, out)?,
                    (name, after) => self.expand(name, row, out).map(|()| after)?,
                },
            };
        }
        out.sql(rest);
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
    fn repeat<'b, 't>(&'b self, text: &'t str, out: &mut impl Output<'b>) -> QueryResult<&'t str> {
        let ends = [("{comma}", ", "), ("{union}", " union all ")];
        let found = ends.into_iter().find_map(|(end, joint)| Some((text.split_once(end)?, joint)));
        let ((each, rest), joint) = found.ok_or_else(|| unknown(text))?;
        if self.rows.len() > 1 {
            out.forbid_caching();
        }
        for row in self.rows.clone() {
            out.sql(if row == self.rows.start { "" } else { joint });
            self.push(each, row, out)?;
        }
        Ok(rest)
    }

    fn expand<'b>(&'b self, name: &str, row: usize, out: &mut impl Output<'b>) -> QueryResult<()> {
        const MESSAGE_VALUES: &str = "$id, $time, $type, $source, $key, $tenant, $correlation_id, $causation_id, $attributes, $payload";
        let vocabulary = &self.statement.vocabulary;
        let engine = vocabulary.rules.engine;
        match name {
            "rows" => lists::write_rows(engine, out, &self.statement.rows, self.rows.clone())?,
            "message_values" => self.push(MESSAGE_VALUES, row, out)?,
            "now" | "lease_now" => {
                let offset = &self.offsets[usize::from(name == "lease_now")];
                out.sql("(");
                out.sql(vocabulary.rules.clock);
                if offset.is_some() {
                    out.sql(" + ");
                    out.bind(Bound::One(Scalar::Int(offset)))?;
                }
                out.sql(")");
            }
            "lock_class" => out.sql(&vocabulary.lock_class.to_string()),
            _ => match name.strip_prefix("in $") {
                Some(list) => lists::write_membership(
                    engine,
                    out,
                    self.value(list).ok_or_else(|| unknown(list))?,
                )?,
                None => out.sql(vocabulary.fragment(name).ok_or_else(|| unknown(name))?),
            },
        }
        Ok(())
    }
}
