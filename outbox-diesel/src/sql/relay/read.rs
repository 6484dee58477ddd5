//! One read of the outbox.

use ferrybox_core::bytes::Bytes;
use ferrybox_core::{Error, Message};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::{self, FromRow, Statement};

use super::Row;
use super::life::{Life, life_sql, top_sql};

const READING: &str = "read the outbox";

pub(crate) enum Which {
    AllKeysBut(Vec<String>),
    Keys(Vec<String>),
    Rows(Vec<i64>),
}

pub(crate) struct Read<'a> {
    pub(crate) which: &'a Which,
    /// The life that it is meant for.
    pub(crate) life: Life,
    pub(crate) after: i64,
    pub(crate) up_to: i64,
    pub(crate) limit: usize,
    /// The read ends before a payload that is larger.
    pub(crate) largest_payload: usize,
    /// `None` for every lane.
    pub(crate) lanes: Option<&'a [i64]>,
    pub(crate) tracked: &'a [i64],
    /// Ranges of numbers whose rows are gone.
    pub(crate) spent: Vec<(i64, i64)>,
    pub(crate) has_holds: bool,
    pub(crate) lingering: Vec<i64>,
}

/// The rows, and the outbox as the same snapshot saw it.
pub(crate) struct Found {
    pub(crate) rows: Vec<Row>,
    /// Whether the range has no more.
    pub(crate) is_complete: bool,
    pub(crate) largest_payload: Option<usize>,
    pub(crate) life: Life,
    pub(crate) top: i64,
    /// The lingering transactions that have ended.
    pub(crate) ended: Vec<i64>,
}

/// Where a read has a state to report, it has a line even if it finds nothing.
struct Line {
    state: (i64, i64, Option<String>),
    row: Option<(Row, usize)>,
}

impl FromRow for Line {
    fn read(row: &mut internal::Row) -> Option<Self> {
        let (seq, lane, state): (Option<i64>, Option<i64>, _) = row.take()?;
        let Some((seq, lane)) = seq.zip(lane) else { return Some(Self { state, row: None }) };
        let (size, message): (usize, Message) = row.take()?;
        Some(Self { state, row: Some((Row { seq, lane, message, stored_elsewhere: false }, size)) })
    }
}

const ENDED: &str = "(select string_agg(xid::text, ' ') from unnest($lingering) xid
    where pg_visible_in_snapshot(xid::text::xid8, pg_current_snapshot()))";

impl Read<'_> {
    pub(crate) async fn run(&self, database: &Database) -> Result<Found, Error> {
        let in_range = |seq: &i64| *seq > self.after && *seq <= self.up_to;
        let tracked: Vec<_> = self.tracked.iter().copied().filter(in_range).collect();
        let select = match database.engine() {
            Postgres | Sqlite => self.with_state(database, tracked),
            Mysql => self.select_on_mysql(database, tracked),
        };
        let listed: internal::Value = match self.which {
            Which::AllKeysBut(keys) | Which::Keys(keys) => keys.clone().into(),
            Which::Rows(seqs) => seqs.clone().into(),
        };
        let lanes = self.lanes.into_iter().flatten().fold(0_i64, |mask, lane| mask | 1 << lane);
        let select = select
            .bind("after", self.after)
            .bind("up_to", self.up_to)
            .bind("limit", self.limit)
            .bind("largest_payload", self.largest_payload)
            .bind("no_payload", Bytes::new())
            .bind("lanes", lanes)
            .bind("listed", listed)
            .bind("lingering", self.lingering.clone());
        // The planner expects few rows between two bounds, and would read them all to sort them.
        Ok(self.gather(match self.up_to {
            i64::MAX => database.query(select).await?,
            _ => database.read(select).await?,
        }))
    }

    /// Each is written so that the planner expects most rows to pass, and walks the index.
    fn filters(&self, tracked: &[i64]) -> String {
        let which = match self.which {
            Which::AllKeysBut(keys) if keys.is_empty() => "",
            Which::AllKeysBut(_) => " and not coalesce(o.key {in $listed}, false)",
            Which::Keys(_) => " and case when o.key {in $listed} then 1 else 0 end <> 0",
            Which::Rows(_) => " and seq {in $listed}",
        };
        let filters = [
            (self.up_to < i64::MAX, " and seq <= $up_to"),
            (!tracked.is_empty(), " and not (seq + 0 {in $tracked})"),
            (self.lanes.is_some(), " and ($lanes >> lane) & 1 <> 0"),
            (true, which),
            (
                self.has_holds,
                " and coalesce((select 1 from @holds h where h.key = o.key and active limit 1),
                      (select 1 from @holds h where h.seq = o.seq and active), 0) <> 1",
            ),
        ];
        filters.into_iter().filter(|(used, _)| *used).map(|(_, sql)| sql).collect()
    }

    fn with_state(&self, database: &Database, tracked: Vec<i64>) -> Statement {
        let (life, top, filters) = (life_sql(database), top_sql(database), self.filters(&tracked));
        let ended = if self.lingering.is_empty() { "cast(null as text)" } else { ENDED };
        let select = format!(
            "select seq, lane, life, top, ended, size, {{message}}
             from (select {life} as life, {top} as top, {ended} as ended limit 1) state left join (
                 select seq, lane, length(payload) as size, id, time, type, source, key, tenant,
                     correlation_id, causation_id, attributes,
                     case when length(payload) <= $largest_payload then payload else $no_payload end as payload
                 from @outbox o where seq > $after{filters} order by seq limit $limit
             ) found on true"
        );
        database.sql(READING, select).bind("tracked", tracked)
    }

    /// It starts at the outbox's first row, so it leaps over each long run that is gone or in the window.
    fn select_on_mysql(&self, database: &Database, mut tracked: Vec<i64>) -> Statement {
        const LONG_RUN: usize = 32;
        tracked.sort_unstable();
        let (mut leaps, mut scattered) = (self.spent.clone(), Vec::new());
        for run in tracked.chunk_by(|seq, next| seq + 1 == *next) {
            match run {
                [first, .., last] if run.len() >= LONG_RUN => leaps.push((*first, *last)),
                _ => scattered.extend(run),
            }
        }
        let leaps: String = leaps
            .iter()
            .map(|(first, last)| format!(" and (seq < {first} or seq > {last})"))
            .collect();
        // The client reads each column's name again for each row, so they are short.
        let select = format!(
            "select seq, lane, life, 0, null, length(payload) size, id, time, type, source, o.key, tenant,
                 correlation_id, causation_id, attributes, if(length(payload) <= $largest_payload, payload, '') body
             from (select {} as life limit 1) state, @outbox o force index (primary)
             where seq > $after{leaps}{} order by seq limit $limit",
            life_sql(database),
            self.filters(&scattered)
        );
        database.sql(READING, select).bind("tracked", scattered)
    }

    fn gather(&self, lines: Vec<Line>) -> Found {
        let (life, top, ended) =
            lines.first().map_or((self.life.0, 0, None), |line| line.state.clone());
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
