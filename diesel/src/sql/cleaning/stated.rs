//! What the services that share these tables have asked to be kept.

use std::time::Duration;

use ferrybox_core::Error;

use crate::Database;
use crate::clock::{micros, wait_of};
use crate::dialect::Engine::{Mysql, Postgres, Sqlite};
use crate::statement::Rows;

pub(crate) const PROCESSED: &str = "processed";
/// How long a stopped service still has a say in the history.
const REMEMBERED: Duration = Duration::from_secs(7 * 86_400);

/// A service's wish for some history, or a subscription's for its ids.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Wish {
    pub(crate) what: String,
    pub(crate) by: String,
    pub(crate) keep: Duration,
}

/// Stores or renews wishes. Another value under the same name counts until it has not been renewed
/// in time, so through a deploy the longer one holds.
pub(crate) async fn renew(
    database: &Database,
    wishes: &[Wish],
    within: Duration,
) -> Result<(), Error> {
    let mut rows = Rows::new("what, stated_by, keep");
    for Wish { what, by, keep } in wishes {
        rows.push([what.as_str().into(), by.as_str().into(), micros(*keep).into()]);
    }
    let sql = |template| {
        let statement = database.sql("state how long rows are kept", template);
        statement.bind("within", micros(within)).bind("remembered", micros(REMEMBERED))
    };
    let upsert = match database.engine() {
        Postgres | Sqlite => {
            "insert into @retention (what, stated_by, keep, renew_by)
             select what, stated_by, keep, {lease_now} + $within from {rows} where true order by n
             on conflict (what, stated_by, keep) do update set renew_by = excluded.renew_by"
        }
        Mysql => {
            "insert into @retention (what, stated_by, keep, renew_by)
             values {each}($what, $stated_by, $keep, {lease_now} + $within){comma}
             on duplicate key update renew_by = values(renew_by)"
        }
    };
    let superseded =
        "select what, stated_by, keep from @retention earlier where renew_by < {lease_now} and (
        renew_by < {lease_now} - $remembered
            and (what <> 'processed' or stated_by not in (select name from @subscriptions))
        or exists (select 1 from @retention later where later.what = earlier.what
            and later.stated_by = earlier.stated_by and later.renew_by >= {lease_now}))";
    let delete = "delete from @retention
        where what = $what and stated_by = $stated_by and keep = $keep and renew_by < {lease_now}";
    let mut transaction = database.transaction().await?;
    transaction.execute(sql(upsert).rows(rows)).await?;
    for (what, by, keep) in transaction.query::<(String, String, i64)>(sql(superseded)).await? {
        transaction
            .execute(sql(delete).bind("what", what).bind("stated_by", by).bind("keep", keep))
            .await?;
    }
    transaction.commit().await
}

/// Every wish, and how far the ids under it have been swept.
pub(crate) async fn all(database: &Database) -> Result<Vec<(Wish, i64)>, Error> {
    let select = "select what, stated_by, keep, swept_to from @retention";
    let found =
        database.query_prepared(database.sql("read how long rows are kept", select)).await?;
    let wish = |(what, by, keep, swept_to)| (Wish { what, by, keep: wait_of(keep) }, swept_to);
    Ok(found.into_iter().map(wish).collect())
}

pub(crate) async fn note_swept(
    database: &Database,
    names: &[String],
    to: i64,
) -> Result<(), Error> {
    let update = "update @retention set swept_to = $to
        where what = 'processed' and stated_by {in $names} and swept_to < $to";
    let update =
        database.sql("note the expired ids", update).bind("names", names.to_vec()).bind("to", to);
    database.query::<()>(update).await.map(drop)
}
