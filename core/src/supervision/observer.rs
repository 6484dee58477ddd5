use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use crate::telemetry::Metrics;
use crate::transport::DeadLetter;
use crate::{Error, Message};

/// What a relay did with the rows that it removed in one step, or in one pass.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BatchReport {
    /// Messages that the transport confirmed.
    pub sent: usize,
    /// Messages that matched no subscription.
    pub unrouted: usize,
    /// Messages that became dead letters.
    pub dead: usize,
}

pub(crate) type Hook<T> = Box<dyn Fn(&T) + Send + Sync>;

#[derive(Default)]
pub(crate) struct Hooks {
    pub(crate) started: Vec<Hook<()>>,
    pub(crate) stopped: Vec<Hook<()>>,
    pub(crate) batch_done: Vec<Hook<BatchReport>>,
    pub(crate) dead_letter: Vec<Hook<DeadLetter>>,
    pub(crate) fatal_error: Vec<Hook<Error>>,
}

fn call<T>(hooks: &[Hook<T>], value: &T) {
    for hook in hooks {
        if catch_unwind(AssertUnwindSafe(|| hook(value))).is_err() {
            tracing::error!("a hook panicked");
        }
    }
}

/// Reports what happens, to the log, the metrics and the user's hooks.
#[derive(Clone)]
pub struct Observer {
    hooks: Arc<Hooks>,
    metrics: Metrics,
}

/// Logs with the fields that identify a message. Its payload is never one of them.
macro_rules! log_about {
    ($level:ident, $message:expr, $($rest:tt)*) => {
        tracing::$level!(
            event_id = %$message.id(),
            event_type = $message.event_type(),
            correlation_id = $message.correlation_id().as_str(),
            tenant = $message.tenant().map(|tenant| tenant.as_str()),
            $($rest)*
        )
    };
}

impl Observer {
    /// An observer with no hooks.
    pub fn without_hooks(system: &'static str) -> Self {
        Self::new(Hooks::default(), system)
    }

    pub(crate) fn new(hooks: Hooks, system: &'static str) -> Self {
        Self { hooks: Arc::new(hooks), metrics: Metrics::new(system) }
    }

    /// The instruments.
    pub fn metrics(&self) -> &Metrics {
        &self.metrics
    }

    /// A relay removed rows.
    pub fn batch_done(&self, report: &BatchReport) {
        call(&self.hooks.batch_done, report);
    }

    /// A dead letter was stored.
    pub fn dead_letter(&self, letter: &DeadLetter) {
        let (subscription, attempts, cause) =
            (letter.subscription(), letter.attempts(), letter.reason());
        log_about!(error, letter.message(), subscription, attempts, cause, "dead letter");
        self.metrics.dead_letter(subscription);
        call(&self.hooks.dead_letter, letter);
    }

    /// An attempt failed, and another follows. The subscription is empty for a relay's attempt.
    pub fn retry(
        &self,
        subscription: &str,
        message: &Message,
        attempts: u32,
        wait: Duration,
        cause: &str,
    ) {
        log_about!(warn, message, subscription, attempts, ?wait, cause, "will retry");
        self.metrics.retry(subscription);
    }

    pub(crate) fn duplicate(&self, subscription: &str, message: &Message) {
        log_about!(debug, message, subscription, "duplicate skipped");
        self.metrics.duplicate(subscription);
    }

    pub(crate) fn started(&self) {
        call(&self.hooks.started, &());
    }

    pub(crate) fn stopped(&self) {
        call(&self.hooks.stopped, &());
    }

    pub(crate) fn fatal_error(&self, error: &Error) {
        call(&self.hooks.fatal_error, error);
    }
}

opaque_debug!(Observer);
