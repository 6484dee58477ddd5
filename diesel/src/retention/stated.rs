//! What the services that share these tables have asked to be kept.

use std::time::Duration;

use ferrybox_core::Error;

use crate::Database;
use crate::clock::{micros, wait_of};
use crate::sql::Rows;

pub(super) const PROCESSED: &str = "processed";
/// How long a stopped service still has a say in the history.
const REMEMBERED: Duration = Duration::from_secs(7 * 86_400);

/// A service's wish for some history, or a subscription's for its ids.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Wish {
    pub(super) what: String,
    pub(super) by: String,
    pub(super) keep: Duration,
}

/// Stores or renews wishes. Another value under the same name counts until it has not been renewed
/// in time, so through a deploy the longer one holds.
pub(super) async fn renew(
    database: &Database,
    wishes: &[Wish],
    within: Duration,
) -> Result<(), Error> {
    let mut rows = Rows::new("what, stated_by, keep");
    for Wish { what, by, keep } in wishes {
        rows.push([what.as_str().into(), by.as_str().into(), micros(*keep).into()]);
    }
    let sql = |template| database.sql("state how long rows are kept", template);
    let upsert = sql("insert into @retention (what, stated_by, keep, renew_by)
         select what, stated_by, keep, {lease_now} + $1 from {rows} where true order by n
         on conflict (what, stated_by, keep) do update set renew_by = excluded.renew_by");
    let supersede = sql("delete from @retention as old where renew_by < {lease_now} and (
             renew_by < {lease_now} - $1
                 and (what <> 'processed' or stated_by not in (select name from @subscriptions))
             or exists (select 1 from @retention new where new.what = old.what
                 and new.stated_by = old.stated_by and new.renew_by >= {lease_now}))");
    let mut transaction = database.transaction().await?;
    transaction.execute(upsert.bind(micros(within)).rows(rows)).await?;
    transaction.execute(supersede.bind(micros(REMEMBERED))).await?;
    transaction.commit().await
}

/// Every wish, and how far the ids under it have been swept.
pub(super) async fn all(database: &Database) -> Result<Vec<(Wish, i64)>, Error> {
    let select = "select what, stated_by, keep, swept_to from @retention";
    let found =
        database.query_prepared(database.sql("read how long rows are kept", select)).await?;
    let wish = |(what, by, keep, swept_to)| (Wish { what, by, keep: wait_of(keep) }, swept_to);
    Ok(found.into_iter().map(wish).collect())
}

pub(super) async fn note_swept(
    database: &Database,
    names: &[String],
    to: i64,
) -> Result<(), Error> {
    let update = "update @retention set swept_to = $2
        where what = 'processed' and stated_by {in $1} and swept_to < $2";
    let update = database.sql("note the expired ids", update).bind(names.to_vec()).bind(to);
    database.query::<()>(update).await.map(drop)
}
