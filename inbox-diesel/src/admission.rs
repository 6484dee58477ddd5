//! Inserts the inbox rows of the items that may run.

use std::collections::HashSet;

use ferrybox_core::internal::{Admission, Item};
use ferrybox_core::{Error, EventId};
use ferrybox_diesel::internal::{Rows, Session, Statement, processed};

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
    let mut rows = Rows::new("id, queue, fingerprint");
    // Of two items with one id, only the first may get the row.
    let mut ids = HashSet::with_capacity(items.len());
    for Item { queue, message } in items.iter().filter(|item| ids.insert(item.message.id())) {
        rows.push([message.id().into(), (*queue).into(), message.fingerprint().0.into()]);
    }
    let insert = database.choose(
        "insert into @processed (id, subscription, at, fingerprint)
         select id, $1, {now}, fingerprint from {rows}
         where current_setting('ferrybox.role', true) <> ''
             and ($2 or (select 1 from @queues known where known.queue = r.queue) is null)
         on conflict do nothing returning id, at, set_config('enable_seqscan', null, true)",
        "insert into @processed (id, subscription, at, fingerprint)
         select id, $1, {now}, fingerprint from {rows}
         where $2 or queue not in (select queue from @queues) on conflict do nothing returning id, at",
    );
    database.sql("insert the inbox row", insert).bind(&**subscription).bind(stored).rows(rows)
}

/// Tells duplicates from items that are behind waiting ones. Only an item whose very event is
/// known may be dropped; a queue can come and go between two statements.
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
    let known = processed::fingerprints(database, session, subscription, ids).await?;
    let admit = |Item { message, .. }: &Item| match known.get(&message.id()) {
        _ if inserted.remove(&message.id()) => Admission::Run,
        Some(known) if known.is_none_or(|known| known == message.fingerprint()) => {
            Admission::Duplicate
        }
        _ => Admission::MustWait,
    };
    Ok(items.iter().map(admit).collect())
}
