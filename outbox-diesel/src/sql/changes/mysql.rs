//! The triggers on MySQL, where each of them is created and dropped by itself.
//!
//! So that a change is never missed or published twice meanwhile, each trigger has a generation, and
//! publishes only if its capture's row names that. It reads the row under a shared lock. One
//! transaction switches to the new generation, and publishes the existing rows.

use ferrybox_core::{Error, EventId};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Session;
use ferrybox_diesel::internal::mysql::hex;

use super::triggers::{CASES, Case, EXISTING, Triggers};

pub(super) const FIRST_GENERATION: &str = "00000";
const LOOKING: &str = "look for the triggers";
const BINARY: [&str; 7] =
    ["vector", "binary", "varbinary", "tinyblob", "blob", "mediumblob", "longblob"];
const SHAPES: [&str; 5] = ["geometry", "point", "linestring", "polygon", "collection"];
const NOW: &str = "timestampdiff(microsecond, '1970-01-01', utc_timestamp(6))";

fn identifier(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// It means the same under every `sql_mode`.
fn literal(text: &str) -> String {
    match text.contains(['\\', '\'']) || !text.is_ascii() {
        true => format!("_utf8mb4 x'{}'", hex(text.as_bytes())),
        false => format!("'{text}'"),
    }
}

/// What is in a trigger's text, and tells which event it publishes.
pub(super) fn mark(event_type: &str) -> String {
    format!("store_change(x'{}',", hex(event_type.as_bytes()))
}

/// The triggers of a capture, of any generation and on any table.
pub(super) async fn names(
    database: &Database,
    session: &mut Session,
    capture: &str,
) -> Result<Vec<String>, Error> {
    let select = "select trigger_name from information_schema.triggers
        where trigger_schema = database() and instr(trigger_name, $capture) = 1";
    session.query(database.sql(LOOKING, select).bind("capture", capture)).await
}

pub(super) fn remove(triggers: &[String]) -> String {
    triggers
        .iter()
        .map(|name| format!("drop trigger if exists {};\n", identifier(name)))
        .collect::<String>()
        + "do 0;\n"
}

/// What takes the capture from the triggers that it has to these. It changes nothing if they are the same.
pub(super) async fn replace(
    triggers: &Triggers<'_>,
    session: &mut Session,
    name: &str,
) -> Result<String, Error> {
    let database = triggers.database;
    let select = "select generation, definition = $definition and 3 = (
            select count(*) from information_schema.triggers
            where trigger_schema = database() and event_object_table = $table and instr(trigger_name, $name) = 1
                and cast(right(trigger_name, 5) as binary) = generation
                and cast(definer as binary) = cast(current_user() as binary))
        from @captures where name = $name";
    let select =
        database.sql(LOOKING, select).bind("name", name).bind("table", &*triggers.capture.table);
    let found = session.query(select.bind("definition", definition(triggers))).await?.pop();
    let (present, is_up_to_date): (String, bool) = found.unwrap_or_default();
    let next = format!(
        "{:05x}",
        u32::from_str_radix(&present, 16).map_or(0, |number| (number + 1) & 0xfffff)
    );
    let (kept, sql) = if is_up_to_date {
        (present, String::new())
    } else {
        (next.clone(), create(triggers, name, &next))
    };
    let mut others = names(database, session, name).await?;
    others.retain(|trigger| !trigger.ends_with(&kept));
    Ok(sql + &remove(&others))
}

fn definition(triggers: &Triggers<'_>) -> String {
    let bodies: String = CASES.iter().map(|case| body(triggers, case, "", "")).collect();
    EventId::derive(&triggers.capture.table, &bodies).to_string()
}

pub(super) fn create(triggers: &Triggers<'_>, name: &str, generation: &str) -> String {
    let Triggers { capture, database, .. } = triggers;
    let (table, captures) = (identifier(&capture.table), database.qualified("captures"));
    let (payload, key, tenant, condition) = values(triggers, &EXISTING);
    // With no rows, it still finds a mistake in the condition before the next write does.
    let mut sql = format!(
        "do (select concat({payload}, {key}, {tenant}) from {table} as existing where {condition} limit 0);
insert into {captures} (name, table_name, event_type) values ('{name}', {table_name}, {event_type})
on duplicate key update name = name;\n",
        table_name = literal(&capture.table),
        event_type = literal(capture.event_type),
    );
    for case in &CASES {
        let trigger = format!("{name}_{}{generation}", &case.kind[..1]);
        sql += &format!(
            "drop trigger if exists {trigger};\ncreate trigger {trigger} after {} on {table} for each row {};\n",
            case.kind,
            body(triggers, case, name, generation)
        );
    }
    sql += &format!(
        "start transaction;
set @ferrybox_is_first = (select generation = '' from {captures} where name = '{name}' for update);
update {captures} set generation = '{generation}', definition = '{}', table_name = {} where name = '{name}';\n",
        definition(triggers),
        literal(&capture.table)
    );
    if capture.existing {
        sql += &format!(
            "insert into {} (lane, id, time, type, source, `key`, tenant, correlation_id, attributes, payload)
select crc32({key}) & 31, random_bytes(16), {NOW}, {}, {}, {key}, nullif(left({tenant}, 4096), ''),
    lower(hex(random_bytes(16))), {}, {payload}
from {table} as existing where @ferrybox_is_first and {condition};\n",
            database.qualified("outbox"),
            literal(capture.event_type),
            literal(triggers.source),
            attributes(triggers),
        );
    }
    sql + "commit;\n"
}

fn attributes(triggers: &Triggers<'_>) -> String {
    triggers.attributes().as_deref().map_or("null".to_owned(), literal)
}

/// A migration can drop a column that it names. The user's write must go on, so that is a dead letter.
fn body(triggers: &Triggers<'_>, case: &Case, name: &str, generation: &str) -> String {
    let (payload, key, tenant, condition) = values(triggers, case);
    let rows = || case.previous.into_iter().chain(case.current);
    let size = rows().map(|row| most_bytes(triggers, row)).collect::<Vec<_>>().join(" + ");
    let is_of_interest = rows().map(|row| matches(triggers, row)).collect::<Vec<_>>().join(" or ");
    format!(
        "begin
    declare ferrybox_generation, ferrybox_payload, ferrybox_key, ferrybox_tenant longblob;
    declare ferrybox_fault text character set utf8mb4;
    select generation into ferrybox_generation from {captures} where name = '{name}' lock in share mode;
    if ferrybox_generation = '{generation}' then
        begin
            declare exit handler for sqlexception get diagnostics condition 1 ferrybox_fault = message_text;
            if {size} > @@max_allowed_packet then
                if {is_of_interest} then
                    set ferrybox_key = {key}, ferrybox_tenant = {tenant}, ferrybox_fault = 'it is larger than max_allowed_packet';
                end if;
            elseif {condition} then
                set ferrybox_key = {key}, ferrybox_tenant = {tenant}, ferrybox_payload = {payload};
            end if;
        end;
        if ferrybox_payload is not null or ferrybox_fault is not null then
            call {prefix}{mark} {source}, ferrybox_payload, ferrybox_key, ferrybox_tenant, {attributes}, ferrybox_fault);
        end if;
    end if;
end",
        captures = triggers.database.qualified("captures"),
        prefix = triggers.database.qualified(""),
        mark = mark(triggers.capture.event_type),
        source = literal(triggers.source),
        attributes = attributes(triggers),
    )
}

/// A case's payload, key and tenant; and whether it is published.
fn values(triggers: &Triggers<'_>, case: &Case) -> (String, String, String, String) {
    let capture = triggers.capture;
    let json = |row: &str| {
        let member =
            |column: &String| format!("{}, {}", literal(column), value(triggers, row, column));
        format!("json_object({})", published(triggers).map(member).collect::<Vec<_>>().join(", "))
    };
    let text = |column: &String| {
        format!("coalesce(convert({} using utf8mb4), '')", value(triggers, case.row(), column))
    };
    let key =
        format!("concat_ws('/', {})", triggers.key.iter().map(text).collect::<Vec<_>>().join(", "));
    (
        format!("json_object({})", case.members(json)),
        // A key that cannot be sent is replaced by its digest.
        format!(
            "if(length({key}) between 1 and 1024 and {key} not regexp '[[:cntrl:]]', {key}, concat('sha256:', sha2({key}, 256)))"
        ),
        capture.tenant.as_ref().map_or("cast(@ferrybox_tenant as binary)".to_owned(), text),
        case.condition(
            |row| format!("cast({} as binary)", json(row)),
            |row| matches(triggers, row),
        ),
    )
}

fn published<'t>(triggers: &'t Triggers<'_>) -> impl Iterator<Item = &'t String> {
    let listed = &triggers.capture.columns;
    if listed.is_empty() { triggers.all_columns.iter() } else { listed.iter() }
}

/// What a row's JSON can come to. On MariaDB, a `json_object` that was once too large stays null for
/// every later row, so it must never get that far.
fn most_bytes(triggers: &Triggers<'_>, row: &str) -> String {
    let bytes = |column: &String| {
        let text = format!("convert({} using utf8mb4)", value(triggers, row, column));
        format!("coalesce(length(json_quote({text})), 0)")
    };
    let around: usize = published(triggers).map(|column| 6 * column.len() + 64).sum();
    // A sum nests as deep as it has terms, and the server's stack is small.
    let terms: Vec<_> = published(triggers).map(bytes).collect();
    terms
        .chunks(32)
        .fold(around.to_string(), |sum, terms| format!("{sum} + ({})", terms.join(" + ")))
}

/// Whether a row meets the user's condition.
fn matches(triggers: &Triggers<'_>, row: &str) -> String {
    let mentioned = triggers.all_columns.iter().filter(|column| triggers.mentions(column));
    // MariaDB 10.11 crashes on a trigger's bare text column in a derived table.
    let named = |column: &String| format!(", coalesce({row}.{0}) as {0}", identifier(column));
    match row {
        // MariaDB lets no derived table see the query around it.
        "existing" => format!("({}\n)", triggers.capture.condition.as_deref().unwrap_or("true")),
        _ => triggers.matches(&("1".to_owned() + &mentioned.map(named).collect::<String>())),
    }
}

/// The same in every session, and fit for JSON.
fn value(triggers: &Triggers<'_>, row: &str, column: &str) -> String {
    let value = format!("{row}.{}", identifier(column));
    match triggers.types.get(column).map_or("", String::as_str) {
        binary if BINARY.contains(&binary) => format!("lower(hex({value}))"),
        shape if SHAPES.iter().any(|end| shape.ends_with(end)) => {
            format!("convert(st_astext({value}) using utf8mb4)")
        }
        // A sum has no leading zeros, and a double has all of a float's digits.
        number if number.ends_with("int") || ["bit", "year", "decimal"].contains(&number) => {
            format!("{value} + 0")
        }
        "float" | "double" => format!("{value} + 0e0"),
        "timestamp" => format!(
            "date_format(timestampadd(microsecond, unix_timestamp({value}) * 1000000, '1970-01-01'), '%Y-%m-%dT%T.%fZ')"
        ),
        "datetime" => format!("date_format({value}, '%Y-%m-%dT%T.%f')"),
        text if text.ends_with("char")
            || text.ends_with("text")
            || text == "enum"
            || text == "set" =>
        {
            format!("convert({value} using utf8mb4)")
        }
        _ => value,
    }
}
