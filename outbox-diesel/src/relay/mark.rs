//! How far a scan may skip ahead.
//!
//! A scan starts above a mark, so that it need not step over removed rows again. The mark may pass
//! only sequence numbers that no open transaction can still commit. The horizon is the highest of
//! those.
//!
//! A transaction that has drawn a number holds a lock on the sequence until it ends. So take a
//! number that is known to be committed, then read who holds that lock: once all of them have
//! ended, every lower number is settled. A committed number is also safe across a crash of the
//! server, which may hand out uncommitted ones again.

use std::time::{Duration, Instant};

use ferrybox_core::Error;
use ferrybox_diesel::Database;

const BUSY_INTERVAL: Duration = Duration::from_millis(100);
/// Even with nothing to send, other relays' rows and held rows pile up above the mark.
const IDLE_INTERVAL: Duration = Duration::from_secs(10);
/// A prepared transaction changes its name in `pg_locks`.
const PREPARED: &str = "prepared";

#[derive(Default)]
pub(super) struct Horizon {
    settled: i64,
    highest_seen: i64,
    /// A number, and the transactions that must end before it is settled.
    candidate: Option<(i64, Vec<String>)>,
    probed: Option<Instant>,
}

impl Horizon {
    /// It holds for any scan that starts after this returns.
    pub(super) async fn advance(&mut self, database: &Database) -> Result<i64, Error> {
        let behind = self.highest_seen > self.settled;
        let interval = if behind { BUSY_INTERVAL } else { IDLE_INTERVAL };
        if behind && database.has_one_writer() {
            // With one writer, numbers commit in order.
            self.settled = self.highest_seen;
        } else if self.probed.is_none_or(|probed| probed.elapsed() >= interval) {
            let probe = database.choose(
                "select (select max(seq) from @outbox where seq > $1),
                     coalesce(string_agg(case when pid is null then 'prepared' else virtualtransaction end, ' '), '')
                 from pg_locks where relation = '@outbox_seq_seq'::regclass and mode = 'RowExclusiveLock'
                 and database = (select oid from pg_database where datname = current_database())",
                "select (select max(seq) from @outbox where seq > $1), ''",
            );
            let probe = database.sql("find the open publishers", probe).bind(self.highest_seen);
            if let Some((highest, holders)) =
                database.query::<(Option<i64>, String)>(probe).await?.pop()
            {
                self.saw(highest.unwrap_or(0));
                self.observe(holders.split_whitespace().map(str::to_owned).collect());
            }
            self.probed = Some(Instant::now());
        }
        Ok(self.settled)
    }

    /// Notes a committed number.
    pub(super) fn saw(&mut self, seq: i64) {
        self.highest_seen = self.highest_seen.max(seq);
    }

    /// Has the next scan probe at once.
    pub(super) fn refresh(&mut self) {
        self.probed = None;
    }

    fn observe(&mut self, holders: Vec<String>) {
        if let Some((number, awaited)) = &self.candidate {
            if holders.iter().any(|holder| holder == PREPARED || awaited.contains(holder)) {
                return;
            }
            self.settled = *number;
        }
        self.candidate = None;
        if holders.is_empty() {
            self.settled = self.highest_seen;
        } else {
            self.candidate = Some((self.highest_seen, holders));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_settles_only_once_its_lock_holders_have_ended() {
        let mut horizon = Horizon::default();
        let mut step = |seen, holders: &[&str]| {
            horizon.saw(seen);
            horizon.observe(holders.iter().map(|holder| holder.to_string()).collect());
            horizon.settled
        };
        assert_eq!(step(10, &[]), 10);
        assert_eq!(step(20, &["a"]), 10);
        assert_eq!(step(30, &["a", "b"]), 10);
        assert_eq!(step(40, &["b"]), 20);
        assert_eq!(step(50, &[PREPARED]), 20);
        assert_eq!(step(60, &[]), 60);
    }
}
