use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::transport::Sink;
use crate::{Error, EventId, Message, TenantId};

/// How many messages run under a committed claim after a node is found to have died.
const CAREFUL_RUNS: usize = 64;

/// A message whose handler runs now.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub struct Call {
    /// The message.
    pub id: EventId,
    /// When the call began, by its node's clock.
    pub since: jiff::Timestamp,
}

/// The calls in progress, by their number.
type Calls = BTreeMap<usize, (Instant, Arc<[Message]>)>;

/// Keeps a call in the list until it is dropped.
pub(crate) struct Listed<'a>(&'a Signals, usize);

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.0.calls.lock().remove(&self.1);
    }
}

/// What passes between a subscription and the loops around it.
pub struct Signals {
    sink: Sink,
    subscribed: CancellationToken,
    changed: Notify,
    due: Mutex<Option<Instant>>,
    outage: Mutex<Option<Error>>,
    paused: AtomicBool,
    paused_tenants: Mutex<Arc<HashSet<TenantId>>>,
    breaker_is_open: AtomicBool,
    open_tenant_breakers: AtomicUsize,
    careful_runs: AtomicUsize,
    running: AtomicUsize,
    unsettled: AtomicUsize,
    cut_off_by: Mutex<Option<String>>,
    calls: Mutex<Calls>,
    calls_begun: AtomicUsize,
}

impl Signals {
    pub(crate) fn new(sink: Sink) -> Self {
        Self {
            sink,
            subscribed: CancellationToken::new(),
            changed: Notify::new(),
            due: Mutex::default(),
            outage: Mutex::default(),
            paused: AtomicBool::new(false),
            paused_tenants: Mutex::default(),
            breaker_is_open: AtomicBool::new(false),
            open_tenant_breakers: AtomicUsize::new(0),
            careful_runs: AtomicUsize::new(0),
            running: AtomicUsize::new(0),
            unsettled: AtomicUsize::new(0),
            cut_off_by: Mutex::default(),
            calls: Mutex::default(),
            calls_begun: AtomicUsize::new(0),
        }
    }

    /// Says that a waiting delivery is due after `wait`.
    pub fn due_in(&self, wait: Duration) {
        *self.due.lock() = Some(Instant::now() + wait);
        self.changed.notify_one();
    }

    /// Stops or resumes the start of handlers.
    pub fn set_paused(&self, paused: bool) {
        if self.paused.swap(paused, Relaxed) != paused {
            self.changed.notify_one();
        }
    }

    /// Stops the start of these tenants' handlers, and resumes the others'.
    pub fn set_paused_tenants(&self, tenants: HashSet<TenantId>) {
        *self.paused_tenants.lock() = Arc::new(tenants);
        self.changed.notify_one();
    }

    /// Whether the whole subscription's breaker is open, and how many tenants' are.
    pub fn open_breakers(&self) -> (bool, usize) {
        (self.breaker_is_open.load(Relaxed), self.open_tenant_breakers.load(Relaxed))
    }

    pub(crate) fn set_open_breakers(&self, whole: bool, tenants: usize) {
        self.breaker_is_open.store(whole, Relaxed);
        self.open_tenant_breakers.store(tenants, Relaxed);
    }

    pub(crate) fn paused_tenants(&self) -> Arc<HashSet<TenantId>> {
        self.paused_tenants.lock().clone()
    }

    /// Says that a node with this subscription died. Whatever killed it is about to come again, so
    /// the next messages leave a trace before they run.
    pub fn suspect_crash(&self) {
        self.careful_runs.store(CAREFUL_RUNS, Relaxed);
    }

    /// Handler calls in progress.
    pub fn running(&self) -> usize {
        self.running.load(Relaxed)
    }

    /// Up to `limit` of the messages in those calls, longest running first.
    pub fn longest_calls(&self, limit: usize) -> Vec<Call> {
        let (calls, now) = (self.calls.lock(), jiff::Timestamp::now());
        let of_call = calls.values().flat_map(|(began, messages)| {
            let since = now.saturating_sub(began.elapsed()).unwrap_or(now);
            messages.iter().map(move |message| Call { id: message.id(), since })
        });
        of_call.take(limit).collect()
    }

    pub(crate) fn list_call(&self, messages: Arc<[Message]>) -> Listed<'_> {
        let number = self.calls_begun.fetch_add(1, Relaxed);
        self.calls.lock().insert(number, (Instant::now(), messages));
        Listed(self, number)
    }

    /// Deliveries taken from the transport and not settled, and jobs in progress.
    pub fn unsettled(&self) -> usize {
        self.unsettled.load(Relaxed)
    }

    /// The messages that the broker holds for it, as last reported.
    pub fn lag(&self) -> Option<u64> {
        self.sink.lag()
    }

    /// Completes once the transport has set the subscription up.
    pub async fn subscribed(&self) {
        self.subscribed.cancelled().await;
    }

    /// Why it cannot read its broker, while that is so.
    pub fn cut_off_by(&self) -> Option<String> {
        self.cut_off_by.lock().clone()
    }

    pub(crate) fn mark_cut_off(&self, error: &Error) {
        *self.cut_off_by.lock() = Some(crate::error::abridged(&error.to_string(), 300));
    }

    pub(crate) fn mark_subscribed(&self) {
        *self.cut_off_by.lock() = None;
        self.subscribed.cancel();
    }

    pub(crate) fn sink(&self) -> &Sink {
        &self.sink
    }

    pub(crate) async fn changed(&self) {
        self.changed.notified().await;
    }

    pub(crate) fn take_due(&self) -> Option<Instant> {
        self.due.lock().take()
    }

    /// Says that a handler met an outage, though its failure could be stored.
    pub(crate) fn note_outage(&self, outage: Error) {
        *self.outage.lock() = Some(outage);
    }

    pub(crate) fn take_outage(&self) -> Option<Error> {
        self.outage.lock().take()
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.paused.load(Relaxed)
    }

    pub(crate) fn is_careful(&self) -> bool {
        self.careful_runs.load(Relaxed) > 0
    }

    pub(crate) fn count_careful_run(&self) {
        let _ = self.careful_runs.fetch_update(Relaxed, Relaxed, |runs| runs.checked_sub(1));
    }

    pub(crate) fn set_load(&self, running: usize, unsettled: usize) {
        self.running.store(running, Relaxed);
        self.unsettled.store(unsettled, Relaxed);
    }
}

// Its calls hold payloads, which must not reach a log.
opaque_debug!(Signals);
