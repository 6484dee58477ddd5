//! Keeps each message's first failed attempt, and its latest nine.

use std::collections::BTreeMap;

use ferrybox_core::EventId;

use crate::Database;
use crate::dialect::Engine::{Mysql, Postgres, Sqlite};
use crate::statement::{Rows, Statement};

/// A statement that notes these errors, of a subscription or else of the relay.
pub fn append<'e>(
    database: &Database,
    subscription: Option<&str>,
    failed: impl IntoIterator<Item = (EventId, &'e str)>,
) -> Statement {
    let mut rows = Rows::new("id, error");
    // One statement may change a row only once.
    for (id, error) in failed.into_iter().collect::<BTreeMap<_, _>>() {
        rows.push([id.into(), error.into()]);
    }
    let upsert = match database.engine() {
        Postgres | Sqlite => {
            "insert into @failures (id, subscription, slot, number, at, error)
             select id, $subscription, case when number = 1 then 0 else 1 + number % 9 end, number, {now}, error
             from (
                 select id, error, n, 1 + coalesce((select max(number) from @failures earlier
                     where earlier.id = r.id and subscription = $subscription), 0) as number
                 from {rows}
             ) numbered where true order by n
             on conflict (id, subscription, slot) do update
             set number = excluded.number, at = excluded.at, error = excluded.error"
        }
        Mysql => {
            "insert into @failures (id, subscription, slot, number, at, error)
             select $id, $subscription, if(next = 1, 0, 1 + next % 9), next, {now}, $error
             from (
                 select 1 + coalesce(max(number), 0) as next from @failures
                 where id = $id and subscription = $subscription
             ) numbered
             on duplicate key update number = values(number), at = values(at), error = values(error)"
        }
    };
    let upsert = database.sql("note a failed attempt", upsert);
    upsert.bind("subscription", subscription.unwrap_or_default()).rows(rows)
}
