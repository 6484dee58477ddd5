//! What a bus tells the handler call that it is used in.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::{Error, ErrorKind};

tokio::task_local! {
    static CALLER: Arc<Caller>;
}

/// One call of a handler.
pub(crate) struct Caller {
    /// A broker that is silent for this long is away.
    silence: Duration,
    outage: Mutex<Option<Error>>,
    /// The node's calls that wait for another handler.
    awaiting: Arc<AtomicUsize>,
}

impl Caller {
    pub(crate) fn new(timeout: Duration, awaiting: Arc<AtomicUsize>) -> Arc<Self> {
        let silence = (timeout / 4).min(Duration::from_secs(1));
        Arc::new(Self { silence, outage: Mutex::default(), awaiting })
    }

    pub(crate) fn scope<F: Future>(self: &Arc<Self>, call: F) -> impl Future<Output = F::Output> {
        CALLER.scope(self.clone(), call)
    }

    /// The outage that its last use of a bus met, however the handler has wrapped that error.
    pub(crate) fn outage(&self) -> Option<Error> {
        self.outage.lock().clone()
    }
}

/// A wait for the broker. Dropped unanswered after a long silence, it notes an outage.
pub(super) struct BrokerWait(Option<(Arc<Caller>, Instant)>);

impl BrokerWait {
    pub(super) fn start() -> Self {
        Self(CALLER.try_with(|caller| (caller.clone(), Instant::now())).ok())
    }

    pub(super) fn answered(mut self, failure: Option<&Error>) {
        if let Some((caller, _)) = self.0.take() {
            *caller.outage.lock() =
                failure.filter(|error| error.kind() == ErrorKind::Unavailable).cloned();
        }
    }
}

impl Drop for BrokerWait {
    fn drop(&mut self) {
        if let Some((caller, started)) = &self.0
            && started.elapsed() >= caller.silence
        {
            let silent = Error::new(ErrorKind::Unavailable, "publish", "the broker did not answer");
            *caller.outage.lock() = Some(silent);
        }
    }
}

/// A wait for another handler, which may be one of this node's.
pub(super) struct HandlerWait(Option<Arc<AtomicUsize>>);

impl HandlerWait {
    pub(super) fn start() -> Self {
        let awaiting = CALLER.try_with(|caller| caller.awaiting.clone()).ok();
        if let Some(count) = &awaiting {
            count.fetch_add(1, SeqCst);
        }
        Self(awaiting)
    }
}

impl Drop for HandlerWait {
    fn drop(&mut self) {
        if let Some(count) = &self.0 {
            count.fetch_sub(1, SeqCst);
        }
    }
}
