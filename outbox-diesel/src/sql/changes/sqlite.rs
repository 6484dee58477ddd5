//! The triggers on SQLite, which rewrites them itself when a table or a column is renamed.

use super::triggers::{CASES, Case, EXISTING, Triggers, identifier, literal};

/// Before version 3.48 a function takes 127 arguments, and other programs open the file too.
const COLUMNS_AT_ONCE: usize = 60;

pub(super) fn remove(name: &str) -> String {
    CASES.iter().map(|case| format!("drop trigger if exists {name}_{};\n", case.kind)).collect()
}

pub(super) fn create(triggers: &Triggers<'_>, name: &str, existing: bool) -> String {
    let (mut sql, table) = (remove(name), triggers.table());
    for case in &CASES {
        let (kind, publish) = (case.kind, publish(triggers, case, ""));
        sql += &format!(
            "create trigger {name}_{kind} after {kind} on {table} begin\n    {publish};\nend;\n"
        );
    }
    // With no rows, it still finds a mistake in the condition before the next write does.
    let limit = if existing { "" } else { " limit 0" };
    if existing || triggers.capture.condition.is_some() {
        let publish = publish(triggers, &EXISTING, &format!(" from {table} as existing"));
        let select = &publish[publish.find("select 0").filter(|_| !existing).unwrap_or(0)..];
        sql += &format!("{select}{limit};\n");
    }
    sql
}

/// The statement that publishes one case, for each row of `from`.
fn publish(triggers: &Triggers<'_>, case: &Case, from: &str) -> String {
    let Triggers { capture, database, .. } = triggers;
    let text =
        |column: &String| format!("coalesce(cast({} as text), '')", value(case.row(), column));
    let key = triggers.key.iter().map(text).collect::<Vec<_>>().join(" || '/' || ");
    let tenant = capture.tenant.as_ref().map_or("null".to_owned(), text);
    let matches = |row: &str| triggers.matches(&compared(triggers, row));
    format!(
        "insert into {} (lane, id, time, type, source, key, tenant, correlation_id, attributes, payload)\n    \
         select 0, randomblob(16), cast((julianday('now') - 2440587.5) * 86400000 as integer) * 1000, \
         {}, {}, coalesce(nullif({key}, ''), '/'), nullif({tenant}, ''), lower(hex(randomblob(16))), \
         {}, cast(json_object({}) as blob){from}\n    where {}",
        database.qualified("outbox"),
        literal(capture.event_type),
        literal(triggers.source),
        triggers.attributes().as_deref().map_or("null".to_owned(), literal),
        case.members(|row| json(triggers, row)),
        case.condition(|row| json(triggers, row), matches),
    )
}

/// The select list of the columns that the condition names, so that others can be dropped.
fn compared(triggers: &Triggers<'_>, row: &str) -> String {
    let is_hidden =
        |name: &&str| triggers.all_columns.iter().all(|column| !column.eq_ignore_ascii_case(name));
    let columns = triggers
        .all_columns
        .iter()
        .map(String::as_str)
        .chain(["rowid"].into_iter().filter(is_hidden));
    let named = |column: &str| {
        let (name, declared) =
            (identifier(column), triggers.types.get(column).map(|one| one.to_lowercase()));
        let has =
            |words: &[&str]| declared.iter().any(|one| words.iter().any(|word| one.contains(word)));
        // A trigger's row has lost its columns' affinity, with which `1` equals `'1'`.
        match (has(&["char", "clob", "text"]), has(&["int", "real", "floa", "doub"])) {
            (true, false) => format!(", cast({row}.{name} as text) as {name}"),
            (_, true) => format!(", cast({row}.{name} as numeric) as {name}"),
            _ => format!(", {row}.{name} as {name}"),
        }
    };
    "1".to_owned()
        + &columns.filter(|column| triggers.mentions(column)).map(named).collect::<String>()
}

fn value(row: &str, column: &str) -> String {
    let value = format!("{row}.{}", identifier(column));
    format!("case typeof({value}) when 'blob' then lower(hex({value})) else {value} end")
}

fn json(triggers: &Triggers<'_>, row: &str) -> String {
    let listed = &triggers.capture.columns;
    let columns = if listed.is_empty() { &triggers.all_columns } else { listed };
    let object = |columns: &[String]| {
        let member = |column: &String| format!("{}, {}", literal(column), value(row, column));
        format!("json_object({})", columns.iter().map(member).collect::<Vec<_>>().join(", "))
    };
    if columns.len() <= COLUMNS_AT_ONCE {
        return object(columns);
    }
    let members =
        columns.chunks(COLUMNS_AT_ONCE).map(|some| format!("trim({}, '{{}}')", object(some)));
    format!("json('{{' || {} || '}}')", members.collect::<Vec<_>>().join(" || ',' || "))
}
