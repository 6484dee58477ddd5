//! What is kept beside a message.

use bytes::Bytes;
use ferrybox_core::{Error, EventId};
use ferrybox_diesel::Database;
use jiff::Timestamp;

/// Those of `ids` that are processed or dead, and whether each is dead.
pub(crate) async fn known_ids(
    database: &Database,
    ids: Vec<EventId>,
) -> Result<Vec<(EventId, bool)>, Error> {
    let select = "select id, max(is_dead) from (
        select id, 0 as is_dead from @processed where id {in $ids}
        union all select id, 1 from @dead where id {in $ids}) known group by id";
    database.read(database.sql("look for known ids", select).bind("ids", ids)).await
}

/// Each with its subscription, number, time and error.
pub(crate) async fn failures(
    database: &Database,
    id: EventId,
) -> Result<Vec<(Option<String>, u64, Timestamp, String)>, Error> {
    let select = "select nullif(subscription, ''), number, at, error from @failures
        where id = $id order by subscription, number limit 1000";
    database.read(database.sql("read the failures", select).bind("id", id)).await
}

/// An edit's subscription and time, the message's type and masked fields, and the payload before and after.
type Edit = (Option<String>, Timestamp, String, Option<String>, Bytes, Bytes);

/// Its latest edits.
pub(crate) async fn originals(database: &Database, id: EventId) -> Result<Vec<Edit>, Error> {
    let select = "select subscription, at, type, masked, payload, edited from @originals
        where id = $id order by at desc limit 10";
    database.read(database.sql("read the original payloads", select).bind("id", id)).await
}

/// Types, each with a list of its sensitive fields.
pub(crate) async fn sensitive_fields(database: &Database) -> Result<Vec<(String, String)>, Error> {
    database
        .query(
            database.sql("read the sensitive fields", "select type, names from @sensitive_fields"),
        )
        .await
}
