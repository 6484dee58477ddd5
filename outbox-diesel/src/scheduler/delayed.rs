use ferrybox_core::internal::Metrics;
use ferrybox_core::{Error, EventId, Message, attribute};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::{outbox, wait_of};
use jiff::Timestamp;

use super::Progress;

const BATCH: usize = 1000;
const BATCH_BYTES: usize = 8 << 20;

/// Moves one batch of due messages to the outbox, earliest first.
pub(super) async fn publish_due(database: &Database, metrics: &Metrics) -> Result<Progress, Error> {
    let sql = |template: &'static str| {
        database.sql("publish the delayed messages that are due", template)
    };
    let mut transaction = database.transaction().await?;
    // One node at a time, or two batches with the same key could commit the wrong way round.
    let turn = sql("select 1 where pg_try_advisory_xact_lock({lock_class}, -2)");
    let has_turn = database.has_one_writer() || transaction.execute(turn).await? > 0;
    let due = "select id, length(payload) from @delayed where due_at < {now}
        order by due_at, seq limit $1 {skip_locked}";
    let due: Vec<(EventId, usize)> = match has_turn {
        true => transaction.query(sql(due).bind(BATCH)).await?,
        false => Vec::new(),
    };
    if due.is_empty() {
        return transaction.commit().await.map(|()| Progress::Nothing);
    }
    let mut bytes = 0;
    let fits = |(_, size): &&(EventId, usize)| {
        bytes += size;
        bytes - size < BATCH_BYTES
    };
    let ids: Vec<_> = due.iter().take_while(fits).map(|(id, _)| *id).collect();
    let progress =
        if ids.len() < due.len() || due.len() == BATCH { Progress::Some } else { Progress::All };

    let take = sql(
        "delete from @delayed where id {in $1} returning due_at, seq, {now} - due_at, {message}",
    );
    let mut taken: Vec<(Timestamp, i64, i64, Message)> = transaction.query(take.bind(ids)).await?;
    taken.sort_unstable_by_key(|(due_at, seq, ..)| (*due_at, *seq));
    for (due_at, _, _, message) in &mut taken {
        message.metadata_mut().set(attribute::DUE, due_at.to_string());
    }
    transaction
        .execute_all(outbox::append(database, taken.iter().map(|(.., message)| message)))
        .await?;
    transaction.commit().await?;
    taken.iter().for_each(|(_, _, late, _)| metrics.lateness("delayed", wait_of(*late)));
    Ok(progress)
}
