//! The trigger on PostgreSQL.
//!
//! Its function names the table's columns, and nothing stops a migration from changing those. So
//! when its statement fails, it runs it again on rows that have been given their former columns.
//! What fails then too is a dead letter. The block that may fail writes nothing, which spares each
//! row a subtransaction id.

use ferrybox_diesel::Database;

use super::triggers::{CASES, Case, EXISTING, Triggers, identifier, literal};

const VARIABLES: &str = "ferrybox_payload, ferrybox_key, ferrybox_tenant";

/// How a statement gets at a row.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Rows {
    AsTheyAre,
    WithFormerColumns,
}

pub(super) fn remove(database: &Database, name: &str) -> String {
    format!("drop function if exists {}() cascade;\n", database.qualified(name))
}

/// What is in the function's text, and tells which event it publishes.
pub(super) fn mark(event_type: &str) -> String {
    format!("type => {}", literal(event_type))
}

/// Creates the function or replaces it, and takes no lock that a reader or a writer would wait for.
pub(super) fn function(triggers: &Triggers<'_>, name: &str) -> String {
    let (database, table) = (triggers.database, triggers.table());
    let (function, captures) = (database.qualified(name), database.qualified("captures"));
    let each_case = |statement: &dyn Fn(&Case) -> String| {
        let branch =
            |case: &Case| format!("when '{}' then {};", case.kind.to_uppercase(), statement(case));
        format!("case tg_op\n{}\nend case;", CASES.each_ref().map(branch).join("\n"))
    };
    let direct = each_case(&|case| {
        let (values, condition) = select(triggers, case, Rows::AsTheyAre);
        format!("select {values} into {VARIABLES} where {condition}")
    });
    let adapted = each_case(&|case| adapted(triggers, case));
    let (values, condition) = select(triggers, &EXISTING, Rows::AsTheyAre);
    format!(
        "create or replace function {function}() returns trigger language plpgsql security definer
set standard_conforming_strings = on set datestyle = 'ISO' set intervalstyle = 'postgres'
set extra_float_digits = 1 set bytea_output = 'hex' set timezone = 'UTC' as ${name}$
#variable_conflict use_column
declare
    ferrybox_payload bytea; ferrybox_key text; ferrybox_tenant text; ferrybox_fault text;
    ferrybox_lost record;
begin
    begin
{direct}
    exception when transaction_rollback then raise; when others then begin
        select * into ferrybox_lost from {lost_columns}('{name}');
{adapted}
    exception when transaction_rollback then raise; when others then
        ferrybox_fault := format('%s of %s: %s', lower(tg_op), tg_table_name, sqlerrm);
    end; end;
    if ferrybox_payload is not null or ferrybox_fault is not null then
        perform {store};
    end if;
    return null;
end
${name}$;
do ${name}$
#variable_conflict use_column
begin
    -- It may have been given to another role, when its first owner was retired.
    if not (select has_table_privilege(proowner, '{outbox}', 'insert')
            and has_table_privilege(proowner, '{dead}', 'insert')
            and has_schema_privilege(proowner, pronamespace, 'usage')
        from pg_proc where oid = '{function}'::regproc)
    then
        alter function {function}() owner to current_user;
    end if;
    -- The condition finds what it finds now, and never a writer's temporary table.
    execute format('alter function {function}() set search_path = %s',
        concat_ws(', ', nullif(current_setting('search_path'), ''), 'pg_temp'));
    -- A mistake in the condition, or a missing right, should fail now and not in the next write.
    perform {values} from {table} as existing where {condition} limit 0;
    insert into {outbox} (lane) select 0 where false;
    insert into {dead} (at) select 0 where false;
end ${name}$;
insert into {captures} (name, table_name, event_type, table_id, columns)
select '{name}', (pg_identify_object('pg_class'::regclass, attrelid, 0)).identity, {event_type},
    attrelid, json_object_agg(attname, attnum)
from pg_attribute where attrelid = {table_text}::regclass and attnum > 0 and not attisdropped
    and ({used}) group by attrelid
on conflict (name) do update
set table_name = excluded.table_name, table_id = excluded.table_id, columns = excluded.columns;
",
        lost_columns = database.qualified("lost_columns"),
        store = store(triggers, "ferrybox_fault"),
        outbox = database.qualified("outbox"),
        dead = database.qualified("dead"),
        event_type = literal(triggers.capture.event_type),
        table_text = literal(&table),
        used = is_used(triggers),
    )
}

/// Whether the triggers may name the column `attname`.
fn is_used(triggers: &Triggers<'_>) -> String {
    let capture = triggers.capture;
    let named = triggers.key.iter().chain(&capture.columns).chain(&capture.tenant);
    let mentioned = triggers.all_columns.iter().filter(|column| triggers.mentions(column));
    format!(
        "attname in ({})",
        named.chain(mentioned).map(|column| literal(column)).collect::<Vec<_>>().join(", "),
    )
}

/// Creates the trigger, for which writers wait until the commit.
pub(super) fn trigger(triggers: &Triggers<'_>, name: &str, existing: bool) -> String {
    let (table, function) = (triggers.table(), triggers.database.qualified(name));
    let mut sql = format!(
        "create trigger {name} after insert or update or delete on {table}\n\
         for each row execute function {function}();\n"
    );
    if existing {
        let (values, condition) = select(triggers, &EXISTING, Rows::AsTheyAre);
        sql += &format!(
            "do ${name}$ begin if row_security_active({}) then
    raise insufficient_privilege using message = 'row-level security would hide some of the existing rows; install as a role with BYPASSRLS';
end if; end ${name}$;\n",
            literal(&table)
        );
        sql += &format!(
            "select count(*) from (select {} from (select {values} from {table} as existing \
             where {condition}) as change ({VARIABLES})) as stored;\n",
            store(triggers, "null")
        );
    }
    sql
}

fn store(triggers: &Triggers<'_>, fault: &str) -> String {
    format!(
        "{}({}, source => {}, payload => ferrybox_payload, key => ferrybox_key, \
         tenant => ferrybox_tenant, attributes => {}, fault => {fault})",
        triggers.database.qualified("store_change"),
        mark(triggers.capture.event_type),
        literal(triggers.source),
        triggers.attributes().as_deref().map_or("null".to_owned(), literal),
    )
}

/// Runs a case's statement on rows that have their former columns. A dropped one is null in the
/// payload, and missing everywhere else.
fn adapted(triggers: &Triggers<'_>, case: &Case) -> String {
    let (values, condition) = select(triggers, case, Rows::WithFormerColumns);
    let from = |(number, row): (u8, &str)| {
        format!(
            "'(select r.*' || ferrybox_lost.renamed || ' from (select (${number}).*) r) {row}, \
             lateral (select r from (select {row}.*' || ferrybox_lost.dropped || ') r) {row}_with ({row}_shown)'"
        )
    };
    format!(
        "execute {} || {} || {} into {VARIABLES} using {}, {}",
        literal(&format!("select {values} from ")),
        [(1, "old"), (2, "new")].map(from).join(" || ', ' || "),
        literal(&format!(" where {condition}")),
        case.previous.unwrap_or("new"),
        case.row(),
    )
}

/// A case's payload, key and tenant; and whether it is published.
fn select(triggers: &Triggers<'_>, case: &Case, rows: Rows) -> (String, String) {
    let Triggers { capture, database, .. } = triggers;
    let json = |row: &str| {
        let (whole, shown) = match (rows, row) {
            (Rows::AsTheyAre, _) => (format!("{row}.*"), row.to_owned()),
            (Rows::WithFormerColumns, "old") => ("$1".to_owned(), "(old_shown)".to_owned()),
            (Rows::WithFormerColumns, _) => ("$2".to_owned(), "(new_shown)".to_owned()),
        };
        // A function takes at most 100 arguments, so the columns are picked by a query.
        let picked = capture.columns.iter().map(|column| format!("{shown}.{}", identifier(column)));
        match picked.collect::<Vec<_>>().join(", ") {
            all if all.is_empty() => format!("to_jsonb({whole})"),
            picked => format!("(select to_jsonb(picked.*) from (select {picked}) as picked)"),
        }
    };
    let part = |column: &String| {
        format!("{}({}.{})", database.qualified("key_part"), case.row(), identifier(column))
    };
    let inherited = || "current_setting('ferrybox.tenant', true)".to_owned();
    let values = format!(
        "convert_to(jsonb_build_object({})::text, 'UTF8'), {}({}), {}",
        case.members(json),
        database.qualified("usable_key"),
        triggers.key.iter().map(part).collect::<Vec<_>>().join(" || '/' || "),
        capture.tenant.as_ref().map_or_else(inherited, part),
    );
    (values, case.condition(json, |row| triggers.matches(&format!("{row}.*"))))
}
