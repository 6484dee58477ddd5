//! Stores, moves and cancels delayed messages and reminders, in the user's transaction.

use std::borrow::Cow;

use ferrybox_core::{Due, EventId, Message};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::mysql::{RESTORE_INSERT_ID, SAVE_INSERT_ID};
use ferrybox_diesel::internal::{Rows, Statement, Value, message_rows, micros};

use super::waking;

pub(crate) const STORING: &str = "store a delayed message";
const AMENDING: &str = "change a delayed message";

/// The values of `at` and `delay`, of which one is null.
fn columns(due: Due) -> [Value; 2] {
    let (at, delay) = due.parts();
    [at.map(|at| at.as_microsecond()).into(), delay.map(micros).into()]
}

/// Stores those whose ids are free.
pub(crate) fn store(database: &Database, delayed: &[(Message, Due)]) -> Vec<Statement> {
    let insert: Cow<'static, str> = match database.engine() {
        Postgres | Sqlite => format!(
            "insert into @delayed (due_at, {{message}})
             select coalesce(at, {{now}} + delay), {{message}} from {{rows}} where true order by n
             on conflict do nothing{}",
            waking::scheduler_if_soon(database)
        )
        .into(),
        Mysql => "insert into @delayed (due_at, {message})
            values {each}(coalesce($at, {now} + $delay), {message_values}){comma}
            on duplicate key update due_at = due_at"
            .into(),
    };
    let groups =
        message_rows("at, delay", delayed.iter().map(|(message, due)| (message, columns(*due))));
    let inserts = groups.into_iter().map(|rows| database.sql(STORING, insert.clone()).rows(rows));
    sparing_insert_id(database, inserts.collect())
}

/// Stores those whose first id is held by an event of another type or tenant, and answers with their
/// new ids.
pub(crate) fn store_apart(
    database: &Database,
    apart: &[(Message, Due, EventId)],
) -> Vec<Statement> {
    let rows = apart.iter().map(|(message, due, first_id)| {
        let [at, delay] = columns(*due);
        (message, [at, delay, (*first_id).into()])
    });
    let statements = |rows: Rows| {
        let sql = |template| database.sql(STORING, template).rows(rows.clone()).replanned();
        match database.engine() {
            Postgres | Sqlite => vec![
                sql("insert into @delayed as known (due_at, {message})
                     select coalesce(at, {now} + delay), {message} from (
                         select r.*, row_number() over (partition by id order by n) as copy from {rows}
                     ) r where copy = 1 and (select type <> r.type or tenant is distinct from r.tenant
                         from @delayed where id = r.first_id)
                     order by n on conflict (id) do update set due_at = known.due_at returning id")
                .answering(),
            ],
            // The first row is there and locked by now, so these reads lock nothing new.
            Mysql => vec![
                sql("insert into @delayed (due_at, {message})
                     select coalesce($at, {now} + $delay), {message_values} from @delayed known
                     where known.id = $first_id and not (known.type = $type and known.tenant <=> $tenant) for update
                     on duplicate key update due_at = @delayed.due_at"),
                sql("select cast($id as binary) from @delayed
                     where id = $first_id and not (type = $type and tenant <=> $tenant) for update")
                .answering(),
            ],
        }
    };
    sparing_insert_id(
        database,
        message_rows("at, delay, first_id", rows).into_iter().flat_map(statements).collect(),
    )
}

fn sparing_insert_id(database: &Database, mut inserts: Vec<Statement>) -> Vec<Statement> {
    if database.engine() == Mysql && !inserts.is_empty() {
        inserts.insert(0, database.sql(STORING, SAVE_INSERT_ID));
        inserts.push(database.sql(STORING, RESTORE_INSERT_ID));
    }
    inserts
}

/// At repeatable read, a look for a missing row locks the gap where it would be. Two transactions
/// that each went on to insert there would deadlock. So a stand-in takes its place first.
const STAND_IN_ON_MYSQL: &str = "insert into @delayed (seq, due_at, id, time, type, source, correlation_id, payload)
    values (-1, 253000000000000000, @_ferrybox_id, 0, '', '', '', '') on duplicate key update due_at = due_at";
const CANCEL_ON_MYSQL: [&str; 3] = [
    STAND_IN_ON_MYSQL,
    "select 1 from @delayed where id = @_ferrybox_id and type <> '' for update",
    "delete from @delayed where id = @_ferrybox_id",
];

fn name_id_on_mysql(database: &Database, id: EventId) -> Statement {
    database.sql(AMENDING, "set @_ferrybox_id = cast($id as binary)").bind("id", id)
}

/// It answers with a row if the message was there.
pub(crate) fn cancel(database: &Database, id: EventId) -> Vec<Statement> {
    let sql =
        |template| database.sql("cancel a delayed message", template).bind("id", id).replanned();
    match database.engine() {
        Postgres | Sqlite => vec![sql("delete from @delayed where id = $id").answering()],
        Mysql => {
            let [stand_in, find, delete] = CANCEL_ON_MYSQL.map(sql);
            vec![name_id_on_mysql(database, id), stand_in, find.answering(), delete]
        }
    }
}

/// It answers with a row if the message is there.
pub(crate) fn reschedule(database: &Database, id: EventId, due: Due) -> Vec<Statement> {
    let [at, delay] = columns(due);
    let update = format!(
        "update @delayed set due_at = coalesce($at, {{now}} + $delay) where id = $id and type <> ''{}",
        waking::scheduler_if_soon(database)
    );
    let update = database.sql("move a delayed message", update).bind("id", id);
    let update = update.bind("at", at).bind("delay", delay).replanned().answering();
    match database.engine() {
        Postgres | Sqlite => vec![update],
        Mysql => vec![
            name_id_on_mysql(database, id),
            database.sql(AMENDING, STAND_IN_ON_MYSQL),
            update,
            database.sql(AMENDING, "delete from @delayed where id = @_ferrybox_id and type = ''"),
        ],
    }
}

/// Locks the name, so that of two changes at once, one remains; and cancels its message. It answers
/// with a row if there was one.
pub(crate) fn cancel_reminder(database: &Database, name: &str) -> Vec<Statement> {
    let sql = |template| database.sql("change a reminder", template).bind("name", name).replanned();
    // The lock is a write, because a row may be missing, and on SQLite a transaction that has only
    // read cannot wait for the write lock.
    let lock = |template| sql(template).bind("id", EventId::generate());
    match database.engine() {
        Postgres | Sqlite => vec![
            lock(
                "insert into @reminders as known (name, id, due_at) values ($name, $id, {now})
                  on conflict (name) do update set id = known.id",
            ),
            sql("delete from @delayed where id = (select id from @reminders where name = $name)")
                .answering(),
        ],
        Mysql => {
            let [stand_in, find, delete] = CANCEL_ON_MYSQL.map(sql);
            vec![
                lock(
                    "insert into @reminders (name, id, due_at) values ($name, $id, {now}) on duplicate key update id = id",
                ),
                sql(
                    "set @_ferrybox_id = (select id from @reminders where name = $name for update)",
                ),
                stand_in,
                find.answering(),
                delete,
            ]
        }
    }
}

/// Makes a locked name stand for this message.
pub(crate) fn point_reminder(database: &Database, name: &str, id: EventId, due: Due) -> Statement {
    let update =
        "update @reminders set id = $id, due_at = coalesce($at, {now} + $delay) where name = $name";
    let ([at, delay], update) = (columns(due), database.sql("change a reminder", update));
    update.bind("name", name).bind("id", id).bind("at", at).bind("delay", delay).replanned()
}
