//! What an operator reads of subscriptions, and does to them.

use ferrybox_core::Error;
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::Session;
use ferrybox_diesel::internal::subscriptions::retired_flag;

const CHANGING: &str = "change the subscription";

pub(crate) async fn paused(database: &Database) -> Result<Vec<String>, Error> {
    let select = "select name from @subscriptions where paused order by name";
    database.query(database.sql("read the subscriptions", select)).await
}

/// Each name with its count, up to 10,000.
pub(crate) async fn waiting_keys(database: &Database) -> Result<Vec<(String, u64)>, Error> {
    let select = match database.engine() {
        Postgres | Sqlite => {
            "select name, (select count(*) from (select 1 from @queues where subscription = name limit 10000) counted)
             from @subscriptions"
        }
        Mysql => {
            "select name, if((select 1 from @queues where subscription = name limit 1 offset 10000), 10000,
                 (select count(*) from @queues where subscription = name)) from @subscriptions"
        }
    };
    database.read(database.sql("count the waiting keys", select)).await
}

/// Says whether it could: one with no inbox cannot be paused.
pub(crate) async fn set_paused(
    database: &Database,
    name: &str,
    paused: bool,
) -> Result<bool, Error> {
    let update = "update @subscriptions set paused = $paused where name = $name and (has_inbox or not $paused)";
    let update = database.sql(CHANGING, update).bind("name", name).bind("paused", paused);
    Ok(!database.query::<()>(update).await?.is_empty())
}

/// Keeps it from being retired until the transaction ends. Says whether it has an inbox here.
pub(crate) async fn keep_from_retiring(
    database: &Database,
    transaction: &mut Session,
    name: &str,
) -> Result<bool, Error> {
    let lock = "select 1 from @subscriptions where name = $name and has_inbox {for_share}";
    Ok(transaction.execute(database.sql("read the subscription", lock).bind("name", name)).await?
        > 0)
}

/// Forgets it, and notes that it was retired.
pub(crate) async fn retire(
    database: &Database,
    transaction: &mut Session,
    name: &str,
) -> Result<(), Error> {
    let steps = [
        "delete from @subscriptions where name = $name",
        "delete from @handled_types where subscription = $name",
        "delete from @outcomes where subscription = $name",
        "delete from @rates where subscription = $name",
        "delete from @permits where subscription = $name",
        "delete from @paused_tenants where subscription = $name",
        match database.engine() {
            Postgres | Sqlite => "insert into @flags (name) values ($flag) on conflict do nothing",
            Mysql => "insert into @flags (name) values ($flag) on duplicate key update name = name",
        },
    ];
    let sql = |template| {
        database.sql(CHANGING, template).bind("name", name).bind("flag", retired_flag(name))
    };
    transaction.execute_all(steps.map(sql).into()).await
}

pub(crate) async fn has_waiting(
    database: &Database,
    transaction: &mut Session,
    name: &str,
) -> Result<bool, Error> {
    let select = database.sql(CHANGING, "select 1 from @queues where subscription = $name limit 1");
    Ok(transaction.execute(select.bind("name", name)).await? > 0)
}
