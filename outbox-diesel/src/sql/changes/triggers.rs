//! What the triggers of all databases have in common.

use std::collections::HashMap;

use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine;

/// Which changes of a table are published, and how.
#[derive(Clone, Debug, Default)]
pub(crate) struct Capture {
    pub(crate) event_type: &'static str,
    pub(crate) sensitive: &'static [&'static str],
    pub(crate) table: String,
    pub(crate) key: Vec<String>,
    pub(crate) columns: Vec<String>,
    pub(crate) tenant: Option<String>,
    pub(crate) condition: Option<String>,
    pub(crate) existing: bool,
}

pub(crate) struct Triggers<'a> {
    pub(crate) capture: &'a Capture,
    pub(crate) database: &'a Database,
    pub(crate) source: &'a str,
    pub(crate) key: Vec<String>,
    pub(crate) all_columns: Vec<String>,
    /// By column, as they were declared.
    pub(crate) types: HashMap<String, String>,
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
    match table.split_once('.').filter(|_| database.engine() == Engine::Postgres) {
        Some((schema, table)) => format!("{}.{}", identifier(schema), identifier(table)),
        None => identifier(table),
    }
}

impl Triggers<'_> {
    pub(super) fn table(&self) -> String {
        table_name(self.database, &self.capture.table)
    }

    /// Whether the condition may name this column.
    pub(super) fn mentions(&self, column: &str) -> bool {
        let is_break = |character: char| !character.is_alphanumeric() && character != '_';
        let mut words =
            self.capture.condition.iter().flat_map(|condition| condition.split(is_break));
        words.any(|word| word.eq_ignore_ascii_case(column)) || column.contains(is_break)
    }

    /// The user's condition, with its bare column names meaning those in the select list `columns`.
    pub(super) fn matches(&self, columns: &str) -> String {
        let Some(condition) = &self.capture.condition else { return "true".to_owned() };
        format!("exists (select 1 from (select {columns}) as candidate where {condition}\n)")
    }

    /// Its messages' attributes, which list the sensitive columns.
    pub(super) fn attributes(&self) -> Option<String> {
        let mut names = self.capture.sensitive.to_vec();
        if self.key.iter().any(|column| names.contains(&column.as_str())) {
            names.push("partitionkey");
        }
        let attributes = serde_json::json!({ ferrybox_core::attribute::MASKED: names.join(",") });
        (!names.is_empty()).then(|| attributes.to_string())
    }
}
