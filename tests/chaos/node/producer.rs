//! Transactions that publish events, and write in the ledger that they did.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use diesel::result::Error::RollbackTransaction;
use ferrybox::{BoxError, Envelope, Message, Outbox};
use tokio::time::sleep;

use crate::Options;
use crate::lines::{Client, Line, Order, Reminder, insert};
use crate::words::stamp;

const PRODUCERS: u32 = 2;
const WRITERS: u32 = 3;
const GENTLE_RATE: u32 = 40;
const LARGEST_TRANSACTION: usize = 500;
const RUN_OF_ONE_KEY: usize = 400;
const LARGE_PAYLOAD: usize = 100_000;

/// Out of a thousand events. The rest are views.
const HEAVY_MIX: [(&str, u32); 7] = [
    ("entry", 200),
    ("extra", 3),
    ("change", 4),
    ("reminder", 4),
    ("order", 3),
    ("mail", 2),
    ("doomed", 1),
];
const GENTLE_MIX: [(&str, u32); 7] = [
    ("entry", 500),
    ("extra", 70),
    ("change", 70),
    ("reminder", 70),
    ("order", 70),
    ("mail", 70),
    ("doomed", 30),
];

/// The kind and key of each event of one transaction.
fn plan(count: usize, is_heavy: bool) -> Vec<(&'static str, String)> {
    let (mix, keys) = if is_heavy { (HEAVY_MIX, 10_000) } else { (GENTLE_MIX, 40) };
    // One key is busier than the rest, so that an outage leaves a long run of it.
    let any_key =
        || format!("key-{}", if fastrand::u8(..50) == 0 { 0 } else { fastrand::u32(..keys) });
    let any_kind = || {
        let (drawn, mut sum) = (fastrand::u32(..1000), 0);
        let reaches = |(_, share): &&(&str, u32)| {
            sum += share;
            drawn < sum
        };
        mix.iter().find(reaches).map_or("view", |(kind, _)| kind)
    };
    let mut planned: Vec<_> = (0..count).map(|_| (any_kind(), any_key())).collect();
    if is_heavy && fastrand::usize(..10_000) < count {
        let kind = if fastrand::bool() { "entry" } else { "view" };
        planned.extend(std::iter::repeat_n((kind, any_key()), RUN_OF_ONE_KEY));
    }
    planned
}

/// Locks the keys, in one order, and adds to their numbers.
fn count_up(counts: &BTreeMap<&str, i64>, is_mysql: bool) -> String {
    let values: Vec<_> = counts.iter().map(|(key, count)| format!("('{key}', {count})")).collect();
    let add = match is_mysql {
        true => "on duplicate key update number = number + values(number)",
        false => "on conflict (name) do update set number = counters.number + excluded.number",
    };
    format!("insert into counters values {} {add}", values.join(", "))
}

fn write_account(Line { key, number, stamp }: &Line, is_mysql: bool) -> String {
    let or_update =
        if is_mysql { "on duplicate key update" } else { "on conflict (key) do update set" };
    format!(
        "insert into accounts values ('{key}', {number}, {stamp}) {or_update} number = {number}, stamp = {stamp}"
    )
}

fn message(kind: &str, line: &Line) -> Message {
    let size = if fastrand::u32(..1000) == 0 { LARGE_PAYLOAD } else { 100 };
    let padding: String = std::iter::repeat_with(fastrand::alphanumeric).take(size).collect();
    let payload = serde_json::json!({ "line": line, "padding": padding }).to_string();
    Message::raw(format!("ledger.{kind}"), payload).with_key(&line.key).with_tenant(line.tenant())
}

on_each_database! {
    async fn write(
        conn: &mut Conn,
        outbox: &Outbox,
        mut planned: Vec<(&'static str, String)>,
        latest_commit_ms: u64,
    ) -> Result<(), BoxError> {
        let mut counts = BTreeMap::new();
        for (_, key) in &planned {
            *counts.entry(key.as_str()).or_default() += 1;
        }
        conn.batch_execute(&count_up(&counts, IS_MYSQL)).await?;
        let keys = counts.keys().copied().collect::<Vec<_>>().join("', '");
        let last = format!("select name, number from counters where name in ('{keys}')");
        let last = pairs(conn, &last).await?;
        let mut numbers: HashMap<_, _> =
            last.into_iter().map(|(key, last)| (key.clone(), last - counts[&*key])).collect();
        if number(conn, "select takes_extra from switches").await? == 0 {
            planned.retain(|(kind, _)| *kind != "extra");
        }

        let sign = if fastrand::u8(..20) == 0 { -1 } else { 1 };
        let (mut committed, mut messages, mut statements) = (Vec::new(), Vec::new(), Vec::new());
        for (kind, key) in planned {
            let number = numbers.entry(key.clone()).or_default();
            *number += 1;
            let line = Line { key: key.clone(), number: sign * *number, stamp: stamp() };
            committed.push(line.values(kind));
            match kind {
                "change" => statements.push(write_account(&line, IS_MYSQL)),
                "reminder" => {
                    let delay = Duration::from_millis(fastrand::u64(..2000));
                    let reminder = Envelope::new(Reminder { line }).with_key(key);
                    outbox.publish_later(conn, delay, reminder).await?;
                }
                "order" => {
                    outbox.publish(conn, Envelope::new(Order { line }).with_key(key)).await?;
                }
                _ => messages.push(message(kind, &line)),
            }
        }
        if !committed.is_empty() {
            statements.push(insert("committed", &committed));
            conn.batch_execute(&statements.join("; ")).await?;
        }
        outbox.publish_all(conn, messages).await?;
        if fastrand::u8(..50) == 0 {
            sleep(Duration::from_millis(fastrand::u64(..latest_commit_ms))).await;
        }
        if sign < 0 { Err(RollbackTransaction.into()) } else { Ok(()) }
    }

    pub async fn keep_writing(
        options: &Options,
        outbox: &Outbox,
        pace: &mut Pace,
        (set_up, latest_commit_ms): (&str, u64),
    ) -> Result<(), BoxError> {
        let mut conn = Conn::establish(&options.database).await?;
        conn.batch_execute(set_up).await?;
        loop {
            let planned = plan(pace.next().await, options.rate.is_some());
            let (count, began) = (planned.len(), Instant::now());
            let write = async |conn: &mut Conn| write(conn, outbox, planned, latest_commit_ms).await;
            match conn.transaction(write).await {
                Ok(()) => pace.done += count,
                Err(error) if error.downcast_ref() == Some(&RollbackTransaction) => {}
                Err(error) => return Err(error),
            }
            if pace.takes_turns {
                sleep(began.elapsed()).await;
            }
        }
    }
}

/// One writer's rate. What it misses it makes up for, in a burst.
struct Pace {
    rate: f64,
    started: Instant,
    done: usize,
    /// SQLite does not queue its writers, so one that never rests keeps other processes out.
    takes_turns: bool,
}

impl Pace {
    /// Waits until events are due, and says how many to write.
    async fn next(&self) -> usize {
        loop {
            let longest_ms = if fastrand::u8(..100) == 0 { 4000 } else { 200 };
            let due = (self.started.elapsed().as_secs_f64() * self.rate) as usize;
            if due < self.done + LARGEST_TRANSACTION {
                sleep(Duration::from_millis(fastrand::u64(..longest_ms))).await;
            }
            if due > self.done {
                return (due - self.done).min(LARGEST_TRANSACTION);
            }
        }
    }
}

pub async fn run(options: &Options, outbox: &Outbox, client: Client) {
    let rate = f64::from(options.rate.unwrap_or(GENTLE_RATE)) / f64::from(PRODUCERS * WRITERS);
    let writer = async |_| {
        let takes_turns = matches!(client, Client::Sqlite);
        let mut pace = Pace { rate, started: Instant::now(), done: 0, takes_turns };
        loop {
            let ended = match client {
                Client::Postgres => {
                    postgres::keep_writing(options, outbox, &mut pace, ("", 1500)).await
                }
                #[cfg(feature = "mysql")]
                Client::Mysql => {
                    mysql::keep_writing(options, outbox, &mut pace, ("do 0", 1500)).await
                }
                #[cfg(feature = "sqlx")]
                Client::Sqlx => sqlx::keep_writing(options, outbox, &mut pace, ("", 1500)).await,
                Client::Sqlite => {
                    let patient = "pragma busy_timeout = 5000";
                    sqlite::keep_writing(options, outbox, &mut pace, (patient, 200)).await
                }
            };
            tracing::debug!(?ended, "the writer starts again");
            sleep(Duration::from_millis(100)).await;
        }
    };
    futures_util::future::join_all((0..WRITERS).map(writer)).await;
}
