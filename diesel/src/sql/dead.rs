//! Adds dead letters.

use ferrybox_core::DeadLetter;
use ferrybox_core::internal::QueueId;

use super::message_rows;
use crate::Database;
use crate::dialect::Engine::{Mysql, Postgres, Sqlite};
use crate::statement::Statement;

/// Statements that store `letters`. One with a queue is replayed through the inbox.
pub fn append<'m>(
    database: &Database,
    letters: impl IntoIterator<Item = (&'m DeadLetter, Option<QueueId>)>,
) -> Vec<Statement> {
    let rows = letters.into_iter().map(|(letter, queue)| {
        let (subscription, attempts) = (letter.subscription().into(), letter.attempts().into());
        (letter.message(), [subscription, queue.into(), attempts, letter.reason().into()])
    });
    let insert = match database.engine() {
        Postgres | Sqlite => {
            "insert into @dead (at, subscription, queue, attempts, error, {message})
             select {now}, subscription, queue, attempts, error, {message} from {rows} order by n"
        }
        Mysql => {
            "insert into @dead (at, subscription, queue, attempts, error, {message})
             values {each}({now}, $subscription, $queue, $attempts, $error, {message_values}){comma}"
        }
    };
    let groups = message_rows("subscription, queue, attempts, error", rows);
    groups.into_iter().map(|rows| database.sql("store a dead letter", insert).rows(rows)).collect()
}
