use std::sync::Arc;
use std::time::Duration;

use super::hooks::{BatchReport, FailureReport, HandledBatch, Hooks, call};
use crate::telemetry::Metrics;
use crate::transport::DeadLetter;
use crate::{Error, Message};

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
        self.failure(subscription, letter.message(), attempts, cause, None);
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
        let subscription = Some(subscription).filter(|name| !name.is_empty());
        self.failure(subscription, message, attempts, cause, Some(wait));
    }

    fn failure(
        &self,
        subscription: Option<&str>,
        message: &Message,
        attempts: u32,
        reason: &str,
        retry_in: Option<Duration>,
    ) {
        let (subscription, message) = (subscription.map(str::to_owned), message.clone());
        let reason = reason.to_owned();
        call(
            &self.hooks.failure,
            &FailureReport { subscription, message, attempts, reason, retry_in },
        );
    }

    pub(crate) fn handled(&self, subscription: &str, messages: impl FnOnce() -> Vec<Message>) {
        let messages = if self.hooks.handled.is_empty() { Vec::new() } else { messages() };
        if !messages.is_empty() {
            let subscription = subscription.to_owned();
            call(&self.hooks.handled, &HandledBatch { subscription, messages });
        }
    }

    pub(crate) fn duplicate(&self, subscription: &str, message: &Message) {
        log_about!(debug, message, subscription, "duplicate skipped");
        self.metrics.duplicate(subscription);
    }

    pub(crate) fn expired(&self, subscription: &str, message: &Message) {
        log_about!(warn, message, subscription, "expired before it was handled");
        self.metrics.expired(subscription);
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
