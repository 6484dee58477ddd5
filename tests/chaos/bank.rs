//! The tables of the transfers that run as sagas, and the check on them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;

use ferrybox::Error;

use crate::ledger::{Ledger, SOONEST_LATE_COPY_SECONDS};
use crate::words::{ACCOUNTS, IDS_KEPT};

/// A transfer that is closed, and whose money is all somewhere.
const SETTLED: &str = "select stamp from moves group by stamp
    having sum(cents) = 0 and count(case when kind = 'closed' then 1 end) > 0";
/// The bank's or the saga's messages that are still on their way, as far as the database knows.
const UNDER_WAY: &str = "(select 1 from @waiting where subscription in ('bank', 'transfer')
    union all select 1 from @outbox where type like '%bank.%') busy";
const LATE_ANSWERS: &str = "select at, payload from @dead
    where subscription = 'transfer' and type like '%bank.withdrawn' and error like '%ended long ago%'";

/// Its kind and cents, when it was booked, and when the instance that asked for it started.
type Move = (String, i64, i64, i64);

pub struct Bank<'a>(pub &'a Ledger);

#[derive(Default)]
pub struct Audit {
    /// How many transfers had each course.
    courses: BTreeMap<String, usize>,
    excused: usize,
    /// How many lack their refund, since the news of the withdrawal is a dead letter.
    answered_late: usize,
    faults: Vec<String>,
}

impl Bank<'_> {
    pub async fn create(&self) -> Result<(), Error> {
        let accounts: Vec<_> = (0..ACCOUNTS).map(|account| format!("({account}, 0)")).collect();
        for statement in [
            "create table transfers (stamp bigint primary key, excused boolean not null)".to_owned(),
            "create table moves (stamp bigint not null, kind varchar(20) not null, cents bigint not null, at bigint not null, started bigint not null)".to_owned(),
            "create table balances (account bigint primary key, cents bigint not null)".to_owned(),
            format!("insert into balances values {}", accounts.join(", ")),
        ] {
            self.0.write(statement).await?;
        }
        Ok(())
    }

    /// After a lagging standby's promotion, a transfer that was under way may lack any of its steps.
    pub async fn note_setback(&self) -> Result<(), Error> {
        let excuse = format!("update transfers set excused = true where stamp not in ({SETTLED})");
        self.0.write(excuse).await
    }

    /// The transfers whose money was withdrawn only after their ended saga had been cleaned away.
    async fn answered_late(&self) -> Result<HashSet<i64>, Error> {
        let database = &self.0.database;
        let letters: Vec<(i64, String)> =
            database.query(database.sql("read the late answers", LATE_ANSWERS)).await?;
        let late = letters.into_iter().filter_map(|(died_micros, payload)| {
            let transfer: serde_json::Value = serde_json::from_str(&payload).ok()?;
            let stamp = transfer["stamp"].as_i64()?;
            // A saga that was forgotten any sooner is a violation.
            (died_micros - stamp / 1000 >= IDS_KEPT.as_micros() as i64).then_some(stamp)
        });
        Ok(late.collect())
    }

    /// How many steps have been booked, without their late copies.
    pub async fn steps(&self) -> Result<i64, Error> {
        self.0.count("(select distinct stamp, kind from moves) steps").await
    }

    /// How much is left to do.
    pub async fn unsettled(&self) -> Result<i64, Error> {
        // A late copy's move keeps the sum from zero for good. The audit allows for that too.
        let repeated_late = format!(
            "select stamp from moves group by stamp, kind
             having max(at) - min(at) >= {SOONEST_LATE_COPY_SECONDS}000000000"
        );
        let started_twice = format!(
            "select stamp from moves group by stamp
             having max(started) - min(started) >= {SOONEST_LATE_COPY_SECONDS}000000000"
        );
        let open = format!(
            "select stamp from transfers
             where not excused and stamp not in ({SETTLED}) and stamp not in ({repeated_late})
               and stamp not in ({started_twice})"
        );
        let database = &self.0.database;
        let open: Vec<i64> = database.query(database.sql("find the open transfers", open)).await?;
        let answered_late = self.answered_late().await?;
        let open = open.iter().filter(|stamp| !answered_late.contains(stamp)).count();
        Ok(open as i64 + self.0.count(UNDER_WAY).await?)
    }

    pub async fn audit(&self) -> Result<Audit, Error> {
        let database = &self.0.database;
        let sql = |select| database.sql("read the bank", select);
        let mut moves: HashMap<i64, Vec<Move>> = HashMap::new();
        for (stamp, one) in database
            .query(sql("select stamp, kind, cents, at, started from moves order by at"))
            .await?
        {
            moves.entry(stamp).or_default().push(one);
        }
        let open = "select id from @sagas where status not in ('done', 'unstarted')";
        let open: Vec<String> = database.query(sql(open)).await?;
        let answered_late = self.answered_late().await?;
        let mut audit = Audit::default();
        for (stamp, is_excused) in
            database.query::<(i64, bool)>(sql("select stamp, excused from transfers")).await?
        {
            let moves = moves.get(&stamp).map(Vec::as_slice).unwrap_or_default();
            if answered_late.contains(&stamp) && kinds_of(moves) == ["closed", "withdrawn"] {
                audit.answered_late += 1;
            } else {
                audit.judge(stamp, moves, is_excused, open.contains(&stamp.to_string()));
            }
        }
        let held: i64 =
            database.query::<i64>(sql("select cents from balances")).await?.iter().sum();
        let moved: i64 = moves.values().flatten().map(|(_, cents, ..)| cents).sum();
        if held != moved {
            audit
                .faults
                .push(format!("the accounts have {held} cents, and the moves add up to {moved}"));
        }
        Ok(audit)
    }
}

fn kinds_of(moves: &[Move]) -> Vec<&str> {
    let mut kinds: Vec<_> = moves.iter().map(|(kind, ..)| kind.as_str()).collect();
    kinds.sort_unstable();
    kinds
}

impl Audit {
    fn judge(&mut self, stamp: i64, moves: &[Move], is_excused: bool, is_open: bool) {
        let course = match kinds_of(moves)[..] {
            ["closed"] => Some("never withdrawn"),
            ["closed", "deposited", "withdrawn"] => Some("completed"),
            ["closed", "refunded", "withdrawn"] => Some("refunded"),
            _ => None,
        };
        let is_balanced = moves.iter().map(|(_, cents, ..)| cents).sum::<i64>() == 0;
        // A copy that comes after its id has expired is handled again, as the guarantees allow.
        let seconds = (crate::words::stamp() - stamp) / 1_000_000_000;
        let is_long = |nanoseconds: i64| nanoseconds / 1_000_000_000 >= SOONEST_LATE_COPY_SECONDS;
        let has_late_copy = moves.iter().any(|(kind, _, at, started)| {
            moves.iter().any(|(other, _, before, started_before)| {
                (other == kind && is_long(at - before)) || is_long(started - started_before)
            })
        });
        let has_started_again = is_open && course.is_some() && seconds >= SOONEST_LATE_COPY_SECONDS;
        match course.filter(|_| is_balanced && !is_open) {
            Some(course) => *self.courses.entry(course.to_owned()).or_default() += 1,
            None if is_excused || has_late_copy || has_started_again => self.excused += 1,
            None => self.faults.push(format!(
                "the transfer {stamp}, of {seconds} s ago, is open: {is_open}, and has {moves:?}"
            )),
        }
    }

    pub fn holds(&self) -> bool {
        self.faults.is_empty()
    }
}

impl fmt::Display for Audit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.faults.iter().take(10).try_for_each(|fault| writeln!(f, "{fault}"))?;
        let Self { courses, excused, answered_late, faults } = self;
        write!(
            f,
            "transfers: {courses:?}, {} wrong, {excused} upset by a lagging standby or an expired id, \
             {answered_late} with a late answer in the dead letters",
            faults.len()
        )
    }
}
