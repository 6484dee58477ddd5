//! How a relay waits for more rows.
//!
//! A publisher notifies only if it cannot get a shared lock on its lane. A relay takes its lanes'
//! locks before it sleeps, then scans once more. So either it sees the publisher's row, or its lock
//! was refused and it keeps polling, or the publisher wakes it.

use std::sync::Arc;
use std::time::Duration;

use ferrybox_core::Error;
use tokio::sync::watch;

use super::Relay;
use crate::listener::Listener;
use crate::sql::waking;

/// The first pause lets a busy outbox gather a batch.
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);
/// Empty scans before a relay tries to sleep.
const SCANS_BEFORE_SLEEP: u32 = 3;

pub(super) struct Waker {
    relay: Arc<Relay>,
    lanes: Vec<i64>,
    listener: Option<Listener>,
    nudges: watch::Receiver<()>,
    locked: bool,
    empty_scans: u32,
}

impl Waker {
    pub(super) async fn new(relay: &Arc<Relay>, lanes: Vec<i64>) -> Self {
        let listener = Listener::connect(&relay.database, relay.settings.relay.listen).await;
        let nudges = relay.database.nudges();
        Self { relay: relay.clone(), lanes, listener, nudges, locked: false, empty_scans: 0 }
    }

    /// Says how the last scan went.
    pub(super) async fn scanned(&mut self, found_rows: bool) -> Result<(), Error> {
        self.empty_scans = if found_rows { 0 } else { self.empty_scans.saturating_add(1) };
        if found_rows && self.locked {
            self.unlock().await?;
        }
        Ok(())
    }

    /// Waits until a scan is worth it, `interrupted` completes, or `limit` has passed.
    pub(super) async fn pause(
        &mut self,
        limit: Duration,
        interrupted: impl Future,
    ) -> Result<(), Error> {
        if self.empty_scans >= SCANS_BEFORE_SLEEP && !self.locked && self.try_lock().await? {
            return Ok(());
        }
        let Self { relay, lanes, listener, nudges, locked, empty_scans } = self;
        let polling = SHORTEST_PAUSE.saturating_mul(1 << (*empty_scans).min(8)).min(LONGEST_PAUSE);
        let notified = async {
            match listener.as_mut().filter(|_| *locked) {
                Some(listener) => {
                    listener.hear(|lane| lane.parse().is_ok_and(|lane| lanes.contains(&lane))).await
                }
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            heard = notified => heard?,
            () = tokio::time::sleep(if *locked { limit } else { polling.min(limit) }) => {}
            () = relay.published.notified(), if !*locked && *empty_scans > 1 => *empty_scans = 0,
            _ = nudges.changed() => {}
            _ = interrupted => {}
        }
        Ok(())
    }

    /// Call it before each scan.
    pub(super) fn forget_notifications(&mut self) -> Result<(), Error> {
        self.listener.as_mut().map_or(Ok(()), Listener::forget)
    }

    async fn try_lock(&mut self) -> Result<bool, Error> {
        let Some(listener) = &mut self.listener else { return Ok(false) };
        self.locked =
            waking::lock_lanes(&self.relay.database, &mut listener.session, &self.lanes).await?;
        if !self.locked {
            self.unlock().await?;
        }
        Ok(self.locked)
    }

    async fn unlock(&mut self) -> Result<(), Error> {
        self.locked = false;
        let Some(listener) = &mut self.listener else { return Ok(()) };
        waking::unlock_lanes(&mut listener.session).await
    }
}
