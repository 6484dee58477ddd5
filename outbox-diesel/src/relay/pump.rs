//! Drains a fixed set of lanes. Reading, sending and removing all go on at once.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ferrybox_core::internal::LoopHandle;
use ferrybox_core::transport::{SendOutcome, SubscriptionSpec};
use ferrybox_core::{BatchReport, DeadLetter, Error, ErrorKind, limits};
use ferrybox_diesel::internal::LeaseState;
use futures_util::stream::SelectAll;
use futures_util::{FutureExt, StreamExt};
use tokio::sync::{Notify, watch};
use tokio::task::{JoinError, JoinSet};
use tokio::time::Instant;
use uuid::Uuid;

use super::flights::Flight;
use super::holds::Failure;
use super::lanes::Lanes;
use super::removal::{Removal, Removed, Shelf};
use super::scanner::{Request, Scan, Scanner};
use super::waker::Waker;
use super::window::Window;
use super::{Relay, past_contention, runs};
use crate::sql::relay::Row;
use crate::sql::relay::life::Life;
use crate::sql::relay::removal::prefers_runs;

/// Confirmed rows gather this long, so that a trickle does not cost a commit for each.
const REMOVAL_SPACING: Duration = Duration::from_millis(20);
/// How long sends in flight are waited for at the end. Those still open then are sent again.
const DRAIN_TIME: Duration = Duration::from_secs(4);

pub(super) struct Pump {
    relay: Arc<Relay>,
    handle: LoopHandle,
    node: Uuid,
    life: Life,
    /// Whether a removal since the last scan did not find all its rows.
    missed_rows: bool,
    /// With no horizon, the rows removed since the last scan.
    removed: Vec<i64>,
    renewals: watch::Receiver<LeaseState>,
    window: Window,
    /// `None` while it scans.
    scanner: Option<Scanner>,
    interrupt: Arc<Notify>,
    scans: JoinSet<(Scanner, Result<Scan, Error>)>,
    flights: SelectAll<Flight>,
    runs: JoinSet<(Vec<Row>, usize)>,
    failures: Vec<Failure>,
    finished: Removal,
    removals: JoinSet<(Removal, Result<Removed, Error>)>,
    next_removal: Instant,
    /// Whether the latest word from the broker was that it could not confirm.
    troubled: bool,
    exhausted: bool,
    total: BatchReport,
}

impl Pump {
    pub(super) async fn new(
        relay: Arc<Relay>,
        lanes: &Lanes,
        handle: LoopHandle,
    ) -> Result<Self, Error> {
        let scanner = Scanner::new(relay.clone(), lanes).await?;
        let capabilities = relay.transport.capabilities();
        let longest_run = if capabilities.sends_runs { relay.settings.relay.batch } else { 0 };
        Ok(Self {
            handle,
            life: scanner.life,
            missed_rows: false,
            removed: Vec::new(),
            node: lanes.node(),
            renewals: relay.lease.watch(),
            window: Window::new(capabilities.in_process, longest_run),
            interrupt: scanner.interrupt.clone(),
            scanner: Some(scanner),
            scans: JoinSet::new(),
            flights: SelectAll::new(),
            runs: JoinSet::new(),
            failures: Vec::new(),
            finished: Removal::default(),
            removals: JoinSet::new(),
            next_removal: Instant::now(),
            troubled: false,
            exhausted: false,
            total: BatchReport::default(),
            relay,
        })
    }

    /// Runs until `until` completes, then lets the sends in flight finish.
    pub(super) async fn run(
        mut self,
        waker: Waker,
        until: impl Future<Output = Result<(), Error>>,
    ) -> Result<(), Error> {
        if let Some(scanner) = &mut self.scanner {
            scanner.waker = Some(waker);
        }
        tokio::pin!(until);
        loop {
            self.start_sends();
            if self.start_scan(true) {
                // Tokio would keep the new task behind this one, and the database idle meanwhile.
                tokio::task::yield_now().await;
            }
            tokio::select! {
                ended = &mut until => break ended?,
                progress = self.progress() => progress?,
            }
        }
        self.drain().await
    }

    /// Runs until a scan has reached the end, and all that it found is dealt with.
    pub(super) async fn run_once(mut self) -> Result<BatchReport, Error> {
        while !self.exhausted || self.window.len() > 0 || !self.scans.is_empty() {
            if self.renewals.borrow().node != self.node {
                return Err(Error::new(
                    ErrorKind::Unavailable,
                    "finish the pass",
                    "its lease was lost",
                ));
            }
            self.start_sends();
            self.start_scan(!self.exhausted);
            self.progress().await?;
        }
        Ok(self.total)
    }

    async fn drain(mut self) -> Result<(), Error> {
        self.scans.abort_all();
        self.scans.detach_all();
        // The consumers stop before the relay does, so in memory nothing more can be confirmed.
        let hopeless = self.handle.is_stopping() && self.relay.transport.capabilities().in_process;
        let end = Instant::now() + if hopeless { Duration::ZERO } else { DRAIN_TIME };
        while let Ok(Some(outcomes)) =
            tokio::time::timeout_at(end, tokio::task::unconstrained(self.flights.next())).await
        {
            self.on_outcomes(outcomes);
        }
        self.flights.clear();
        while let Ok(Some(run)) = tokio::time::timeout_at(end, self.runs.join_next()).await {
            self.on_run(run.map_err(panicked)?);
        }
        self.runs = JoinSet::new();
        while self.finished.len() > 0 || !self.removals.is_empty() {
            self.next_removal = Instant::now();
            self.progress().await?;
        }
        Ok(())
    }

    /// Waits for one thing to happen, and acts on it. Safe to cancel.
    async fn progress(&mut self) -> Result<(), Error> {
        self.start_removal();
        let removal_waits = self.removals.is_empty() && self.finished.len() > 0;
        tokio::select! {
            Some(outcomes) = self.flights.next() => {
                self.on_outcomes(outcomes);
                while let Some(Some(outcomes)) = self.flights.next().now_or_never() {
                    self.on_outcomes(outcomes);
                }
            }
            Some(run) = self.runs.join_next() => self.on_run(run.map_err(panicked)?),
            Some(scanned) = self.scans.join_next() => {
                let (scanner, scan) = scanned.map_err(panicked)?;
                self.scanner = Some(scanner);
                self.on_scan(scan?);
            }
            Some(removed) = self.removals.join_next() => {
                let (removal, report) = removed.map_err(panicked)?;
                self.relay.cannot_remove.store(report.is_err(), Relaxed);
                let Removed { report, found_all } = report?;
                self.missed_rows |= !found_all;
                self.on_removed(&removal, report);
            }
            () = tokio::time::sleep_until(self.next_removal), if removal_waits => {}
            _ = self.renewals.changed() => {}
        }
        Ok(())
    }

    fn start_sends(&mut self) {
        // With the lease in doubt, another relay may have these lanes.
        let lease = self.renewals.borrow();
        if lease.node != self.node || lease.valid_until.is_none_or(|until| until <= Instant::now())
        {
            return;
        }
        drop(lease);
        for run in self.window.take_ready_runs() {
            self.runs.spawn(runs::send(self.relay.clone(), self.life, run));
        }
        let mut sendable = Vec::new();
        for row in self.window.take_ready() {
            if let Err(error) = limits::check_message(&row.message, usize::MAX) {
                let letter = DeadLetter::new(row.message.clone(), None, 0, &error.to_string());
                self.finished.shelved.push((row, Shelf::Dead(vec![letter])));
            } else {
                sendable.push(row);
            }
        }
        if !sendable.is_empty() {
            self.flights.push(Flight::send(&self.relay, self.life, sendable));
        }
    }

    /// Says whether it started one.
    fn start_scan(&mut self, may_read: bool) -> bool {
        let settings = &self.relay.settings.relay;
        let half_free = |used: usize, all: usize, wanted: usize| {
            all.saturating_sub(used) >= wanted.min(all.div_ceil(2))
        };
        let has_room = half_free(self.window.len(), settings.window, settings.batch)
            && half_free(self.window.bytes(), settings.window_bytes, settings.window_bytes / 4);
        if !(may_read && has_room) && self.failures.is_empty() {
            return false;
        }
        let Some(mut scanner) = self.scanner.take() else { return false };
        let abandon = |failure: Failure| {
            let lowest = self.window.abandon(&failure.row);
            (failure, lowest)
        };
        let failures = self.failures.drain(..).map(abandon).collect();
        let request = Request {
            tracked: self.window.tracked(),
            room: if may_read { settings.window.saturating_sub(self.window.len()) } else { 0 },
            room_bytes: settings.window_bytes.saturating_sub(self.window.bytes()),
            crowding: self
                .window
                .long_lines(settings.window.div_ceil(32), settings.window_bytes / 32),
            failures,
            missed_rows: std::mem::take(&mut self.missed_rows),
            removed: std::mem::take(&mut self.removed),
        };
        self.scans.spawn(async move {
            let scan = scanner.scan(request).await;
            (scanner, scan)
        });
        true
    }

    fn start_removal(&mut self) {
        let (count, settings) = (self.finished.len(), &self.relay.settings.relay);
        let is_urgent = count >= settings.batch.min(settings.window.div_ceil(4))
            || self.window.bytes() >= settings.window_bytes / 2
            || !self.finished.shelved.is_empty();
        if count == 0
            || !self.removals.is_empty()
            || !(is_urgent || self.next_removal <= Instant::now())
        {
            return;
        }
        self.next_removal = Instant::now() + REMOVAL_SPACING;
        let removal = self.finished.take_ripe(prefers_runs(&self.relay.database));
        let (relay, life) = (self.relay.clone(), self.life);
        self.removals.spawn(async move {
            let report = past_contention(|| removal.commit(&relay, life)).await;
            (removal, report)
        });
    }

    fn on_scan(&mut self, Scan { rows, exhausted, has_holds, dead }: Scan) {
        self.exhausted |= exhausted;
        self.total.dead += dead;
        self.troubled &= has_holds || !self.failures.is_empty();
        let is_idle = exhausted && rows.is_empty() && self.window.len() == 0;
        if !self.troubled && (is_idle || !self.relay.cannot_remove.load(Relaxed)) {
            self.handle.up();
        }
        let in_process = self.relay.transport.capabilities().in_process;
        let mut reached: Option<Vec<SubscriptionSpec>> = None;
        for row in rows {
            // In memory such a command would stay in the window until its receiver came.
            let lacks_receiver = in_process && row.message.needs_receiver() && {
                let reached = reached.get_or_insert_with(|| self.relay.reaches());
                !reached.iter().any(|spec| spec.takes_commands() && spec.wants(&row.message))
            };
            if lacks_receiver && self.window.block(&row) {
                let reason = "no subscription takes this command yet".to_owned();
                self.failures.push(Failure { row: row.clone(), reason, refused: false });
                self.window.track(&row);
            } else {
                self.window.admit(row);
            }
        }
    }

    fn on_outcomes(&mut self, outcomes: Vec<(Row, SendOutcome)>) {
        let failures_before = self.failures.len();
        for (row, outcome) in outcomes {
            match outcome {
                SendOutcome::Unrouted if !row.stored_elsewhere && !row.message.may_go_unheard() => {
                    self.finished.shelved.push((row, Shelf::Unrouted))
                }
                SendOutcome::Confirmed | SendOutcome::Unrouted => {
                    self.troubled = false;
                    self.window.advance(&row);
                    self.finished.confirm(&row);
                }
                SendOutcome::Failed(letters) => {
                    self.finished.shelved.push((row, Shelf::Dead(letters)))
                }
                SendOutcome::Refused(error) => {
                    self.failures.push(Failure { row, reason: error.to_string(), refused: true });
                }
                outcome => {
                    let error = match outcome {
                        SendOutcome::Unknown(error) => error,
                        _ => Error::new(
                            ErrorKind::Unavailable,
                            "send",
                            "the outcome is of a new kind",
                        ),
                    };
                    if !std::mem::replace(&mut self.troubled, true) {
                        self.handle.down(&error);
                    }
                    self.failures.push(Failure { row, reason: error.to_string(), refused: false });
                }
            }
        }
        if self.failures.len() > failures_before {
            self.interrupt.notify_one();
        }
    }

    fn on_run(&mut self, (run, confirmed): (Vec<Row>, usize)) {
        self.window.end_run(run, confirmed).iter().for_each(|row| self.finished.confirm(row));
    }

    fn on_removed(&mut self, removal: &Removal, report: BatchReport) {
        // Had the next row gone before this commit, a crash could bring this one back behind it.
        removal.shelved.iter().for_each(|(row, _)| self.window.advance(row));
        removal.seqs().for_each(|seq| self.window.forget(seq));
        if !self.relay.database.has_horizon() {
            self.removed.extend(removal.confirmed());
        }
        self.total.sent += report.sent;
        self.total.unrouted += report.unrouted;
        self.total.dead += report.dead;
        self.relay.observer.batch_done(&report);
    }
}

fn panicked(panic: JoinError) -> Error {
    Error::new(ErrorKind::Setup, "run the relay", panic)
}
