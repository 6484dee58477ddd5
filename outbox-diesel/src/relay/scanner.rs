//! Reads the rows that a relay's window lacks.
//!
//! Holds and [`Marks`] change only here, between reads, so that no read races with them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ferrybox_core::{Error, ErrorKind};
use tokio::sync::Notify;
use uuid::Uuid;

use super::holds::{self, Failure};
use super::horizon::Horizon;
use super::lanes::Lanes;
use super::marks::Marks;
use super::spent::Spent;
use super::stride::Stride;
use super::waker::Waker;
use super::{CONTENTION_TIME, Relay, handover, past_contention};
use crate::sql::relay::Row;
use crate::sql::relay::life::{self, Life};
use crate::sql::relay::read::{Found, Read, Which};

/// After this many poll intervals, one read looks for a row that was put below the mark by hand.
const POLLS_BETWEEN_AUDITS: u32 = 60;
/// That read steps over every removed row, and is given up if there are too many.
const AUDIT_TIME: Duration = Duration::from_millis(250);
const CROWDED_PAUSE: Duration = Duration::from_millis(10);
const SLOW_READ: Duration = Duration::from_millis(20);
const LONGEST_REST: Duration = Duration::from_secs(1);
const UPKEEP_SPACING: Duration = Duration::from_millis(50);

/// What the window has, and has room for.
pub(super) struct Request {
    pub(super) tracked: Vec<i64>,
    pub(super) room: usize,
    pub(super) room_bytes: usize,
    /// Keys with so many rows in the window that more would crowd others out.
    pub(super) crowding: Vec<String>,
    /// Each with the lowest row that left the window along with it.
    pub(super) failures: Vec<(Failure, i64)>,
    /// Whether a removal did not find its rows, so that others may have their numbers.
    pub(super) missed_rows: bool,
    pub(super) removed: Vec<i64>,
}

pub(super) struct Scan {
    pub(super) rows: Vec<Row>,
    /// Whether nothing more could be read just now.
    pub(super) exhausted: bool,
    pub(super) has_holds: bool,
    pub(super) dead: usize,
}

pub(super) struct Scanner {
    relay: Arc<Relay>,
    node: Uuid,
    /// `None` for every lane.
    lanes: Option<Vec<i64>>,
    pub(super) life: Life,
    pub(super) waker: Option<Waker>,
    pub(super) interrupt: Arc<Notify>,
    horizon: Horizon,
    marks: Marks,
    spent: Spent,
    stride: Stride,
    audited: Instant,
    /// `None` when there is no hold.
    upkeep_at: Option<Instant>,
    /// Failures since a read last reached the end.
    recent_failures: usize,
    /// The largest payload of the last read.
    row_bytes: usize,
    /// Whether the last read reached the end, and whether it found anything.
    last_read: Option<(bool, bool)>,
    /// How long to leave the database alone before the next read.
    rest: Duration,
}

impl Scanner {
    pub(super) async fn new(relay: Arc<Relay>, lanes: &Lanes) -> Result<Self, Error> {
        let (life, top) = past_contention(|| Life::read(&relay.database)).await?;
        let stride = Stride::default();
        let horizon = Horizon::find(&relay.database, top, top > stride.end_from(0)).await?;
        relay.read_history().await?;
        Ok(Self {
            relay,
            node: lanes.node(),
            lanes: (!lanes.is_all).then(|| lanes.owned.clone()),
            life,
            waker: None,
            interrupt: Arc::default(),
            horizon,
            marks: Marks::default(),
            spent: Spent::default(),
            stride,
            audited: Instant::now(),
            upkeep_at: Some(Instant::now()),
            recent_failures: 0,
            row_bytes: 0,
            last_read: None,
            rest: Duration::ZERO,
        })
    }

    pub(super) async fn scan(&mut self, mut request: Request) -> Result<Scan, Error> {
        self.wait(&request).await?;
        let dead = self.keep_holds(std::mem::take(&mut request.failures)).await?;
        self.spent.add(std::mem::take(&mut request.removed));
        if request.missed_rows {
            self.marks.rewind(0);
            self.spent.forget();
        }
        if self.audited.elapsed() > self.relay.settings.poll * POLLS_BETWEEN_AUDITS {
            self.audit(&request).await?;
        }
        let horizon = self.horizon.advance(&self.relay.database).await?;

        let (mut rows, started) = (Vec::new(), Instant::now());
        let has_caught_up = self.catch_up(&mut request, &mut rows).await?;
        let at_end = self.read_on(horizon, &mut request, &mut rows).await? && has_caught_up;
        if at_end {
            self.recent_failures = 0;
            // Numbers can be given out again, so they are trusted only while a backlog lasts.
            self.spent.forget();
        }
        self.last_read = Some((at_end, !rows.is_empty()));
        // With no horizon, each read passes a held key's whole backlog, and would keep a core busy.
        if rows.is_empty() && !self.relay.database.has_horizon() && started.elapsed() > SLOW_READ {
            self.rest = LONGEST_REST.min(3 * started.elapsed());
        }

        if self.relay.transport.capabilities().in_process && !rows.is_empty() {
            rows = past_contention(|| handover::store(&self.relay, &rows)).await?.unwrap_or(rows);
        }
        let exhausted = at_end && !self.marks.has_any_behind();
        Ok(Scan { rows, exhausted, has_holds: self.upkeep_at.is_some(), dead })
    }

    async fn wait(&mut self, request: &Request) -> Result<(), Error> {
        if !self.rest.is_zero() {
            tokio::time::sleep(std::mem::take(&mut self.rest)).await;
        }
        let Some(waker) = &mut self.waker else {
            if self.last_read == Some((true, false)) && self.marks.has_any_behind() {
                tokio::time::sleep(CROWDED_PAUSE).await;
            }
            return Ok(());
        };
        if let Some((at_end, found_rows)) = self.last_read {
            waker.scanned(found_rows).await?;
            if at_end && request.failures.is_empty() {
                let upkeep = self.upkeep_at.map(|at| at.saturating_duration_since(Instant::now()));
                let crowded = self.marks.has_any_behind().then_some(CROWDED_PAUSE);
                let limit = [upkeep, crowded]
                    .into_iter()
                    .flatten()
                    .fold(self.relay.settings.poll, Duration::min);
                waker.pause(limit, self.interrupt.notified()).await?;
            }
        }
        waker.forget_notifications()
    }

    async fn keep_holds(&mut self, failures: Vec<(Failure, i64)>) -> Result<usize, Error> {
        for (failure, lowest) in &failures {
            failure.row.message.key().inspect(|key| self.marks.hold(key, *lowest));
        }
        let failures: Vec<_> = failures.into_iter().map(|(failure, _)| failure).collect();
        if failures.is_empty() && self.upkeep_at.is_none_or(|at| at > Instant::now()) {
            return Ok(0);
        }
        // An outage needs no holds: everything waits, and the relay starts over.
        if failures.iter().any(|failure| !failure.refused) {
            self.relay.check_transport().await?;
        }
        // Retries that could fill the window wait until the rows behind them have been read.
        self.recent_failures += failures.len();
        let releases = self.recent_failures <= self.relay.settings.relay.window / 8;
        let upkeep = past_contention(|| {
            holds::upkeep(&self.relay, self.node, self.life, &failures, releases)
        })
        .await?;
        upkeep.released.into_iter().for_each(|(key, seq)| self.marks.release(key, seq));
        // An operator may make a hold due at any time.
        let wait = upkeep
            .next_due
            .unwrap_or(Duration::MAX)
            .max(UPKEEP_SPACING)
            .min(self.relay.settings.poll);
        self.upkeep_at = upkeep.any.then(|| Instant::now() + wait);
        upkeep.dead.iter().for_each(|letter| self.relay.observer.dead_letter(letter));
        Ok(upkeep.dead.len())
    }

    /// Reads what is behind the main mark, and says whether nothing more of that can be read now.
    async fn catch_up(
        &mut self,
        request: &mut Request,
        rows: &mut Vec<Row>,
    ) -> Result<bool, Error> {
        let keyless = self.marks.keyless();
        if !keyless.is_empty()
            && let Some(to) = self.read(&Which::Rows(keyless), 0, 0, request, rows).await?
        {
            self.marks.read_keyless(to);
        }
        if let Some((keys, mark)) = self.marks.catching_up(&request.crowding) {
            let (which, main) = (Which::Keys(keys.clone()), self.marks.main());
            if mark >= main {
                self.marks.caught_up(&keys, main);
            } else if let Some(to) = self.read(&which, mark, main, request, rows).await? {
                self.marks.caught_up(&keys, to);
            }
        }
        Ok(self.marks.keyless().is_empty() && self.marks.catching_up(&request.crowding).is_none())
    }

    /// Reads on from the main mark, and says whether that reached the end.
    async fn read_on(
        &mut self,
        horizon: i64,
        request: &mut Request,
        rows: &mut Vec<Row>,
    ) -> Result<bool, Error> {
        let (which, mut found) = (Which::AllKeysBut(self.marks.behind()), Vec::new());
        let Some(to) = self.read(&which, self.marks.main(), horizon, request, &mut found).await?
        else {
            return Ok(false);
        };
        // A crowding key falls behind only once more of it turns up. Most never need to catch up.
        for row in found {
            match row.message.key().filter(|key| request.crowding.iter().any(|one| one == key)) {
                Some(key) => self.marks.leave_behind(key),
                None => rows.push(row),
            }
        }
        self.marks.advance_main(to.min(horizon));
        Ok(to == i64::MAX)
    }

    /// Adds the rows above `after` to `rows`, going by strides as far as `settled`. Says up to which
    /// number it has them all, or `None` if the marks must stay as they are.
    async fn read(
        &mut self,
        which: &Which,
        after: i64,
        settled: i64,
        request: &mut Request,
        rows: &mut Vec<Row>,
    ) -> Result<Option<i64>, Error> {
        let settings = &self.relay.settings.relay;
        let budget = request.room_bytes.min(settings.window_bytes / 4);
        let limit = request.room.min(settings.batch).min((budget / self.row_bytes.max(1)).max(1));
        if limit == 0 || budget == 0 {
            return Ok(None);
        }
        let first_try = Instant::now();
        let (found, up_to) = loop {
            let (started, stride_end) = (Instant::now(), self.stride.end_from(after));
            let up_to = match which {
                _ if stride_end < settled => stride_end,
                Which::Keys(_) => settled,
                Which::AllKeysBut(_) | Which::Rows(_) => i64::MAX,
            };
            match self.query(which, (after, up_to), limit, budget, &request.tracked).await {
                Ok(found) => {
                    if found.is_complete && up_to == stride_end {
                        self.stride.covered_in(started.elapsed());
                    }
                    break (found, up_to);
                }
                Err(error)
                    if error.kind() == ErrorKind::Contention
                        && first_try.elapsed() < CONTENTION_TIME =>
                {
                    self.stride.timed_out();
                    tokio::time::sleep(CROWDED_PAUSE).await;
                }
                Err(error) => return Err(error),
            }
        };
        if !self.still_holds(&found)? {
            return Ok(None);
        }
        self.row_bytes = found.largest_payload.unwrap_or(self.row_bytes);
        let last = found.rows.last().map_or(after, |row| row.seq);
        request.room -= found.rows.len();
        for row in found.rows {
            request.room_bytes = request.room_bytes.saturating_sub(row.message.payload().len());
            request.tracked.push(row.seq);
            rows.push(row);
        }
        Ok(Some(if found.is_complete { up_to } else { last }))
    }

    async fn query(
        &mut self,
        which: &Which,
        (after, up_to): (i64, i64),
        limit: usize,
        budget: usize,
        tracked: &[i64],
    ) -> Result<Found, Error> {
        let may_leap = !self.relay.database.has_horizon() && matches!(which, Which::AllKeysBut(_));
        let read = Read {
            which,
            life: self.life,
            after,
            up_to,
            limit,
            largest_payload: if limit == 1 { usize::MAX } else { budget / limit },
            lanes: self.lanes.as_deref(),
            tracked,
            leap: may_leap.then(|| self.spent.leap(tracked)).flatten(),
            has_holds: self.upkeep_at.is_some(),
            lingering: self.horizon.lingering(),
        };
        read.run(&self.relay.database).await
    }

    /// Whether the marks that a read started from were right. If not, its rows could overtake others.
    fn still_holds(&mut self, found: &Found) -> Result<bool, Error> {
        if found.life != self.life || found.top < self.horizon.top() {
            return Err(life::has_ended());
        }
        self.horizon.saw_top(found.top);
        Ok(self.horizon.ended(&found.ended).map(|floor| self.marks.rewind(floor)).is_none())
    }

    async fn audit(&mut self, request: &Request) -> Result<(), Error> {
        self.audited = Instant::now();
        self.relay.read_history().await?;
        let which = Which::AllKeysBut(self.marks.behind());
        let below = self.query(&which, (0, self.marks.main()), 1, 0, &request.tracked);
        if let Ok(Ok(found)) = tokio::time::timeout(AUDIT_TIME, below).await
            && let Some(row) = found.rows.first()
        {
            self.marks.rewind(row.seq - 1);
        }
        Ok(())
    }
}
