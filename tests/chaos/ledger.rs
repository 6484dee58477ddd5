//! The application's tables, and the check on them.

use std::collections::{HashMap, HashSet};
use std::fmt;

use ferrybox::{Database, Dialect, Error};

/// Each entry whose number divides by this has a follow-up, which its handler publishes.
pub const FOLLOWED_EVERY: i64 = 3;

pub async fn create(database: &Database) -> Result<(), Error> {
    let serial = if database.dialect() == Dialect::Postgres { "bigserial" } else { "integer" };
    for table in [
        "counters (key text primary key, number bigint not null)".to_owned(),
        "committed (kind text not null, key text not null, number bigint not null)".to_owned(),
        format!(
            "applied (position {serial} primary key, kind text not null, key text not null, number bigint not null)"
        ),
    ] {
        database
            .query::<()>(database.sql("create the ledger", format!("create table {table}")))
            .await?;
    }
    Ok(())
}

#[derive(Default)]
pub struct Verdict {
    pub committed: usize,
    pub applied: usize,
    pub lost: usize,
    pub repeated: usize,
    pub reordered: usize,
    pub phantom: usize,
}

type Line = (String, String, i64);

impl Verdict {
    pub async fn read(database: &Database) -> Result<Self, Error> {
        let read = async |sql| database.query::<Line>(database.sql("read the ledger", sql)).await;
        // What is applied was committed before, so in this order nothing looks like a phantom.
        let applied = read("select kind, key, number from applied order by position").await?;
        Ok(Self::of(read("select kind, key, number from committed").await?, applied))
    }

    fn of(committed: Vec<Line>, applied: Vec<Line>) -> Self {
        let is_followed =
            |(kind, _, number): &&Line| kind == "entry" && number % FOLLOWED_EVERY == 0;
        let follow_ups = committed
            .iter()
            .filter(is_followed)
            .map(|(_, key, number)| ("follow-up".to_owned(), key.clone(), *number));
        let expected: HashSet<Line> = follow_ups.chain(committed.iter().cloned()).collect();
        let mut verdict =
            Self { committed: expected.len(), applied: applied.len(), ..Self::default() };
        let (mut seen, mut highest) = (HashSet::new(), HashMap::new());
        for line @ (kind, key, number) in &applied {
            if !expected.contains(line) {
                verdict.phantom += 1;
            } else if !seen.insert(line) {
                verdict.repeated += 1;
            } else if kind != "reminder" {
                // A reminder joins the order when it falls due, which the ledger does not record.
                let highest = highest.entry((kind, key)).or_insert(*number);
                verdict.reordered += usize::from(number < highest);
                *highest = (*highest).max(*number);
            }
        }
        Self { lost: expected.len() - seen.len(), ..verdict }
    }

    pub fn holds(&self) -> bool {
        self.committed > 0 && self.lost + self.repeated + self.reordered + self.phantom == 0
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { committed, applied, lost, repeated, reordered, phantom } = self;
        write!(
            f,
            "committed={committed} applied={applied} lost={lost} repeated={repeated} reordered={reordered} phantom={phantom}"
        )
    }
}
