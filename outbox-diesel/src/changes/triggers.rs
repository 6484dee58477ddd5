//! What the triggers of both databases have in common.

use std::collections::HashMap;

use ferrybox_diesel::{Database, Dialect};

use super::TableChanges;

pub(super) struct Triggers<'a> {
    pub(super) changes: &'a TableChanges,
    pub(super) database: &'a Database,
    pub(super) source: &'a str,
    pub(super) key: Vec<String>,
    pub(super) all_columns: Vec<String>,
    /// By column, as they were declared.
    pub(super) types: HashMap<String, String>,
}

/// The rows that a trigger of one kind has.
pub(super) struct Case {
    pub(super) kind: &'static str,
    pub(super) previous: Option<&'static str>,
    pub(super) current: Option<&'static str>,
}

pub(super) const CASES: [Case; 3] = [
    Case { kind: "insert", previous: None, current: Some("new") },
    Case { kind: "update", previous: Some("old"), current: Some("new") },
    Case { kind: "delete", previous: Some("old"), current: None },
];
pub(super) const EXISTING: Case =
    Case { kind: "existing", previous: None, current: Some("existing") };

impl Case {
    /// The row that gives the key and the tenant.
    pub(super) fn row(&self) -> &'static str {
        self.current.or(self.previous).unwrap_or_default()
    }

    /// The arguments of the function that builds the payload, given each row as JSON.
    pub(super) fn members(&self, json: impl Fn(&str) -> String) -> String {
        let [previous, current] =
            [self.previous, self.current].map(|row| row.map_or("null".to_owned(), &json));
        format!("'kind', '{}', 'previous', {previous}, 'current', {current}", self.kind)
    }

    /// Whether there is anything to publish.
    pub(super) fn condition(
        &self,
        json: impl Fn(&str) -> String,
        matches: impl Fn(&str) -> String,
    ) -> String {
        let (Some(old), Some(new)) = (self.previous, self.current) else {
            return matches(self.row());
        };
        let (before, after) = (matches(old), matches(new));
        format!("({before} or {after}) and ({} <> {} or {before} <> {after})", json(old), json(new))
    }
}

pub(super) fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub(super) fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

pub(super) fn table_name(database: &Database, table: &str) -> String {
    match table.split_once('.').filter(|_| database.dialect() == Dialect::Postgres) {
        Some((schema, table)) => format!("{}.{}", identifier(schema), identifier(table)),
        None => identifier(table),
    }
}

impl Triggers<'_> {
    pub(super) fn table(&self) -> String {
        table_name(self.database, &self.changes.table)
    }

    /// Whether the condition may name this column.
    pub(super) fn mentions(&self, column: &str) -> bool {
        let is_break = |character: char| !character.is_alphanumeric() && character != '_';
        let mut words =
            self.changes.condition.iter().flat_map(|condition| condition.split(is_break));
        words.any(|word| word.eq_ignore_ascii_case(column)) || column.contains(is_break)
    }

    /// The user's condition, with its bare column names meaning those in the select list `columns`.
    pub(super) fn matches(&self, columns: &str) -> String {
        let Some(condition) = &self.changes.condition else { return "true".to_owned() };
        format!("exists (select 1 from (select {columns}) as candidate where {condition}\n)")
    }

    /// The SQL for its messages' attributes, which list the sensitive columns.
    pub(super) fn attributes(&self) -> String {
        let mut names = self.changes.sensitive.to_vec();
        if names.is_empty() {
            return "null".to_owned();
        }
        if self.key.iter().any(|column| names.contains(&column.as_str())) {
            names.push("partitionkey");
        }
        literal(
            &serde_json::json!({ ferrybox_core::attribute::MASKED: names.join(",") }).to_string(),
        )
    }
}
