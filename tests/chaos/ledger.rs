//! The application's tables, and the check on them.

use std::collections::HashMap;
use std::fmt;

use ferrybox::{BoxError, Database, Dialect, Error};
use ferrybox_diesel::internal::FromRow;
use tempfile::NamedTempFile;

use crate::words::{IDS_KEPT, stamp};

const UNAPPLIED: &str = "not exists (select 1 from applied a
    where a.stamp = c.stamp and a.kind = c.kind and a.number = c.number and a.name = c.name)";

const LONGEST_LAG_SECONDS: i64 = 90;
/// How long before its effect an id can be recorded: a frozen node keeps its transaction for up to 6 s,
/// the call may then take 3 s, and the ledger counts whole seconds.
const ID_AHEAD_SECONDS: i64 = 10;
pub const SOONEST_LATE_COPY_SECONDS: i64 = IDS_KEPT.as_secs() as i64 - ID_AHEAD_SECONDS;

/// A kind, key, number and stamp.
type Line = (String, String, i64, i64);

/// When a lagging standby took over.
struct Setback {
    stamp: i64,
    last_position: i64,
}

pub struct Ledger {
    pub database: Database,
    /// What handlers with no connection did, as SQL values.
    pub outside: NamedTempFile,
    /// The seconds for which a tick is expected.
    ticks: std::ops::Range<i64>,
    setbacks: Vec<Setback>,
}

fn this_second() -> i64 {
    stamp() / 1_000_000_000
}

/// A query for the stamps of the events in these of ferrybox's tables.
fn stamps_in(tables: &[&str]) -> String {
    let bodies = tables
        .iter()
        .map(|table| format!("select convert_from(payload, 'utf8')::json as body from @{table}"));
    format!(
        "select (coalesce(body -> 'line', body -> 'current') ->> 'stamp')::bigint from ({}) held",
        bodies.collect::<Vec<_>>().join(" union all ")
    )
}

impl Ledger {
    pub async fn create(database: Database) -> Result<Self, BoxError> {
        let (serial, second, text, key) = match database.dialect() {
            Dialect::Postgres => {
                ("bigserial", "extract(epoch from clock_timestamp())", "text", "key")
            }
            Dialect::Mysql => {
                ("bigint auto_increment", "unix_timestamp()", "varchar(100)", "`key`")
            }
            _ => ("integer", "unixepoch()", "text", "key"),
        };
        // MariaDB would compare each committed line with each applied one.
        let index = if database.dialect() == Dialect::Mysql { ", index (stamp)" } else { "" };
        let line = format!(
            "kind {text} not null, name {text} not null, number bigint not null, stamp bigint not null"
        );
        let ledger =
            Self { database, outside: NamedTempFile::new()?, ticks: 0..0, setbacks: Vec::new() };
        for table in [
            format!("counters (name {text} primary key, number bigint not null)"),
            format!(
                "accounts ({key} {text} primary key, number bigint not null, stamp bigint not null)"
            ),
            "switches (takes_extra bigint not null, pardoned_until bigint not null)".to_owned(),
            format!("committed ({line}, excused boolean not null default false)"),
            format!(
                "applied (position {serial} primary key, second bigint default ({second}), {line}{index})"
            ),
        ] {
            ledger.write(format!("create table {table}")).await?;
        }
        ledger.write("insert into switches values (0, 0)".to_owned()).await?;
        Ok(ledger)
    }

    pub async fn write(&self, sql: String) -> Result<(), Error> {
        self.database.query::<()>(self.database.sql("write in the ledger", sql)).await.map(drop)
    }

    pub async fn count(&self, rows: &str) -> Result<i64, Error> {
        self.read_one(format!("select count(*) from {rows}")).await
    }

    async fn read_one<T: FromRow + Default>(&self, sql: String) -> Result<T, Error> {
        let mut rows = self.database.query(self.database.sql("read the ledger", sql)).await?;
        Ok(rows.pop().unwrap_or_default())
    }

    pub async fn last_position(&self) -> Result<i64, Error> {
        self.read_one("select coalesce(max(position), 0) from applied".to_owned()).await
    }

    /// How many lines are not applied: those that must be, and all.
    pub async fn unapplied(&self) -> Result<(i64, i64), Error> {
        let select = format!(
            "select count(case when not excused then 1 end), count(*) from committed c where {UNAPPLIED}"
        );
        self.read_one(select).await
    }

    /// Call it once the schedule is declared.
    pub fn start_the_clock(&mut self) {
        self.ticks = this_second() + 2..this_second() + 2;
    }

    /// Commits to a tick for each second so far.
    pub async fn expect_ticks(&mut self) -> Result<(), Error> {
        self.ticks.end = self.ticks.end.max(this_second());
        let last = "select max(number) from committed where kind = 'tick'".to_owned();
        let first =
            self.read_one::<Option<i64>>(last).await?.map_or(self.ticks.start, |last| last + 1);
        let ticks: Vec<_> = (first..self.ticks.end)
            .map(|number| format!("('tick', 'clock', {number}, 0)"))
            .collect();
        if ticks.is_empty() {
            return Ok(());
        }
        self.write(format!(
            "insert into committed (kind, name, number, stamp) values {}",
            ticks.join(", ")
        ))
        .await
    }

    /// The stamps of the events that this primary has lately taken off the broker, as a list.
    pub async fn taken(&self) -> Result<String, Error> {
        let select = format!(
            "select coalesce(string_agg(stamp::text, ','), '') from (
                select stamp from applied where second > {} union {}) taken",
            this_second() - LONGEST_LAG_SECONDS,
            stamps_in(&["waiting", "dead"])
        );
        self.read_one(select).await
    }

    /// Notes that a lagging standby has taken over, while no node can reach it. It excuses an event
    /// only if the old primary had [`taken`](Self::taken) it, and the new one has no trace of it.
    pub async fn note_setback(&mut self, taken: &str) -> Result<(), BoxError> {
        let setback = Setback { stamp: stamp(), last_position: self.last_position().await? };
        self.expect_ticks().await?;
        let outside = std::fs::read_to_string(&self.outside)?.trim().replace('\n', ", ");
        if !outside.is_empty() {
            self.write(format!(
                "insert into applied (kind, name, number, stamp)
                select * from (values {outside}) c (kind, name, number, stamp) where {UNAPPLIED}"
            ))
            .await?;
        }
        // A tick has no stamp to be found by.
        self.write(format!(
            "update committed c set excused = true where {UNAPPLIED} and stamp in (
                select unnest(string_to_array('{taken}', ','))::bigint union select 0 except {})",
            stamps_in(&["outbox", "delayed", "waiting", "dead"])
        ))
        .await?;
        self.setbacks.push(setback);
        Ok(())
    }

    pub async fn verdict(&self) -> Result<Verdict, Error> {
        let database = &self.database;
        let applied =
            "select position, second, kind, name, number, stamp from applied order by position";
        let committed = "select excused, kind, name, number, stamp from committed";
        // What is applied was committed before, so in this order nothing looks like a phantom.
        let applied: Vec<(i64, i64, String, String, i64, i64)> =
            database.query(database.sql("read the ledger", applied)).await?;
        let committed: Vec<(bool, String, String, i64, i64)> =
            database.query(database.sql("read the ledger", committed)).await?;
        Ok(self.judge(
            committed.into_iter().map(|row| ((row.1, row.2, row.3, row.4), row.0)).collect(),
            applied.into_iter().map(|row| (row.0, row.1, (row.2, row.3, row.4, row.5))).collect(),
        ))
    }

    /// `committed` says of each line whether it is excused.
    fn judge(&self, committed: HashMap<Line, bool>, applied: Vec<(i64, i64, Line)>) -> Verdict {
        let mut verdict = Verdict::default();
        let (mut seen, mut highest) = (HashMap::new(), HashMap::new());
        for (position, second, line @ (kind, key, number, stamp)) in &applied {
            let is_carried_over = self
                .setbacks
                .iter()
                .any(|setback| *stamp < setback.stamp && *position > setback.last_position);
            if !committed.contains_key(line) {
                if is_carried_over && *number > 0 && kind != "tick" {
                    verdict.only_on_old_primary += 1;
                } else if kind != "tick" || self.ticks.contains(number) {
                    verdict.phantom += 1;
                }
            } else if let Some(before) = seen.insert(line, *second) {
                if second - before > SOONEST_LATE_COPY_SECONDS {
                    verdict.late_copies += 1;
                } else if kind == "mail" {
                    verdict.mail_repeated += 1;
                } else {
                    verdict.repeated += 1;
                    verdict.note(format!("{line:?} came again after {} s", second - before));
                }
            } else if let Some(order) = order_of(kind).filter(|_| !is_carried_over) {
                let highest = highest.entry((order, key)).or_insert(*number);
                if number < highest {
                    verdict.reordered += 1;
                    verdict.note(format!("{line:?} came after number {highest}"));
                }
                *highest = (*highest).max(*number);
            }
        }
        for (line, is_excused) in committed.iter().filter(|(line, _)| !seen.contains_key(line)) {
            if *is_excused {
                verdict.gone_with_old_primary += 1;
            } else {
                verdict.lost += 1;
                verdict.note(format!("{line:?} is lost"));
            }
        }
        Verdict {
            committed: committed.len() - verdict.gone_with_old_primary,
            applied: seen.len() + verdict.repeated + verdict.phantom,
            ..verdict
        }
    }
}

/// The order that events of this kind share within a key.
fn order_of(kind: &str) -> Option<&str> {
    match kind {
        "extra" => Some("entry"),
        // These have no key, or join its order when they fall due or are replayed.
        "tick" | "receipt" | "reminder" | "doomed" => None,
        _ => Some(kind),
    }
}

#[derive(Default)]
pub struct Verdict {
    pub committed: usize,
    applied: usize,
    lost: usize,
    repeated: usize,
    reordered: usize,
    phantom: usize,
    mail_repeated: usize,
    late_copies: usize,
    gone_with_old_primary: usize,
    only_on_old_primary: usize,
    examples: Vec<String>,
}

impl Verdict {
    fn note(&mut self, example: String) {
        if self.examples.len() < 10 {
            self.examples.push(example);
        }
    }

    pub fn holds(&self) -> bool {
        self.committed > 0 && self.lost + self.repeated + self.reordered + self.phantom == 0
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { committed, applied, lost, repeated, reordered, phantom, .. } = self;
        self.examples.iter().try_for_each(|example| writeln!(f, "{example}"))?;
        writeln!(
            f,
            "allowed: {} repeats with no connection, and {} after their ids expired; from lagging \
             standbys, {} effects gone and {} events that only the old primary had",
            self.mail_repeated,
            self.late_copies,
            self.gone_with_old_primary,
            self.only_on_old_primary
        )?;
        write!(
            f,
            "committed={committed} applied={applied} lost={lost} repeated={repeated} reordered={reordered} phantom={phantom}"
        )
    }
}
