//! Finds the rows of one state that may match a text.

use ferrybox_core::{Error, attribute};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::Statement;
use uuid::Uuid;

use super::sources::{IS_NEEDED_TO_MASK, Source};
use crate::entry::Found;
use crate::filter::State;

/// How far a window goes: rows, and the bytes of their payloads.
const ROWS: usize = 10_000;
const PAYLOAD_BYTES: usize = 8 << 20;

pub(crate) struct Searched<'a> {
    database: &'a Database,
    source: Source,
    text: &'a str,
    /// The first and the last id that start with the text.
    ids: Option<(Uuid, Uuid)>,
}

impl<'a> Searched<'a> {
    pub(crate) fn new(
        database: &'a Database,
        state: State,
        text: &'a str,
        ids: Option<(Uuid, Uuid)>,
    ) -> Self {
        Self { database, source: Source::of(state, database), text, ids }
    }

    /// Whether [`by_id`](Self::by_id) sees the whole state.
    pub(crate) fn finds_ids(&self) -> bool {
        self.source.finds_ids
    }

    pub(crate) fn is_newest_first(&self) -> bool {
        self.source.newest_first
    }

    pub(crate) fn windows(&self) -> usize {
        if self.source.has_message { self.source.parts.len() } else { 0 }
    }

    fn sql(&self, select: String, limit: usize) -> Statement {
        let foreign =
            format!("\"{}\":{}", attribute::FOREIGN_ID, serde_json::Value::from(self.text));
        let select = self.database.sql("search", select);
        select
            .bind("text", self.text)
            .bind("bytes", bytes::Bytes::from(self.text.to_owned()))
            .bind("foreign", foreign)
            .bind("first_id", self.ids.map(|(first, _)| first))
            .bind("last_id", self.ids.map(|(_, last)| last))
            .bind("limit", limit)
    }

    pub(crate) async fn by_id(&self, limit: usize) -> Result<Vec<Found>, Error> {
        if self.ids.is_none() || !self.source.finds_ids {
            return Ok(Vec::new());
        }
        let select = format!(
            "select {} from @{} m where m.id between $first_id and $last_id{} order by m.id limit $limit",
            self.source.columns(IS_NEEDED_TO_MASK),
            self.source.table,
            if self.source.state == State::Processed { " and not m.dead" } else { "" }
        );
        self.database.read(self.sql(select, limit)).await
    }

    /// The window's rows that may match, and those at which a bound is reached, which are marked.
    pub(crate) async fn in_window(
        &self,
        window: usize,
        limit: usize,
    ) -> Result<Vec<(bool, Found)>, Error> {
        let Source { engine, table, order, subscription, error, .. } = self.source;
        let (part, direction, beyond) =
            (self.source.parts[window], self.source.direction(), ROWS + 1);
        let (counted, rows) = match engine {
            Postgres | Sqlite => ("m", format!(
                "(select m.*, row_number() over ahead as position, sum(length(m.payload)) over ahead as bytes
                  from (select * from @{table} m where {part} order by {order} {direction} limit {beyond}) m
                  window ahead as (order by {order} {direction} rows unbounded preceding)) m"
            )),
            // It would copy each payload of the window.
            Mysql => ("counted", format!(
                "(select seq, place, row_number() over ahead as position, sum(size) over (ahead rows unbounded preceding) as bytes
                  from (select seq, {order} as place, length(payload) as size from @{table} m where {part}
                      order by {order} {direction} limit {beyond}) m
                  window ahead as (order by place {direction})) counted
                 straight_join @{table} m on {part} and {order} = counted.place and m.seq = counted.seq"
            )),
        };
        let (in_attributes, in_payload) = match engine {
            Postgres => ("strpos(m.attributes, $foreign)", "position($bytes in m.payload)"),
            Sqlite => ("instr(m.attributes, $foreign)", "instr(cast(m.payload as blob), $bytes)"),
            Mysql => ("instr(m.attributes, $foreign)", "instr(m.payload, $bytes)"),
        };
        let has_text = |error: &str| match engine {
            Postgres => format!("strpos(lower({error}), lower($text)) > 0"),
            Sqlite => format!("instr(lower({error}), lower($text)) > 0"),
            Mysql => format!("instr(lower(convert({error} using utf8mb4)), lower($text)) > 0"),
        };
        // Few rows of the outbox have an error, so they are looked up once and not for each.
        let in_error = match self.source.state {
            State::Pending => {
                format!("m.seq in (select seq from @holds where {})", has_text("error"))
            }
            _ => has_text(error),
        };
        let is_read = format!("{counted}.bytes - length(m.payload) < {PAYLOAD_BYTES}");
        let is_edge = format!(
            "({counted}.position > {ROWS} or ({is_read} and {counted}.bytes >= {PAYLOAD_BYTES}))"
        );
        let columns = self.source.columns(&format!("{is_read} or {IS_NEEDED_TO_MASK}"));
        let select = format!(
            "select {is_edge}, {columns} from {rows}
             where {is_edge} or m.id between $first_id and $last_id or {in_attributes} > 0
                 or $text in (m.key, m.tenant, m.correlation_id, m.type, {subscription}) or {in_error}
                 or case when {is_read} then {in_payload} > 0 else false end
             order by {order} {direction} limit $limit"
        );
        self.database.read(self.sql(select, limit)).await
    }
}
