//! Adds to the outbox.

use ferrybox_core::Message;

use super::message_rows;
use crate::Database;
use crate::sql::Statement;

/// Statements that append `messages` in order, and wake their relay if it sleeps.
pub fn append<'m>(
    database: &Database,
    messages: impl IntoIterator<Item = &'m Message>,
) -> Vec<Statement> {
    // With `returning`, a publisher would need the right to read the outbox.
    let insert = database.choose(
        "insert into @outbox (at, lane, {message}) select {now}, @lane_of(key, id), {message}
         from {rows} where @wake(@lane_of(key, id)) is not null order by n",
        "insert into @outbox (at, lane, {message}) select {now}, 0, {message} from {rows}",
    );
    let groups = message_rows("", messages.into_iter().map(|message| (message, [])));
    groups.into_iter().map(|rows| database.sql("write to the outbox", insert).rows(rows)).collect()
}
