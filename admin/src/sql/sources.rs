//! How each state's table is read, as SQL fragments over the alias `m`.

use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{self, Mysql, Postgres, Sqlite};

use crate::filter::State;

const KIND: &str = r#"case when m.attributes like '%"ferryschedule":%' then 2
    when m.attributes like '%"ferrydue":%' then 1 else 0 end"#;

/// A listing reads a sensitive payload only to find its values in the key and the error.
pub(super) const IS_NEEDED_TO_MASK: &str = r#"(length(m.payload) <= 32768
    and (m.attributes like '%"ferrymasked":%' or m.type in (select type from @sensitive_fields)))"#;

#[derive(Clone, Copy)]
pub(super) struct Source {
    pub(super) state: State,
    pub(super) engine: Engine,
    pub(super) table: &'static str,
    /// Where one index does not cover the table, the parts that it does.
    pub(super) parts: &'static [&'static str],
    /// The same, in a form that hides that index from the planner.
    pub(super) unindexed_parts: &'static [&'static str],
    pub(super) has_message: bool,
    /// Whether `seq` names a row.
    pub(super) has_rows: bool,
    /// An indexed column to page by, and what orders the rows that share its value.
    pub(super) order: &'static str,
    pub(super) tiebreak: &'static str,
    pub(super) newest_first: bool,
    /// Whether an index finds a row by its id.
    pub(super) finds_ids: bool,
    pub(super) at: &'static str,
    pub(super) kind: &'static str,
    pub(super) subscription: &'static str,
    pub(super) attempts: &'static str,
    pub(super) error: &'static str,
    pub(super) due_at: &'static str,
    /// The id of the message that holds its key.
    pub(super) holder: &'static str,
}

impl Source {
    /// How its rows are listed.
    pub(super) fn direction(&self) -> &'static str {
        if self.newest_first { "desc" } else { "asc" }
    }

    /// What follows `order` in an `order by`.
    pub(super) fn ties(&self) -> String {
        let columns: &[&str] = match self.engine {
            _ if self.tiebreak == "''" => &[],
            Postgres | Sqlite => &[self.tiebreak],
            // It would sort the whole table for an expression.
            Mysql if self.has_message => &["m.seq"],
            Mysql => &["m.id", "m.subscription"],
        };
        columns.iter().map(|column| format!(", {column} {}", self.direction())).collect()
    }

    /// The select list of a `Found`, with the payload where the condition `reads_payload` holds.
    pub(super) fn columns(&self, reads_payload: &str) -> String {
        let Self {
            state,
            order,
            tiebreak,
            at,
            kind,
            subscription,
            attempts,
            error,
            due_at,
            holder,
            ..
        } = self;
        let row = if self.has_rows { "m.seq" } else { "null" };
        let sensitive = match self.engine {
            Postgres => "string_agg(names, ',')",
            Sqlite | Mysql => "group_concat(names)",
        };
        let message = match self.has_message {
            true => format!(
                "(select {sensitive} from @sensitive_fields known where known.type = m.type),
                 m.id, m.time, m.type, m.source, m.key, m.tenant, m.correlation_id,
                 m.causation_id, m.attributes, case when {reads_payload} then m.payload else '' end"
            ),
            false => "null, m.id, 0, '', '', null, null, '', null, null, ''".to_owned(),
        };
        format!(
            "{order}, {tiebreak}, '{state}', {row}, {at}, {kind}, {subscription}, {attempts}, {error},
             {due_at}, coalesce({due_at} > {{now}}, false), {holder}, {message}"
        )
    }

    pub(super) fn of(state: State, database: &Database) -> Self {
        let engine = database.engine();
        let (no_text, no_number) = match engine {
            Postgres | Sqlite => ("cast(null as text)", "cast(null as bigint)"),
            Mysql => ("null", "null"),
        };
        let plain = Self {
            state,
            engine,
            table: "unrouted",
            parts: &["true"],
            unindexed_parts: &["true"],
            has_message: true,
            has_rows: true,
            order: "m.seq",
            tiebreak: "''",
            newest_first: true,
            finds_ids: true,
            at: "m.at",
            kind: KIND,
            subscription: "null",
            attempts: "0",
            error: no_text,
            due_at: no_number,
            holder: "null",
        };
        let tried = Self {
            subscription: "m.subscription",
            attempts: "m.attempts",
            error: "m.error",
            ..plain
        };
        let (by_seq, by_id) = match engine {
            Postgres => (
                "lpad(m.seq::text, 19, '0') collate \"C\"",
                "(m.id::text || m.subscription) collate \"C\"",
            ),
            Sqlite => ("printf('%019d', m.seq)", "(hex(m.id) || m.subscription)"),
            Mysql => ("lpad(m.seq, 19, '0')", "concat(hex(m.id), m.subscription)"),
        };
        match state {
            State::Unrouted => plain,
            State::Dead => Self { table: "dead", ..tried },
            State::Waiting => Self {
                table: "waiting",
                newest_first: false,
                at: "m.since",
                due_at: "m.due_at",
                holder: "(select id from @waiting w where w.queue = m.queue order by w.rank, w.seq limit 1)",
                ..tried
            },
            State::Pending => Self {
                table: "outbox",
                newest_first: false,
                finds_ids: false,
                attempts: "coalesce((select attempts from @holds where seq = m.seq), 0)",
                error: "(select error from @holds where seq = m.seq)",
                due_at: "(select due_at from @holds where seq = m.seq)",
                holder: "(select id from @outbox where seq = (select min(seq) from @holds h
                    where h.key = m.key and h.seq < m.seq and active))",
                ..plain
            },
            State::Scheduled => Self {
                table: "delayed",
                order: "m.due_at",
                tiebreak: by_seq,
                newest_first: false,
                at: "m.due_at",
                kind: "1",
                due_at: "m.due_at",
                ..plain
            },
            State::Sent => Self {
                table: "sent",
                has_rows: false,
                parts: &["m.kind = 0", "m.kind = 1", "m.kind = 2"],
                unindexed_parts: &["m.kind + 0 = 0", "m.kind + 0 = 1", "m.kind + 0 = 2"],
                order: "m.at",
                tiebreak: by_seq,
                kind: "m.kind",
                ..plain
            },
            State::Processed => Self {
                table: "processed",
                parts: &["not m.dead"],
                unindexed_parts: &["not m.dead"],
                has_message: false,
                has_rows: false,
                order: "m.at",
                tiebreak: by_id,
                kind: no_number,
                subscription: "m.subscription",
                error: "m.note",
                ..plain
            },
        }
    }
}
