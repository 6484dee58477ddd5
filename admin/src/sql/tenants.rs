//! What an operator reads of tenants, and does to them.

use ferrybox_core::{Error, TenantId};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::Session;
use jiff::Timestamp;

const CHANGING: &str = "change the tenant's pause";
const COUNTING: &str = "count tenants' waiting messages";
/// How many waiting messages are looked at.
const MOST_COUNTED: usize = 200_000;

/// The `limit` largest among the oldest waiting messages, each with its count and its oldest; and whether
/// there are later messages.
pub(crate) async fn backlogs(
    database: &Database,
    limit: usize,
) -> Result<(Vec<(TenantId, String, u64, Timestamp)>, bool), Error> {
    let index = if database.engine() == Mysql { " force index (by_seq)" } else { "" };
    let select = format!(
        "select tenant, subscription, count(*), min(since)
         from (select tenant, subscription, since from @waiting{index} order by seq limit {MOST_COUNTED}) oldest
         where tenant is not null group by tenant, subscription order by 3 desc, 1, 2 limit $limit"
    );
    let largest = database.read(database.sql(COUNTING, select).bind("limit", limit)).await?;
    let later =
        format!("select seq from @waiting{index} order by seq limit 1 offset {MOST_COUNTED}");
    Ok((largest, !database.read::<()>(database.sql(COUNTING, later)).await?.is_empty()))
}

/// With no subscription, it is for all of them.
pub(crate) async fn pause(
    database: &Database,
    transaction: &mut Session,
    tenant: &TenantId,
    subscription: Option<&str>,
) -> Result<(), Error> {
    let insert = match database.engine() {
        Postgres | Sqlite => {
            "insert into @paused_tenants (subscription, tenant, since) values ($subscription, $tenant, {now})
             on conflict do nothing"
        }
        Mysql => {
            "insert into @paused_tenants (subscription, tenant, since) values ($subscription, $tenant, {now})
             on duplicate key update since = since"
        }
    };
    let insert = database.sql(CHANGING, insert).bind("tenant", tenant);
    transaction
        .execute(insert.bind("subscription", subscription.unwrap_or_default()))
        .await
        .map(drop)
}

/// With no subscription, it ends all of the tenant's pauses. Says whether there was one.
pub(crate) async fn resume(
    database: &Database,
    transaction: &mut Session,
    tenant: &TenantId,
    subscription: Option<&str>,
) -> Result<bool, Error> {
    let delete = "delete from @paused_tenants where tenant = $tenant and ($all or subscription = $subscription)";
    let delete =
        database.sql(CHANGING, delete).bind("tenant", tenant).bind("all", subscription.is_none());
    Ok(transaction.execute(delete.bind("subscription", subscription.unwrap_or_default())).await?
        > 0)
}
