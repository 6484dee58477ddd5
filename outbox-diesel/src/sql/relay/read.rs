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

/// Numbers whose rows are gone or tracked, but for the holes.
pub(crate) struct Leap {
    pub(crate) first: i64,
    pub(crate) last: i64,
    pub(crate) holes: Vec<i64>,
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
    /// Only for a database with no horizon.
    pub(crate) leap: Option<Leap>,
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

/// A row, and the size of its payload, which may have been left out.
struct Measured(Row, usize);

impl FromRow for Measured {
    fn read(row: &mut internal::Row) -> Option<Self> {
        let (seq, lane, size, message): (i64, i64, usize, Message) = row.take()?;
        Some(Self(Row { seq, lane, message, stored_elsewhere: false }, size))
    }
}

/// The life, the top and the transactions that have ended.
type State = (i64, i64, Option<String>);

/// On MySQL, where the client reads each column's name again for each row, so they are short.
const COLUMNS: &str = "seq, lane, length(payload) size, id, time, type, source, o.key, tenant,
    correlation_id, causation_id, attributes, if(length(payload) <= $largest_payload, payload, '') body";

const ENDED: &str = "(select string_agg(xid::text, ' ') from unnest($lingering) xid
    where pg_visible_in_snapshot(xid::text::xid8, pg_current_snapshot()))";

impl Read<'_> {
    pub(crate) async fn run(&self, database: &Database) -> Result<Found, Error> {
        let in_range = |seq: &i64| *seq > self.after && *seq <= self.up_to;
        let tracked: Vec<_> = self.tracked.iter().copied().filter(in_range).collect();
        if let Some(leap) = &self.leap {
            let rows = database.query(self.bind(self.leaping(database, leap, &tracked))).await?;
            if !rows.is_empty() {
                return Ok(self.gather((self.life.0, 0, None), rows));
            }
        }
        let select = self.bind(self.with_state(database, tracked));
        // The planner expects few rows between two bounds, and would read them all to sort them.
        let lines: Vec<(State, Option<Measured>)> = match self.up_to {
            i64::MAX => database.query(select).await?,
            _ => database.read(select).await?,
        };
        let state = lines.first().map_or((self.life.0, 0, None), |(state, _)| state.clone());
        Ok(self.gather(state, lines.into_iter().filter_map(|(_, row)| row).collect()))
    }

    fn bind(&self, select: Statement) -> Statement {
        let listed: internal::Value = match self.which {
            Which::AllKeysBut(keys) | Which::Keys(keys) => keys.clone().into(),
            Which::Rows(seqs) => seqs.clone().into(),
        };
        let lanes = self.lanes.into_iter().flatten().fold(0_i64, |mask, lane| mask | 1 << lane);
        select
            .bind("after", self.after)
            .bind("up_to", self.up_to)
            .bind("limit", self.limit)
            .bind("largest_payload", self.largest_payload)
            .bind("no_payload", Bytes::new())
            .bind("lanes", lanes)
            .bind("listed", listed)
            .bind("lingering", self.lingering.clone())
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

    /// Where there is a state to report, it has a line even if it finds nothing.
    fn with_state(&self, database: &Database, tracked: Vec<i64>) -> Statement {
        let (life, top, filters) = (life_sql(database), top_sql(database), self.filters(&tracked));
        let ended = if self.lingering.is_empty() { "cast(null as text)" } else { ENDED };
        let select = match database.engine() {
            Postgres | Sqlite => format!(
                "select life, top, ended, seq, lane, size, {{message}}
                 from (select {life} as life, {top} as top, {ended} as ended limit 1) state left join (
                     select seq, lane, length(payload) as size, id, time, type, source, key, tenant,
                         correlation_id, causation_id, attributes,
                         case when length(payload) <= $largest_payload then payload else $no_payload end as payload
                     from @outbox o where seq > $after{filters} order by seq limit $limit
                 ) found on true"
            ),
            Mysql => format!(
                "select life, {top}, null, {COLUMNS}
                 from (select {life} as life limit 1) state, @outbox o force index (primary)
                 where seq > $after{filters} order by seq limit $limit"
            ),
        };
        database.sql(READING, select).bind("tracked", tracked)
    }

    /// It finds nothing in another life, or if a row has turned up below the leap.
    ///
    /// MariaDB sees that a range has ended only at a row that is still there, so any range below
    /// the removed rows would pass them all. Holes go by their numbers, and the rest downwards.
    fn leaping(&self, database: &Database, leap: &Leap, tracked: &[i64]) -> Statement {
        let lower: Vec<_> = tracked.iter().copied().filter(|seq| *seq < leap.first).collect();
        let (life, filters) = (life_sql(database), self.filters(&lower));
        let holes: String = leap.holes.iter().map(|hole| format!(" or seq = {hole}")).collect();
        let select = format!(
            "select {COLUMNS} from (
                 select {life} as life, (select seq from @outbox o force index (primary)
                     where seq < $first{filters} order by seq desc limit 1) as below limit 1
             ) state, @outbox o force index (primary)
             where life = $life and below is null and (seq > $last{holes}){filters}
             order by seq limit $limit"
        );
        let select = database.sql(READING, select).bind("life", self.life.0);
        select.bind("first", leap.first).bind("last", leap.last).bind("tracked", lower)
    }

    fn gather(&self, (life, top, ended): State, mut rows: Vec<Measured>) -> Found {
        if !rows.is_sorted_by_key(|Measured(row, _)| row.seq) {
            rows.sort_unstable_by_key(|Measured(row, _)| row.seq);
        }
        let sizes = || rows.iter().map(|Measured(_, size)| *size);
        let whole = sizes().take_while(|size| *size <= self.largest_payload).count();
        Found {
            is_complete: whole == rows.len() && whole < self.limit,
            largest_payload: sizes().max(),
            rows: rows.into_iter().take(whole).map(|Measured(row, _)| row).collect(),
            life: Life(life),
            top,
            ended: ended.iter().flat_map(|all| all.split(' ')).flat_map(str::parse).collect(),
        }
    }
}
