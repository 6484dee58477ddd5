//! Empties the tables of what an earlier run of the tests has left.
//!
//! Only tables that a kit found unused are ever emptied, so one that is given a real database by
//! mistake deletes nothing.

use std::sync::LazyLock;

use ferrybox_core::{Error, EventId};
use ferrybox_diesel::Database;

const PREPARING: &str = "prepare the tables for a test";
const MARK: &str = "test-kit ";
/// Two kits of one run may share their tables, as two nodes would.
static THIS_RUN: LazyLock<String> = LazyLock::new(|| format!("{MARK}{}", EventId::generate()));

/// All but those that say what is installed.
const TABLES: &str = "outbox holds sent unrouted delayed reminders schedules processed waiting queues \
    dead failures subscriptions handled_types retention nodes samples trends outcomes sensitive_fields \
    actions acted_on originals sagas saga_messages rates permits paused_tenants";

pub(super) async fn forget(database: &Database) -> Result<(), Error> {
    let sql = |text: String| database.sql(PREPARING, text);
    let present = flags(database).await?;
    if present.contains(&THIS_RUN) {
        return Ok(());
    }
    if present.iter().any(|flag| flag.starts_with(MARK)) {
        for table in TABLES.split_whitespace() {
            database.query::<()>(sql(format!("delete from @{table}"))).await?;
        }
        // On MySQL, that row is a lock.
        database.query::<()>(sql("delete from @flags where name <> 'delays'".to_owned())).await?;
        database.query::<()>(sql("update @lanes set owner = null".to_owned())).await?;
    } else {
        let uses = ["sent", "processed", "subscriptions", "nodes", "samples"];
        let uses = uses.map(|table| format!("select 1 from @{table}")).join(" union all ");
        if !database.query::<i64>(sql(format!("{uses} limit 1"))).await?.is_empty() {
            return Ok(());
        }
    }
    let mark = sql("insert into @flags (name) values ($name)".to_owned());
    let marked = database.query::<()>(mark.bind("name", THIS_RUN.as_str())).await;
    // Another kit of this run may have been just ahead.
    if flags(database).await?.contains(&THIS_RUN) { Ok(()) } else { marked.map(drop) }
}

async fn flags(database: &Database) -> Result<Vec<String>, Error> {
    database.query(database.sql(PREPARING, "select name from @flags")).await
}
