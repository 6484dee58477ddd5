//! Reads the ids that are processed or dead.

use std::collections::HashMap;

use ferrybox_core::internal::Fingerprint;
use ferrybox_core::{Error, EventId};

use crate::Database;
use crate::session::Session;

/// Those of `ids` that the subscription knows, each with its fingerprint. One that version 1 or an
/// operator recorded has none, and stands for any event.
pub async fn fingerprints(
    database: &Database,
    session: &mut Session,
    subscription: &str,
    ids: Vec<EventId>,
) -> Result<HashMap<EventId, Option<Fingerprint>>, Error> {
    let select = "select id, fingerprint from @processed where id {in $ids} and subscription = $subscription";
    let select = database
        .sql("look for duplicates", select)
        .bind("ids", ids)
        .bind("subscription", subscription);
    let found: Vec<(EventId, Option<i64>)> = session.query(select.replanned()).await?;
    Ok(found.into_iter().map(|(id, known)| (id, known.map(Fingerprint))).collect())
}
