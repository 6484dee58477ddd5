//! How each state's table is read, as SQL fragments over the alias `m`.

use ferrybox_diesel::Database;

use crate::State;

const KIND: &str = r#"case when m.attributes like '%"ferryschedule":%' then 2
    when m.attributes like '%"ferrydue":%' then 1 else 0 end"#;

/// Rows that one call looks through for matches.
pub(crate) const WINDOW: usize = 20_000;

#[derive(Clone, Copy)]
pub(crate) struct Source {
    pub(crate) table: &'static str,
    /// Where one index does not cover the table, the parts that it does.
    pub(crate) parts: &'static [&'static str],
    pub(crate) has_message: bool,
    /// Whether `seq` names a row.
    pub(crate) has_rows: bool,
    /// An indexed column to page by, and what orders the rows that share its value.
    pub(crate) order: &'static str,
    pub(crate) tiebreak: &'static str,
    pub(crate) newest_first: bool,
    /// Whether an index finds a row by its id.
    pub(crate) finds_ids: bool,
    pub(crate) at: &'static str,
    pub(crate) kind: &'static str,
    pub(crate) subscription: &'static str,
    pub(crate) attempts: &'static str,
    pub(crate) error: &'static str,
    /// Tests whether `ERROR` has a filter's cause.
    pub(crate) has_cause: &'static str,
    pub(crate) due_at: &'static str,
    /// The id of the message that holds its key.
    pub(crate) holder: &'static str,
}

impl Source {
    /// How its rows are listed.
    pub(crate) fn direction(&self) -> &'static str {
        if self.newest_first { "desc" } else { "asc" }
    }

    pub(crate) fn of(state: State, database: &Database) -> Self {
        let shelf = Self {
            table: "unrouted",
            parts: &["true"],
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
            error: "cast(null as text)",
            has_cause: database
                .choose("ERROR ~ $cause_pattern", "ferrybox_has_cause(ERROR, $cause)"),
            due_at: "cast(null as bigint)",
            holder: "null",
        };
        let tried = Self {
            subscription: "m.subscription",
            attempts: "m.attempts",
            error: "m.error",
            ..shelf
        };
        let by_seq =
            database.choose("lpad(m.seq::text, 19, '0') collate \"C\"", "printf('%019d', m.seq)");
        match state {
            State::Unrouted => shelf,
            State::Dead => Self { table: "dead", ..tried },
            State::Waiting => Self {
                table: "waiting",
                newest_first: false,
                at: "m.since",
                due_at: "m.due_at",
                holder: "(select id from @waiting w where w.queue = m.queue order by rank, seq limit 1)",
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
                ..shelf
            },
            State::Scheduled => Self {
                table: "delayed",
                order: "m.due_at",
                tiebreak: by_seq,
                newest_first: false,
                at: "m.due_at",
                kind: "1",
                due_at: "m.due_at",
                ..shelf
            },
            State::Sent => Self {
                table: "sent",
                has_rows: false,
                parts: &["m.kind = 0", "m.kind = 1", "m.kind = 2"],
                order: "m.at",
                tiebreak: by_seq,
                kind: "m.kind",
                ..shelf
            },
            State::Processed => Self {
                table: "processed",
                parts: &["not m.dead"],
                has_message: false,
                has_rows: false,
                order: "m.at",
                tiebreak: database.choose(
                    "(m.id::text || m.subscription) collate \"C\"",
                    "(hex(m.id) || m.subscription)",
                ),
                kind: "cast(null as integer)",
                subscription: "m.subscription",
                error: "m.note",
                ..shelf
            },
        }
    }
}
