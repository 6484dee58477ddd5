//! Reads instances, for operators and metrics.

use ferrybox_core::Error;
use ferrybox_core::internal::{Instance, Kept, SagaId};
use jiff::Timestamp;

use super::{COLUMNS, Stored, select_kept};
use crate::Database;
use crate::statement::Statement;

const READING: &str = "read the sagas";
const MOST_STATUSES: usize = 1000;

/// A saga's instances of one status.
#[derive(Clone, Debug)]
pub struct Count {
    /// The saga.
    pub saga: String,
    /// The status.
    pub status: String,
    /// How many there are.
    pub count: u64,
    /// Since when the first has had it.
    pub oldest: Timestamp,
}

/// Counts up to `most` of each status, of one saga or of all. It leaps through the index from each
/// status to the next.
pub async fn counts(
    database: &Database,
    of_saga: Option<&str>,
    most: usize,
) -> Result<Vec<Count>, Error> {
    const NEXT_STATUS: &str =
        "select saga, status, since from @sagas where saga = $saga and status > $status
        order by saga, status, since limit 1";
    const NEXT_SAGA: &str = "select saga, status, since from @sagas where saga > $saga order by saga, status, since limit 1";
    const COUNT: &str = "select count(*) from (select 1 from @sagas where saga = $saga and status = $status limit $most) counted";
    let (mut saga, mut status, mut counts) =
        (of_saga.unwrap_or_default().to_owned(), String::new(), Vec::new());
    while counts.len() < MOST_STATUSES {
        let sql = |template| {
            database.sql(READING, template).bind("saga", &*saga).bind("status", &*status)
        };
        let mut next = database.read(sql(NEXT_STATUS)).await?.pop();
        if next.is_none() && of_saga.is_none() {
            next = database.read(sql(NEXT_SAGA)).await?.pop();
        }
        let Some(found): Option<(String, String, Timestamp)> = next else { break };
        (saga, status) = (found.0, found.1);
        let count = database
            .sql(READING, COUNT)
            .bind("saga", &*saga)
            .bind("status", &*status)
            .bind("most", most);
        let count = database.read(count).await?.pop().unwrap_or(0);
        counts.push(Count { saga: saga.clone(), status: status.clone(), count, oldest: found.2 });
    }
    Ok(counts)
}

/// One instance.
pub async fn read(database: &Database, instance: SagaId) -> Result<Option<Instance>, Error> {
    let select =
        database.sql(READING, format!("select {COLUMNS} from @sagas where instance = $instance"));
    Ok(all(database, select.bind("instance", instance.as_uuid())).await?.pop())
}

/// The messages that an instance keeps, in their order.
pub async fn read_kept(database: &Database, instance: SagaId) -> Result<Vec<Kept>, Error> {
    database.read(select_kept(database, instance)).await
}

/// Up to `limit` that have had a status since before `until`, longest first, from behind `after`.
/// They come without their states.
pub async fn in_status(
    database: &Database,
    (saga, status): (&str, &str),
    (after, until): (Option<(Timestamp, SagaId)>, Option<Timestamp>),
    limit: usize,
) -> Result<Vec<Instance>, Error> {
    let select = "select instance, saga, tenant, id, status, since, spent_at, correlation_id,
            state_name, state_version, masked, $no_state, notes
        from @sagas where saga = $saga and status = $status and since >= $since and since <= $until
            and (since > $since or instance > $instance)
        order by saga, status, since, instance limit $limit";
    let select = database
        .sql(READING, select)
        .bind("no_state", bytes::Bytes::from_static(b"null"))
        .bind("saga", saga)
        .bind("status", status)
        .bind("since", after.map_or(i64::MIN, |(since, _)| since.as_microsecond()))
        .bind("instance", after.map_or(uuid::Uuid::nil(), |(_, instance)| instance.as_uuid()))
        .bind("until", until.map_or(i64::MAX, Timestamp::as_microsecond));
    all(database, select.bind("limit", limit)).await
}

async fn all(database: &Database, select: Statement) -> Result<Vec<Instance>, Error> {
    database.read(select).await?.into_iter().map(|Stored(instance)| instance).collect()
}
