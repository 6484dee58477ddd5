//! Inserts the inbox rows of the items that may run.

use std::collections::HashSet;

use ferrybox_core::internal::{Item, QueueId, Terms};
use ferrybox_core::{Error, EventId};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::{Rows, Session};

use super::Recorder;

const ADMITTING: &str = "insert the inbox row";

/// Of two items with one id, only the first may get the row.
fn firsts(items: &[Item]) -> impl Iterator<Item = &Item> {
    let mut ids = HashSet::with_capacity(items.len());
    items.iter().filter(move |item| ids.insert(item.message.id()))
}

impl Recorder {
    /// An item with no twin has its own queue as that.
    fn rows_of<'i>(&self, items: impl Iterator<Item = &'i Item>) -> Rows {
        let mut rows = Rows::new("id, queue, twin, fingerprint");
        for item @ Item { queue, message } in items {
            let twin = item.twin(&self.subscription).unwrap_or(*queue);
            rows.push([
                message.id().into(),
                (*queue).into(),
                twin.into(),
                message.fingerprint().0.into(),
            ]);
        }
        rows
    }

    /// Runs `begin`, and inserts the rows of the items that are new and, unless they are `stored`, not
    /// behind waiting ones. Returns the id and the time of each row. The keys' locks were granted
    /// before the insert began, so it sees all that the last holder did.
    pub(crate) async fn admit(
        &self,
        session: &mut Session,
        begin: String,
        items: &[Item],
        Terms { stored, is_saga, .. }: Terms,
    ) -> Result<Vec<(EventId, i64)>, Error> {
        let insert = match self.database.engine() {
            // It does nothing unless the role was noted, which shows that the transaction has begun.
            // It is planned with table scans off, and turns them on again for a handler of the user's.
            Postgres => {
                "insert into @processed (id, subscription, at, fingerprint)
                 select id, $subscription, {now}, fingerprint from {rows}
                 where current_setting('ferrybox.role', true) <> ''
                     and ($stored or (select 1 from @queues known where known.queue = r.queue) is null
                         and (twin = r.queue or (select 1 from @queues known where known.queue = twin) is null))
                 on conflict do nothing returning id, at, set_config('enable_seqscan', case when $is_saga then 'off' end, true)"
            }
            Sqlite => {
                "insert into @processed (id, subscription, at, fingerprint)
                 select id, $subscription, {now}, fingerprint from {rows}
                 where $stored or (queue not in (select queue from @queues) and twin not in (select queue from @queues))
                 on conflict do nothing returning id, at"
            }
            Mysql => return self.admit_on_mysql(session, begin, items, stored).await,
        };
        let insert = self.sql(ADMITTING, insert).bind("stored", stored).bind("is_saga", is_saga);
        session.begin_with(begin, insert.rows(self.rows_of(firsts(items)))).await
    }

    /// An upsert's count would not tell a new row from a duplicate.
    async fn admit_on_mysql(
        &self,
        session: &mut Session,
        begin: String,
        items: &[Item],
        stored: bool,
    ) -> Result<Vec<(EventId, i64)>, Error> {
        let select =
            "select {now}, queue from (select 1) one left join @queues on queue {in $queues}";
        let both = |item: &Item| item.queues(&self.subscription);
        let queues: Vec<_> = items.iter().filter(|_| !stored).flat_map(both).collect();
        let select = self.sql(ADMITTING, select).bind("queues", queues);
        let found: Vec<(i64, Option<QueueId>)> = session.begin_with(begin, select).await?;
        let now = found.first().map_or(0, |(now, _)| *now);
        let free: Vec<_> = firsts(items)
            .filter(|item| both(item).all(|own| found.iter().all(|(_, queue)| *queue != Some(own))))
            .collect();
        let insert = "insert into @processed (id, subscription, at, fingerprint)
            values {each}($id, $subscription, $now, $fingerprint){comma}";
        let insert =
            self.sql(ADMITTING, insert).bind("now", now).rows(self.rows_of(free.iter().copied()));
        let inserted =
            free.into_iter().zip(session.insert_new(insert).await?).filter(|(_, is_new)| *is_new);
        Ok(inserted.map(|(item, _)| (item.message.id(), now)).collect())
    }

    /// Whether the inbox row that was inserted at this time has been committed.
    pub(crate) async fn has_row(&self, id: EventId, at: i64) -> Result<bool, Error> {
        let select =
            "select 1 from @processed where id = $id and subscription = $subscription and at = $at";
        let select = self.sql("look for the inbox row", select).bind("id", id).bind("at", at);
        Ok(!self.database.query::<()>(select).await?.is_empty())
    }
}

/// Those of `queues` that have waiting messages.
pub(crate) async fn with_waiting(
    database: &Database,
    queues: Vec<QueueId>,
) -> Result<Vec<QueueId>, Error> {
    let sql = |template| database.sql("look for waiting deliveries", template);
    let select = match database.engine() {
        Postgres => {
            sql("select queue from {rows} where @is_held(queue)").rows(Rows::of("queue", queues))
        }
        Sqlite | Mysql => {
            sql("select queue from @queues where queue {in $queues}").bind("queues", queues)
        }
    };
    database.query_prepared(select).await
}
