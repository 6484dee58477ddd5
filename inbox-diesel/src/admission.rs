//! Inserts the inbox rows of the items that may run.

use std::collections::HashSet;

use ferrybox_core::internal::{Admission, Item};
use ferrybox_core::{Error, EventId};
use ferrybox_diesel::internal::{Rows, Session, Statement};

use crate::record::Recorder;

/// Returns the id and the time of each row. The queues' lock was granted before it began, so it
/// sees all that the last holder did.
///
/// On PostgreSQL it does nothing unless the role was noted, which shows that the transaction has
/// begun. It is planned with table scans off, and turns them on again for the handler.
pub(crate) fn admit(
    Recorder { database, subscription, .. }: &Recorder,
    items: &[Item],
    stored: bool,
) -> Statement {
    let mut rows = Rows::new("id, queue");
    items.iter().for_each(|item| rows.push([item.message.id().into(), item.queue.into()]));
    let insert = database.choose(
        "insert into @processed (id, subscription, at) select id, $1, {now} from {rows}
         where current_setting('ferrybox.role', true) <> ''
             and ($2 or (select 1 from @queues known where known.queue = r.queue) is null)
         on conflict do nothing returning id, at, set_config('enable_seqscan', null, true)",
        "insert into @processed (id, subscription, at) select id, $1, {now} from {rows}
         where $2 or queue not in (select queue from @queues) on conflict do nothing returning id, at",
    );
    database.sql("insert the inbox row", insert).bind(&**subscription).bind(stored).rows(rows)
}

/// Tells duplicates from items that are behind waiting ones. Only an item that is known to be
/// processed may be dropped; a queue can come and go between two statements.
pub(crate) async fn explain(
    Recorder { database, subscription, .. }: &Recorder,
    session: &mut Session,
    items: &[Item],
    mut inserted: HashSet<EventId>,
) -> Result<Vec<Admission>, Error> {
    if inserted.len() == items.len() {
        return Ok(vec![Admission::Run; items.len()]);
    }
    let ids: Vec<_> = items.iter().map(|item| item.message.id()).collect();
    let select = "select id from @processed where id {in $1} and subscription = $2";
    let select = database.sql("look for duplicates", select).bind(ids).bind(&**subscription);
    let known: HashSet<EventId> = session.query(select.replanned()).await?.into_iter().collect();
    let admit = |item: &Item| match item.message.id() {
        id if inserted.remove(&id) => Admission::Run,
        id if known.contains(&id) => Admission::Duplicate,
        _ => Admission::Held,
    };
    Ok(items.iter().map(admit).collect())
}
