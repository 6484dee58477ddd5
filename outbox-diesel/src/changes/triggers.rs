//! The SQL of the triggers.

use ferrybox_diesel::{Database, Dialect};

use super::TableChanges;

pub(super) struct Triggers<'a> {
    pub(super) changes: &'a TableChanges,
    pub(super) database: &'a Database,
    pub(super) source: &'a str,
    pub(super) name: String,
    pub(super) key: Vec<String>,
    pub(super) all_columns: Vec<String>,
}

/// The rows that a trigger of one kind has.
struct Case {
    kind: &'static str,
    previous: Option<&'static str>,
    current: Option<&'static str>,
}

const CASES: [Case; 3] = [
    Case { kind: "insert", previous: None, current: Some("new") },
    Case { kind: "update", previous: Some("old"), current: Some("new") },
    Case { kind: "delete", previous: Some("old"), current: None },
];
const EXISTING: Case = Case { kind: "existing", previous: None, current: Some("existing") };

fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

pub(super) fn table_name(database: &Database, table: &str) -> String {
    match table.split_once('.').filter(|_| database.dialect() == Dialect::Postgres) {
        Some((schema, table)) => format!("{}.{}", identifier(schema), identifier(table)),
        None => identifier(table),
    }
}

impl Triggers<'_> {
    pub(super) fn install(&self, existing: bool) -> String {
        let (name, table) = (&self.name, table_name(self.database, &self.changes.table));
        let mut sql = self.uninstall();
        if self.database.dialect() == Dialect::Postgres {
            let function = self.database.qualified(name);
            sql += &format!(
                "create function {function}() returns trigger language plpgsql as ${name}$\nbegin\n"
            );
            for case in &CASES {
                let (operation, publish) = (case.kind.to_uppercase(), self.publish(case, ""));
                let perform = publish.replacen("select", "perform", 1);
                sql += &format!(
                    "    if tg_op = '{operation}' then\n        {perform};\n    end if;\n"
                );
            }
            sql += &format!("    return null;\nend\n${name}$;\n");
            sql += &format!(
                "create trigger {name} after insert or update or delete on {table}\n\
                 for each row execute function {function}();\n"
            );
        } else {
            for case in &CASES {
                let (kind, publish) = (case.kind, self.publish(case, ""));
                sql += &format!(
                    "create trigger {name}_{kind} after {kind} on {table} begin\n    {publish};\nend;\n"
                );
            }
        }
        if existing {
            sql +=
                &format!("{};\n", self.publish(&EXISTING, &format!(" from {table} as existing")));
        } else if self.changes.condition.is_some() {
            // A mistake in the condition should fail now, not in the next write to the table.
            sql += &format!(
                "select 1 from {table} as existing where {} limit 0;\n",
                self.matches("existing")
            );
        }
        sql
    }

    pub(super) fn uninstall(&self) -> String {
        let name = &self.name;
        self.database.choose(
            format!("drop function if exists {}() cascade;\n", self.database.qualified(name)),
            CASES
                .iter()
                .map(|case| format!("drop trigger if exists {name}_{};\n", case.kind))
                .collect(),
        )
    }

    /// The statement that publishes one case, for each row of `from`.
    fn publish(&self, case: &Case, from: &str) -> String {
        let [previous, current] = [case.previous, case.current]
            .map(|row| row.map_or("null".to_owned(), |row| self.json(row)));
        let object = self.database.choose("jsonb_build_object", "json_object");
        let payload = format!(
            "{object}('kind', '{}', 'previous', {previous}, 'current', {current})",
            case.kind
        );
        let condition = match (case.previous, case.current) {
            (Some(old), Some(new)) => {
                let (before, after) = (self.matches(old), self.matches(new));
                format!(
                    "({before} or {after}) and ({previous} <> {current} or {before} <> {after})"
                )
            }
            (old, new) => self.matches(old.or(new).unwrap_or_default()),
        };
        let row = case.current.or(case.previous).unwrap_or_default();
        let parts: Vec<_> = self.key.iter().map(|column| self.key_part(row, column)).collect();
        let key = format!("nullif({}, '')", parts.join(" || '/' || "));
        let (event_type, source) = (literal(self.changes.event_type), literal(self.source));
        let publish = self.database.choose(
            format!(
                "select {}(type => {event_type}, data => {payload}, key => {key}, source => {source})",
                self.database.qualified("publish")
            ),
            format!(
                "insert into {} (lane, id, time, type, source, key, correlation_id, payload)\n    \
                 select 0, randomblob(16), cast((julianday('now') - 2440587.5) * 86400000 as integer) * 1000, \
                 {event_type}, {source}, {key}, lower(hex(randomblob(16))), cast({payload} as blob)",
                self.database.qualified("outbox")
            ),
        );
        format!("{publish}{from}\n    where {condition}")
    }

    fn value(&self, row: &str, column: &str) -> String {
        let value = format!("{row}.{}", identifier(column));
        let hex_if_blob =
            format!("case typeof({value}) when 'blob' then lower(hex({value})) else {value} end");
        self.database.choose(value, hex_if_blob)
    }

    fn key_part(&self, row: &str, column: &str) -> String {
        format!("coalesce(cast({} as text), '')", self.value(row, column))
    }

    fn json(&self, row: &str) -> String {
        let listed = &self.changes.columns;
        if self.database.dialect() == Dialect::Postgres {
            // A function takes at most 100 arguments, so the columns are picked by a query.
            let picked: Vec<_> = listed.iter().map(|column| self.value(row, column)).collect();
            return match listed.is_empty() {
                true => format!("to_jsonb({row}.*)"),
                false => format!(
                    "(select to_jsonb(picked.*) from (select {}) as picked)",
                    picked.join(", ")
                ),
            };
        }
        let columns = if listed.is_empty() { &self.all_columns } else { listed };
        let members: Vec<_> = columns
            .iter()
            .map(|column| format!("{}, {}", literal(column), self.value(row, column)))
            .collect();
        format!("json_object({})", members.join(", "))
    }

    /// The user's condition, with its bare column names meaning those of `row`.
    fn matches(&self, row: &str) -> String {
        let Some(condition) = &self.changes.condition else { return "true".to_owned() };
        let named = |column: &String| format!("{row}.{0} as {0}", identifier(column));
        let each: Vec<_> = self.all_columns.iter().map(named).collect();
        let columns = self.database.choose(format!("{row}.*"), each.join(", "));
        format!("exists (select 1 from (select {columns}) as candidate where {condition})")
    }
}
