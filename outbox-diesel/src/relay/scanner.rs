//! Reads the rows that a relay's window lacks.
//!
//! Every read starts at a mark, below which each row of these lanes is in the window, under a hold,
//! or of a crowding key. Whatever ends one of those states moves the mark back first. Holds change
//! only here, between reads, so that no read races with them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ferrybox_core::{Error, Message};
use tokio::sync::Notify;
use uuid::Uuid;

use super::holds::{self, Failure};
use super::lanes::Lanes;
use super::mark::Horizon;
use super::waker::Waker;
use super::window::Row;
use super::{Relay, handover, past_contention};

/// The marks start over after this many poll intervals, in case a restore or a failover has set
/// the sequence back.
const POLLS_BETWEEN_FULL_SCANS: u32 = 60;
const CROWDED_PAUSE: Duration = Duration::from_millis(10);
const UPKEEP_SPACING: Duration = Duration::from_millis(50);

/// What the window has, and has room for.
pub(super) struct Request {
    pub(super) tracked: Vec<i64>,
    pub(super) room: usize,
    pub(super) room_bytes: usize,
    /// Keys with so many rows in the window that more would crowd others out.
    pub(super) crowding: Vec<String>,
    pub(super) failures: Vec<Failure>,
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
    pub(super) waker: Option<Waker>,
    pub(super) interrupt: Arc<Notify>,
    horizon: Horizon,
    mark: i64,
    last_full_scan: Instant,
    /// Crowding keys are read by themselves, each from a mark of its own.
    crowding: HashMap<String, i64>,
    /// `None` when there is no hold.
    upkeep_at: Option<Instant>,
    /// Failures since a read last reached the end.
    recent_failures: usize,
    /// The largest payload of the last read.
    row_bytes: usize,
    /// Whether the last read reached the end, and whether it found anything.
    last_read: Option<(bool, bool)>,
}

impl Scanner {
    pub(super) fn new(relay: Arc<Relay>, lanes: &Lanes) -> Self {
        Self {
            relay,
            node: lanes.node(),
            lanes: (!lanes.is_all).then(|| lanes.owned.clone()),
            waker: None,
            interrupt: Arc::default(),
            horizon: Horizon::default(),
            mark: 0,
            last_full_scan: Instant::now(),
            crowding: HashMap::new(),
            upkeep_at: Some(Instant::now()),
            recent_failures: 0,
            row_bytes: 0,
            last_read: None,
        }
    }

    pub(super) async fn scan(&mut self, mut request: Request) -> Result<Scan, Error> {
        self.wait(&request).await?;
        let dead = self.keep_holds(&request.failures).await?;
        if self.last_full_scan.elapsed() > self.relay.settings.poll * POLLS_BETWEEN_FULL_SCANS {
            (self.mark, self.last_full_scan) = (0, Instant::now());
            self.crowding.values_mut().for_each(|mark| *mark = 0);
            self.horizon = Horizon::default();
        }
        let horizon = self.horizon.advance(&self.relay.database).await?;
        for key in &request.crowding {
            self.crowding.entry(key.clone()).or_insert(self.mark);
        }

        let (mut rows, mut at_end) = self.read(None, horizon, &mut request).await?;
        if at_end {
            self.recent_failures = 0;
        }
        let thinned: Vec<_> =
            self.crowding.keys().filter(|key| !request.crowding.contains(key)).cloned().collect();
        for key in thinned {
            let (more, is_last) = self.read(Some(&key), horizon, &mut request).await?;
            rows.extend(more);
            if is_last && let Some(mark) = self.crowding.remove(&key) {
                self.mark = self.mark.min(mark);
            }
            at_end = false;
        }
        self.last_read = Some((at_end, !rows.is_empty()));

        if self.relay.transport.capabilities().in_process && !rows.is_empty() {
            rows = past_contention(|| handover::store(&self.relay, &rows)).await?.unwrap_or(rows);
        }
        let exhausted = at_end && self.crowding.is_empty();
        Ok(Scan { rows, exhausted, has_holds: self.upkeep_at.is_some(), dead })
    }

    async fn wait(&mut self, request: &Request) -> Result<(), Error> {
        let Some(waker) = &mut self.waker else {
            if self.last_read == Some((true, false)) && !self.crowding.is_empty() {
                tokio::time::sleep(CROWDED_PAUSE).await;
            }
            return Ok(());
        };
        if let Some((at_end, found_rows)) = self.last_read {
            waker.scanned(found_rows).await?;
            if at_end && request.failures.is_empty() {
                let upkeep = self.upkeep_at.map(|at| at.saturating_duration_since(Instant::now()));
                let crowded = (!self.crowding.is_empty()).then_some(CROWDED_PAUSE);
                let limit = [upkeep, crowded]
                    .into_iter()
                    .flatten()
                    .fold(self.relay.settings.poll, Duration::min);
                waker.pause(limit, self.interrupt.notified()).await?;
            }
        }
        waker.forget_notifications()
    }

    async fn keep_holds(&mut self, failures: &[Failure]) -> Result<usize, Error> {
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
        let upkeep =
            past_contention(|| holds::upkeep(&self.relay, self.node, failures, releases)).await?;
        for key in failures.iter().filter_map(|failure| failure.row.message.key()) {
            self.crowding.remove(key);
        }
        if upkeep.released {
            self.mark = 0;
        }
        if !failures.is_empty() {
            self.horizon.refresh();
        }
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

    /// Reads one crowding key, or all other rows, and moves that read's mark. Also says whether it
    /// reached the end.
    async fn read(
        &mut self,
        key: Option<&str>,
        horizon: i64,
        request: &mut Request,
    ) -> Result<(Vec<Row>, bool), Error> {
        let Relay { database, settings, .. } = &*self.relay;
        let budget = request.room_bytes.min(settings.relay.window_bytes / 4);
        let limit =
            request.room.min(settings.relay.batch).min((budget / self.row_bytes.max(1)).max(1));
        if limit == 0 || budget == 0 {
            return Ok((Vec::new(), false));
        }
        let mark = key.and_then(|key| self.crowding.get(key)).copied().unwrap_or(self.mark);
        let tracked: Vec<_> = request.tracked.iter().copied().filter(|seq| *seq > mark).collect();
        let others: Vec<_> = self.crowding.keys().filter(|_| key.is_none()).cloned().collect();
        // Each filter is written so that PostgreSQL expects most rows to pass, and walks the index.
        let filters = [
            (!tracked.is_empty(), " and not (seq + 0 {in $4})"),
            (self.lanes.is_some(), " and ($5 >> lane) & 1 <> 0"),
            (key.is_some(), " and case when key = $6 then 1 else 0 end <> 0"),
            (!others.is_empty(), " and not coalesce(key {in $7}, false)"),
            (
                self.upkeep_at.is_some(),
                " and coalesce((select 1 from @holds h where h.key = o.key and active limit 1),
                      (select 1 from @holds h where h.seq = o.seq and active), 0) <> 1",
            ),
        ];
        let filters: String =
            filters.into_iter().filter(|(used, _)| *used).map(|(_, sql)| sql).collect();
        // A payload beyond its share of the budget is left out, and the read ends before it.
        let select = format!(
            "select seq, lane, length(payload), id, time, type, source, key, tenant, correlation_id,
                 causation_id, attributes, case when length(payload) <= $3 then payload else $8 end
             from @outbox o where seq > $1{filters} order by seq limit $2"
        );
        let share = if limit == 1 { usize::MAX } else { budget / limit };
        let mask = self.lanes.iter().flatten().fold(0_i64, |mask, lane| mask | 1 << lane);
        let select = database
            .sql("read the outbox", select)
            .bind(mark)
            .bind(limit)
            .bind(share)
            .bind(tracked);
        let select =
            select.bind(mask).bind(key).bind(others).bind(ferrybox_core::bytes::Bytes::new());
        let found: Vec<(i64, i64, usize, Message)> =
            past_contention(|| database.query(select.clone())).await?;

        let whole = found.iter().take_while(|(_, _, size, _)| *size <= share).count();
        let at_end = whole == found.len() && whole < limit;
        self.row_bytes = found.iter().map(|(_, _, size, _)| *size).max().unwrap_or(self.row_bytes);
        let row = |(seq, lane, _, message)| Row { seq, lane, message, stored_elsewhere: false };
        let rows: Vec<_> = found.into_iter().take(whole).map(row).collect();
        let last = rows.last().map_or(mark, |row| row.seq);
        self.horizon.saw(last);
        let moved = mark.max(if at_end { horizon } else { horizon.min(last) });
        *key.and_then(|key| self.crowding.get_mut(key)).unwrap_or(&mut self.mark) = moved;

        request.room -= rows.len();
        let bytes: usize = rows.iter().map(|row| row.message.payload().len()).sum();
        request.room_bytes = request.room_bytes.saturating_sub(bytes);
        Ok((rows, at_end))
    }
}
