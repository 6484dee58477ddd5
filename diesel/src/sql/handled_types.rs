//! The types that each subscription has had a handler for, on any node.

use ferrybox_core::Error;
use ferrybox_core::internal::{HandledType, Handles, RunningSubscription};

use crate::Database;
use crate::clock::wait_of;
use crate::dialect::Engine::{Mysql, Postgres, Sqlite};
use crate::statement::Rows;

const RENEWING: &str = "register a subscription's handlers";

/// Those of these subscriptions.
pub async fn of(database: &Database, subscriptions: Vec<&str>) -> Result<Vec<HandledType>, Error> {
    let select = "select subscription, pattern, version, {now} - seen_at, dropped
        from @handled_types where subscription {in $subscriptions}";
    let select = database
        .sql("read the subscriptions' handlers", select)
        .bind("subscriptions", subscriptions);
    let handled = |(subscription, pattern, version, unseen_for, dropped)| HandledType {
        subscription,
        handles: Handles { pattern, version },
        unseen_for: wait_of(unseen_for),
        dropped,
    };
    Ok(database.query_prepared(select).await?.into_iter().map(handled).collect())
}

async fn upsert(database: &Database, subscription: &str, handles: &[Handles]) -> Result<(), Error> {
    let upsert = match database.engine() {
        Postgres | Sqlite => {
            "insert into @handled_types (subscription, pattern, version, seen_at, dropped)
             select $subscription, pattern, version, {now}, false from {rows} where true order by n
             on conflict (subscription, pattern, version) do update
             set seen_at = excluded.seen_at, dropped = false"
        }
        Mysql => {
            "insert into @handled_types (subscription, pattern, version, seen_at, dropped)
             values {each}($subscription, $pattern, $version, {now}, false){comma}
             on duplicate key update seen_at = values(seen_at), dropped = false"
        }
    };
    let mut transaction = database.transaction().await?;
    transaction
        .execute(
            database
                .sql(RENEWING, upsert)
                .bind("subscription", subscription)
                .rows(rows_of(handles)),
        )
        .await?;
    transaction.commit().await
}

/// Notes that this node has its handlers now, and has given up what it says that it has. Returns
/// those that it lacks, and that are not given up.
pub async fn renew(
    database: &Database,
    running: &RunningSubscription,
) -> Result<Vec<HandledType>, Error> {
    let RunningSubscription { spec, handles, .. } = running;
    upsert(database, &spec.name, handles).await?;
    let mut lacked = of(database, vec![&spec.name]).await?;
    lacked.retain(|one| {
        !one.dropped && !handles.iter().any(|own| own.pattern == one.handles.pattern)
    });
    let given_up = lacked.extract_if(.., |one| spec.has_dropped(&one.handles.pattern));
    drop_all(database, &spec.name, given_up.map(|one| one.handles).collect()).await?;
    Ok(lacked)
}

/// Marks these as given up, until a node that has them renews them.
pub async fn drop_all(
    database: &Database,
    subscription: &str,
    handles: Vec<Handles>,
) -> Result<(), Error> {
    let update = "update @handled_types set dropped = true
        where subscription = $subscription and pattern = $pattern and version = $version";
    update_each(database, update, subscription, &handles).await
}

/// Notes that this node had its handlers until now, without taking back what others have dropped.
pub async fn touch(database: &Database, running: &RunningSubscription) -> Result<(), Error> {
    let update = "update @handled_types set seen_at = {now}
        where subscription = $subscription and pattern = $pattern and version = $version";
    update_each(database, update, &running.spec.name, &running.handles).await
}

async fn update_each(
    database: &Database,
    update: &'static str,
    subscription: &str,
    handles: &[Handles],
) -> Result<(), Error> {
    if !handles.is_empty() {
        let update = database.sql(RENEWING, update).bind("subscription", subscription);
        database.query::<()>(update.rows(rows_of(handles))).await?;
    }
    Ok(())
}

fn rows_of(handles: &[Handles]) -> Rows {
    let mut rows = Rows::new("pattern, version");
    handles.iter().for_each(|one| rows.push([one.pattern.as_str().into(), one.version.into()]));
    rows
}

/// Version 1 kept only the patterns of the node that started last. The first newer node takes over
/// those that it lacks.
pub(super) async fn inherit(
    database: &Database,
    running: &RunningSubscription,
) -> Result<(), Error> {
    let spec = &running.spec;
    let select = "select patterns from @subscriptions where name = $name and has_inbox
        and not exists (select 1 from @handled_types where subscription = $name)";
    for patterns in
        database.query::<String>(database.sql(RENEWING, select).bind("name", &*spec.name)).await?
    {
        let lacked =
            patterns.split(' ').filter(|old| !spec.patterns.iter().any(|own| own.as_str() == *old));
        let handles: Vec<_> =
            lacked.map(|pattern| Handles { pattern: pattern.to_owned(), version: 1 }).collect();
        upsert(database, &spec.name, &handles).await?;
    }
    Ok(())
}
