//! Writes all that one transaction does to an instance.

use ferrybox_core::internal::{Changes, Instance, Item, Kept, QueueId};
use ferrybox_core::{Error, Message};
use jiff::Timestamp;

use super::with_row;
use crate::Database;
use crate::dialect::Engine::{Mysql, Postgres, Sqlite};
use crate::session::Session;
use crate::sql::{message_rows, outbox, waiting};
use crate::statement::{Rows, Statement};

const SAVING: &str = "save a saga's instance";

/// Writes the changes to a locked instance.
pub async fn save(
    database: &Database,
    transaction: &mut Session,
    changes: Changes,
) -> Result<(), Error> {
    let Changes { instance, published, timers, cancelled, kept, taken, released, .. } = &changes;
    let sql =
        |template| database.sql(SAVING, template).bind("instance", instance.instance.as_uuid());
    let mut statements = vec![match changes.is_void() {
        true => sql("delete from @sagas where instance = $instance"),
        false => update(database, instance),
    }];
    statements.extend(outbox::append(database, published));
    if !cancelled.is_empty() {
        statements.push(
            sql("delete from @delayed where id = $id").rows(Rows::of("id", cancelled.clone())),
        );
    }
    statements.extend(set_timers(database, timers));
    if !taken.is_empty() {
        let delete =
            sql("delete from @saga_messages where instance = $instance and number = $number");
        statements.push(delete.rows(Rows::of("number", taken.clone())));
    }
    statements.extend(kept.iter().flat_map(|kept| keep(database, instance, kept)));
    transaction.execute_all(statements).await?;
    release(database, transaction, instance, released).await
}

fn update(database: &Database, instance: &Instance) -> Statement {
    let update = "update @sagas set status = $status, since = $since, spent_at = $spent_at,
            correlation_id = $correlation_id, state_name = $state_name, state_version = $state_version,
            masked = $masked, state = $state, notes = $notes
        where instance = $instance";
    with_row(database.sql(SAVING, update), instance)
}

fn set_timers(database: &Database, timers: &[(Timestamp, Message)]) -> Vec<Statement> {
    let insert = match database.engine() {
        Postgres | Sqlite => {
            "insert into @delayed (due_at, {message}) select due_at, {message} from {rows} order by n"
        }
        Mysql => {
            "insert into @delayed (due_at, {message}) values {each}($due_at, {message_values}){comma}"
        }
    };
    let rows = timers.iter().map(|(due_at, timer)| (timer, [due_at.as_microsecond().into()]));
    message_rows("due_at", rows)
        .into_iter()
        .map(|rows| database.sql(SAVING, insert).rows(rows))
        .collect()
}

fn keep(database: &Database, instance: &Instance, kept: &Kept) -> Option<Statement> {
    let insert = "insert into @saga_messages (instance, number, due_at, {message})
        values ($instance, $number, $due_at, {message_values})";
    let insert = database.sql(SAVING, insert).bind("instance", instance.instance.as_uuid());
    let rows = message_rows("", [(&kept.message, [])]).pop()?;
    Some(insert.bind("number", kept.number).bind("due_at", kept.until.as_microsecond()).rows(rows))
}

/// Makes kept messages wait in the instance's own queue, and forgets that they were processed.
async fn release(
    database: &Database,
    transaction: &mut Session,
    instance: &Instance,
    messages: &[Message],
) -> Result<(), Error> {
    if messages.is_empty() {
        return Ok(());
    }
    let forget = "delete from @processed where id = $id and subscription = $saga and not dead";
    let forget = database.sql(SAVING, forget).bind("saga", &*instance.saga);
    transaction.execute(forget.rows(Rows::of("id", messages.iter().map(Message::id)))).await?;
    let queue = QueueId(instance.instance.as_uuid());
    let items: Vec<_> =
        messages.iter().map(|message| Item { queue, message: message.clone() }).collect();
    waiting::append(database, transaction, &instance.saga, &items).await.map(drop)
}
