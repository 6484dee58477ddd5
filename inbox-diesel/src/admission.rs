//! Says why an item got no inbox row.

use std::collections::HashSet;

use ferrybox_core::internal::{Admission, Item};
use ferrybox_core::{Error, EventId};
use ferrybox_diesel::internal::{Session, processed};

use crate::sql::Recorder;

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
