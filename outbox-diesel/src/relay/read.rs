//! One read of the outbox.

use ferrybox_core::bytes::Bytes;
use ferrybox_core::{Error, Message};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::{self as sql, FromRow};

use super::life::{Life, life_sql, top_sql};
use super::window::Row;

pub(super) enum Which {
    AllKeysBut(Vec<String>),
    Keys(Vec<String>),
    Rows(Vec<i64>),
}

pub(super) struct Read<'a> {
    pub(super) which: &'a Which,
    pub(super) after: i64,
    pub(super) up_to: i64,
    pub(super) limit: usize,
    /// The read ends before a payload that is larger.
    pub(super) largest_payload: usize,
    /// `None` for every lane.
    pub(super) lanes: Option<&'a [i64]>,
    pub(super) tracked: &'a [i64],
    pub(super) has_holds: bool,
    pub(super) lingering: Vec<i64>,
}

/// The rows, and the outbox as the same snapshot saw it.
pub(super) struct Found {
    pub(super) rows: Vec<Row>,
    /// Whether the range has no more.
    pub(super) is_complete: bool,
    pub(super) largest_payload: Option<usize>,
    pub(super) life: Life,
    pub(super) top: i64,
    /// The lingering transactions that have ended.
    pub(super) ended: Vec<i64>,
}

/// A read that finds nothing still has one line, for the state.
struct Line {
    state: (i64, i64, Option<String>),
    row: Option<(Row, usize)>,
}

impl FromRow for Line {
    fn read(row: &mut sql::Row) -> Option<Self> {
        let (seq, lane, state): (Option<i64>, Option<i64>, _) = row.take()?;
        let Some((seq, lane)) = seq.zip(lane) else { return Some(Self { state, row: None }) };
        let (size, message): (usize, Message) = row.take()?;
        Some(Self { state, row: Some((Row { seq, lane, message, stored_elsewhere: false }, size)) })
    }
}

const ENDED: &str = "(select string_agg(xid::text, ' ') from unnest($9) xid
    where pg_visible_in_snapshot(xid::text::xid8, pg_current_snapshot()))";

impl Read<'_> {
    pub(super) async fn run(&self, database: &Database) -> Result<Found, Error> {
        let in_range = |seq: &i64| *seq > self.after && *seq <= self.up_to;
        let tracked: Vec<_> = self.tracked.iter().copied().filter(in_range).collect();
        // Each filter is written so that PostgreSQL expects most rows to pass, and walks the index.
        let (which, listed): (_, sql::Value) = match self.which {
            Which::AllKeysBut(keys) if keys.is_empty() => ("", keys.clone().into()),
            Which::AllKeysBut(keys) => {
                (" and not coalesce(key {in $6}, false)", keys.clone().into())
            }
            Which::Keys(keys) => {
                (" and case when key {in $6} then 1 else 0 end <> 0", keys.clone().into())
            }
            Which::Rows(seqs) => (" and seq {in $6}", seqs.clone().into()),
        };
        let filters = [
            (self.up_to < i64::MAX, " and seq <= $7"),
            (!tracked.is_empty(), " and not (seq + 0 {in $4})"),
            (self.lanes.is_some(), " and ($5 >> lane) & 1 <> 0"),
            (true, which),
            (
                self.has_holds,
                " and coalesce((select 1 from @holds h where h.key = o.key and active limit 1),
                      (select 1 from @holds h where h.seq = o.seq and active), 0) <> 1",
            ),
        ];
        let filters: String =
            filters.into_iter().filter(|(used, _)| *used).map(|(_, sql)| sql).collect();
        let (life, top) = (life_sql(database), top_sql(database));
        let ended = if self.lingering.is_empty() { "cast(null as text)" } else { ENDED };
        let select = format!(
            "select seq, lane, life, top, ended, size, {{message}}
             from (select {life} as life, {top} as top, {ended} as ended limit 1) state left join (
                 select seq, lane, length(payload) as size, id, time, type, source, key, tenant,
                     correlation_id, causation_id, attributes,
                     case when length(payload) <= $3 then payload else $8 end as payload
                 from @outbox o where seq > $1{filters} order by seq limit $2
             ) found on true"
        );
        let mask = self.lanes.into_iter().flatten().fold(0_i64, |mask, lane| mask | 1 << lane);
        let select = database.sql("read the outbox", select).bind(self.after).bind(self.limit);
        let select = select.bind(self.largest_payload).bind(tracked).bind(mask).bind(listed);
        let select = select.bind(self.up_to).bind(Bytes::new()).bind(self.lingering.clone());
        // The planner expects few rows between two bounds, and would read them all to sort them.
        Ok(self.gather(match self.up_to {
            i64::MAX => database.query(select).await?,
            _ => database.read(select).await?,
        }))
    }

    fn gather(&self, lines: Vec<Line>) -> Found {
        let (life, top, ended) = lines.first().map(|line| line.state.clone()).unwrap_or_default();
        let mut sized: Vec<_> = lines.into_iter().filter_map(|line| line.row).collect();
        if !sized.is_sorted_by_key(|(row, _)| row.seq) {
            sized.sort_unstable_by_key(|(row, _)| row.seq);
        }
        let whole = sized.iter().take_while(|(_, size)| *size <= self.largest_payload).count();
        Found {
            is_complete: whole == sized.len() && whole < self.limit,
            largest_payload: sized.iter().map(|(_, size)| *size).max(),
            rows: sized.into_iter().take(whole).map(|(row, _)| row).collect(),
            life: Life(life),
            top,
            ended: ended.iter().flat_map(|all| all.split(' ')).flat_map(str::parse).collect(),
        }
    }
}
