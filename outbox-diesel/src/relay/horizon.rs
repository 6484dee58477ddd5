//! Which sequence numbers are settled, so that no open transaction can still commit them.
//!
//! A transaction that has drawn a number holds a lock on the sequence until it ends. So take the
//! last number drawn, then read who holds that lock: once all of them have ended, every number up to
//! it is settled.
//!
//! MySQL shows no such lock, so its horizon stays at 0, and each read starts there.
//!
//! A transaction that stays open would stop the horizon, and each read would grow. It is set aside
//! as *lingering*. Every read then checks in its own snapshot that it is still open, and goes back
//! for its rows once it is not.

use std::time::{Duration, Instant};

use ferrybox_core::Error;
use ferrybox_diesel::Database;

use crate::sql::relay::life::{Publisher, open_publishers};

const PROBE_INTERVAL: Duration = Duration::from_millis(100);
const LINGERING_AFTER: Duration = Duration::from_millis(250);
/// Enough for the publishers that were open at the start to end or linger.
const FIRST_PROBES: usize = 5;

/// A number, and the transactions that must end before it is settled.
struct Candidate {
    number: i64,
    awaited: Vec<String>,
    since: Instant,
}

#[derive(Default)]
pub(super) struct Horizon {
    settled: i64,
    top: i64,
    candidate: Option<Candidate>,
    /// Each one's transaction id, and a number that all its rows are above.
    lingering: Vec<(i64, i64)>,
    probed: Option<Instant>,
}

impl Horizon {
    /// Waits a moment for a first horizon, if `top` is too far for one read to go without any.
    pub(super) async fn find(database: &Database, top: i64, is_far: bool) -> Result<Self, Error> {
        let mut horizon = Self { top, ..Self::default() };
        for _ in 0..FIRST_PROBES {
            if horizon.advance(database).await? > 0 || !is_far {
                break;
            }
            tokio::time::sleep(PROBE_INTERVAL).await;
        }
        Ok(horizon)
    }

    /// It holds for any read that starts after this returns.
    pub(super) async fn advance(&mut self, database: &Database) -> Result<i64, Error> {
        if database.has_one_writer() {
            // With one writer, numbers commit in order.
            self.settled = self.top;
        } else if self.top > self.settled
            && self.probed.is_none_or(|probed| probed.elapsed() >= PROBE_INTERVAL)
        {
            self.observe(open_publishers(database).await?, Instant::now());
            self.probed = Some(Instant::now());
        }
        Ok(self.settled)
    }

    /// The last number known to be drawn.
    pub(super) fn top(&self) -> i64 {
        self.top
    }

    pub(super) fn saw_top(&mut self, top: i64) {
        self.top = top;
    }

    pub(super) fn lingering(&self) -> Vec<i64> {
        self.lingering.iter().map(|(xid, _)| *xid).collect()
    }

    /// Forgets lingering transactions that have ended, and says how far back their rows may be.
    pub(super) fn ended(&mut self, xids: &[i64]) -> Option<i64> {
        let ended = self.lingering.extract_if(.., |(xid, _)| xids.contains(xid));
        ended.map(|(_, floor)| floor).min()
    }

    fn observe(&mut self, mut open: Vec<Publisher>, now: Instant) {
        open.retain(|one| !self.lingering.iter().any(|(xid, _)| one.xid == Some(*xid)));
        if let Some(Candidate { number, awaited, since }) = &self.candidate {
            let is_awaited =
                |one: &Publisher| one.name.as_ref().is_none_or(|name| awaited.contains(name));
            let blocking: Option<Vec<i64>> =
                open.iter().filter(|one| is_awaited(one)).map(|one| one.xid).collect();
            match blocking {
                Some(xids) if xids.is_empty() || now - *since >= LINGERING_AFTER => {
                    self.lingering.extend(xids.into_iter().map(|xid| (xid, self.settled)));
                }
                _ => return,
            }
            open.retain(|one| !is_awaited(one));
            self.settled = *number;
        }
        self.candidate = None;
        if open.is_empty() {
            self.settled = self.top;
        } else {
            let awaited = open.into_iter().filter_map(|one| one.name).collect();
            self.candidate = Some(Candidate { number: self.top, awaited, since: now });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn step(horizon: &mut Horizon, top: i64, open: &[(&str, Option<i64>)], at: Instant) -> i64 {
        let publisher = |(name, xid): &(&str, Option<i64>)| Publisher {
            name: (*name != "prepared").then(|| (*name).to_owned()),
            xid: *xid,
        };
        horizon.saw_top(top);
        horizon.observe(open.iter().map(publisher).collect(), at);
        horizon.settled
    }

    #[test]
    fn a_number_settles_only_once_its_publishers_have_ended() {
        let (mut horizon, now) = (Horizon::default(), Instant::now());
        let mut step = |top, names: &[&str]| {
            let open: Vec<_> = names.iter().map(|name| (*name, Some(1))).collect();
            step(&mut horizon, top, &open, now)
        };
        assert_eq!(step(10, &[]), 10);
        assert_eq!(step(20, &["a"]), 10);
        assert_eq!(step(30, &["a", "b"]), 10);
        assert_eq!(step(40, &["b"]), 20);
        assert_eq!(step(50, &["prepared"]), 20);
        assert_eq!(step(60, &[]), 60);
    }

    #[test]
    fn a_lingering_publisher_is_passed_once_it_has_an_id_and_gone_back_for() {
        let (mut horizon, now) = (Horizon::default(), Instant::now());
        let later = now + LINGERING_AFTER;
        assert_eq!(step(&mut horizon, 10, &[], now), 10);
        assert_eq!(step(&mut horizon, 20, &[("a", None)], now), 10);
        assert_eq!(step(&mut horizon, 30, &[("a", None)], later), 10);
        assert_eq!(step(&mut horizon, 40, &[("a", Some(7))], later), 40);
        assert_eq!(step(&mut horizon, 50, &[("prepared", Some(7))], later), 50);
        assert_eq!((horizon.ended(&[8]), horizon.ended(&[7])), (None, Some(10)));
        assert!(horizon.lingering().is_empty());
    }
}
