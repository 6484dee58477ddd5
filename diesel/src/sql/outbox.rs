//! Adds to the outbox.

use ferrybox_core::Message;

use super::message_rows;
use crate::Database;
use crate::dialect::Engine::{Mysql, Postgres, Sqlite};
use crate::dialect::mysql::{RESTORE_INSERT_ID, SAVE_INSERT_ID};
use crate::statement::{Rows, Statement};

/// Statements that append `messages` in order, and wake their relay if it sleeps.
pub fn append<'m>(
    database: &Database,
    messages: impl IntoIterator<Item = &'m Message>,
) -> Vec<Statement> {
    let sql = |template| database.sql("write to the outbox", template);
    let groups = message_rows("", messages.into_iter().map(|message| (message, [])));
    let statements = |rows: Rows| {
        match database.engine() {
        // With `returning`, a publisher would need the right to read the outbox.
        Postgres => vec![
            sql("insert into @outbox (at, lane, {message}) select {now}, @lane_of(key, id), {message}
                 from {rows} where @wake(@lane_of(key, id)) is not null order by n")
            .rows(rows),
        ],
        Sqlite => vec![sql("insert into @outbox (at, lane, {message}) select {now}, 0, {message} from {rows}").rows(rows)],
        Mysql if rows.len() == 1 => vec![sql("call @store({now}, {message_values})").rows(rows)],
        // `insert … select` would lock the table's counter, and so every other publisher.
        Mysql => vec![
            sql(SAVE_INSERT_ID),
            sql("insert into @outbox (at, lane, {message})
                 values {each}({now}, crc32(coalesce($key, $id)) & 31, {message_values}){comma}")
            .rows(rows),
            sql(RESTORE_INSERT_ID),
        ],
    }
    };
    groups.into_iter().flat_map(statements).collect()
}
