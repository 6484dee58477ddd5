//! The log of operators' actions. A line is known by its id and its time.

use ferrybox_core::{Error, ErrorKind, EventId};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::{FromRow, Rows, Session, Statement};
use uuid::Uuid;

const LOGGING: &str = "log the action";
const READING: &str = "read the actions";
const COLUMNS: &str = "a.at, a.actor, a.action, a.id,
    coalesce((select max(number) from @acted_on where action = a.id), 0)";

fn line(database: &Database, id: Uuid, at: Option<i64>, actor: &str, text: &str) -> Statement {
    let insert = "insert into @actions (id, at, actor, action) values ($id, coalesce($at, {now}), $actor, $text)";
    database
        .sql(LOGGING, insert)
        .bind("id", id)
        .bind("at", at)
        .bind("actor", actor)
        .bind("text", text)
}

/// Adds a line that names no messages.
pub(crate) async fn add(database: &Database, actor: &str, text: &str) -> Result<(), Error> {
    database.query::<()>(line(database, Uuid::now_v7(), None, actor, text)).await.map(drop)
}

/// Adds a line, and returns its time.
pub(crate) async fn begin(
    database: &Database,
    transaction: &mut Session,
    id: Uuid,
    actor: &str,
    text: &str,
) -> Result<i64, Error> {
    let at = transaction.query(database.sql(LOGGING, "select {now}")).await?.pop().unwrap_or(0);
    transaction.execute(line(database, id, Some(at), actor, text)).await.map(|_| at)
}

pub(crate) async fn may_update(
    database: &Database,
    transaction: &mut Session,
) -> Result<bool, Error> {
    let sql = |template| database.sql(LOGGING, template);
    match database.engine() {
        Postgres => Ok(transaction
            .query::<bool>(sql("select has_table_privilege('@actions', 'update')"))
            .await?
            == [true]),
        Sqlite => Ok(true),
        // A refusal leaves the transaction as it was.
        Mysql => {
            match transaction.execute(sql("update @actions set action = '' where false")).await {
                Err(error) if error.kind() == ErrorKind::Denied => Ok(false),
                tried => tried.map(|_| true),
            }
        }
    }
}

pub(crate) async fn reword(
    database: &Database,
    transaction: &mut Session,
    id: Uuid,
    at: i64,
    text: &str,
) -> Result<(), Error> {
    let update =
        database.sql(LOGGING, "update @actions set action = $text where at = $at and id = $id");
    transaction.execute(update.bind("at", at).bind("id", id).bind("text", text)).await.map(drop)
}

/// Adds messages to a line that has `earlier` ones.
pub(crate) async fn add_messages(
    database: &Database,
    transaction: &mut Session,
    (action, at): (Uuid, i64),
    earlier: i64,
    ids: &[EventId],
) -> Result<(), Error> {
    let mut rows = Rows::new("number, id");
    (earlier + 1..).zip(ids).for_each(|(number, id)| rows.push([number.into(), (*id).into()]));
    let insert = match database.engine() {
        Postgres | Sqlite => {
            "insert into @acted_on (action, number, at, id) select $action, number, $at, id from {rows}"
        }
        Mysql => {
            "insert into @acted_on (action, number, at, id) values {each}($action, $number, $at, $id){comma}"
        }
    };
    let insert = database.sql(LOGGING, insert).bind("action", action).bind("at", at);
    transaction.execute(insert.rows(rows)).await.map(drop)
}

/// The latest `limit` lines before a time, and any others of the same instant as the oldest.
pub(crate) async fn before<T: FromRow>(
    database: &Database,
    before: i64,
    limit: usize,
) -> Result<Vec<T>, Error> {
    let select = format!(
        "select {COLUMNS} from @actions a where at < $before and at >= coalesce(
             (select at from @actions where at < $before order by at desc limit 1 offset $skip), 0)
         order by at desc, id desc"
    );
    database
        .read(database.sql(READING, select).bind("before", before).bind("skip", limit - 1))
        .await
}

/// The latest lines that name a message.
pub(crate) async fn of_message<T: FromRow>(
    database: &Database,
    id: EventId,
) -> Result<Vec<T>, Error> {
    let select = format!(
        "select {COLUMNS} from (
             select distinct at, action from @acted_on where id = $id order by at desc limit 20
         ) done join @actions a on a.at = done.at and a.id = done.action order by a.at desc, a.id desc"
    );
    database.read(database.sql(READING, select).bind("id", id)).await
}

pub(crate) async fn messages_of(
    database: &Database,
    action: Uuid,
    skip: usize,
    limit: usize,
) -> Result<Vec<EventId>, Error> {
    let select = "select id from @acted_on where action = $action and number > $skip order by number limit $limit";
    let select = database.sql("read an action's messages", select).bind("action", action);
    database.read(select.bind("skip", skip).bind("limit", limit)).await
}
