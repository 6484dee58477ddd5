//! One call of a handler: its span, origin, time-out and panic guard.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Instant;

use futures_util::FutureExt;
use jiff::Timestamp;
use tracing::Instrument;

use super::Consumer;
use crate::bus::Caller;
use crate::handler::{Route, SharedTransaction};
use crate::panics::{self, describe_panic};
use crate::store::{Blame, InboxSession};
use crate::{
    Context, Error, ErrorKind, HandlerError, Invocation, Message, Origin, TenantId, TenantScope,
    telemetry,
};

#[derive(Default)]
pub(super) struct Success {
    pub(super) replies: Vec<Message>,
    /// Whether a call blocked its thread beyond the time-out.
    pub(super) overran: bool,
}

pub(super) struct Failure {
    pub(super) error: HandlerError,
    pub(super) timed_out: bool,
    /// Whose fault it is, if more than the error says so.
    pub(super) blame: Option<Blame>,
}

impl<E: Into<HandlerError>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self { error: error.into(), timed_out: false, blame: None }
    }
}

impl Failure {
    /// A commit that the database did not answer may have been slowed by the handler's own triggers.
    pub(super) fn of_commit(error: Error, inbox: &dyn InboxSession) -> Self {
        let unanswered = (error.kind() == ErrorKind::Unavailable).then_some(Blame::Doubtful);
        let failure = Self::from(error);
        Self { blame: inbox.blame_in(&failure.error, true).or(unanswered), ..failure }
    }
}

impl Consumer {
    /// Calls the handler once for a batch, or else once for each message.
    pub(super) async fn call(
        &self,
        route: &Route,
        messages: &[Message],
        attempt: u32,
        transaction: Option<&SharedTransaction>,
    ) -> Result<Success, Failure> {
        let size = if route.takes_batches { messages.len().max(1) } else { 1 };
        let mut success = Success::default();
        // No call of a shared commit should be made only to be rolled back.
        if messages.len() > size {
            self.check_expiry(messages)?;
        }
        for messages in messages.chunks(size) {
            self.check_expiry(messages)?;
            let started = Instant::now();
            success.replies.extend(self.call_once(route, messages, attempt, transaction).await?);
            success.overran |= started.elapsed() > self.wired.settings.timeout;
        }
        Ok(success)
    }

    pub(super) fn timed_out(&self) -> Failure {
        let error = format!("the handler timed out after {:?}", self.wired.settings.timeout);
        Failure { timed_out: true, ..error.into() }
    }

    async fn call_once(
        &self,
        route: &Route,
        messages: &[Message],
        attempt: u32,
        transaction: Option<&SharedTransaction>,
    ) -> Result<Option<Message>, Failure> {
        let (started, origin) = (Instant::now(), Origin::caused_by_all(messages));
        if let Some(mut lent) = transaction.and_then(|shared| shared.try_lock().ok())
            && let Some(open) = &mut lent.transaction
        {
            open.start_call(&origin, &self.scope_of(route, messages)?.parts).await?;
        }
        let called = Instant::now();
        let context = Context::new(self.surroundings.clone(), attempt);
        let shared: Arc<[Message]> = messages.into();
        let _listed = self.signals.list_call(shared.clone());
        let (wired, handled) = (self.wired.clone(), shared.clone());
        let secrets = Box::new(move || wired.secrets(&handled));
        let invocation = Invocation {
            messages: shared,
            context: context.clone(),
            transaction: transaction.cloned(),
        };
        let timeout = self.wired.settings.timeout;
        // The handler's future is dropped inside the guard too: its destructors may panic.
        let guarded = AssertUnwindSafe(async {
            let handled = tokio::time::timeout(timeout, route.service.invoke(invocation)).await;
            match handled {
                Ok(Ok(())) => {}
                Ok(Err(error)) if started.elapsed() < timeout || error.is_permanent() => {
                    return Err(error.into());
                }
                // One that blocked its thread past the time-out finds its connection closed.
                Ok(Err(_)) | Err(_) => return Err(self.timed_out()),
            }
            let reply = context.replace_reply(None).zip(messages.first());
            reply.map(|(reply, command)| self.address(reply, command)).transpose()
        });

        let span =
            telemetry::process_span(messages, &self.wired.spec, &*self.node.transport, attempt);
        let caller = Caller::new(timeout, self.node.work.awaiting.clone());
        let guarded = panics::SECRETS.scope(secrets, guarded.catch_unwind());
        let result = caller.scope(origin.scope(guarded)).instrument(span.clone()).await;
        let result = result
            .unwrap_or_else(|panic| Err(format!("the handler {}", describe_panic(&*panic)).into()));
        let result = result.map_err(|failure| match caller.outage() {
            Some(outage) if failure.timed_out => {
                Failure { blame: Some(Blame::Outage), timed_out: true, ..outage.into() }
            }
            Some(_) => Failure { blame: Some(Blame::Outage), ..failure },
            None => failure,
        });
        let error_type = result.as_ref().err().map(|failure| match failure.timed_out {
            true => "timeout",
            false => "handler",
        });
        if let Some(error_type) = error_type {
            telemetry::record_error(&span, error_type);
        }
        if self.wired.settings.fair {
            self.cost.lock().note(messages.len(), called.elapsed());
        }
        self.node.observer.metrics().processed(
            self.name(),
            messages,
            started.elapsed(),
            error_type,
        );
        result
    }

    /// The messages of one call have one tenant, if there is a hook.
    fn scope_of(&self, route: &Route, messages: &[Message]) -> Result<TenantScope, Failure> {
        let hook = self.wired.tenant_hooks.scope.as_ref().filter(|_| route.connection.is_some());
        let Some(hook) = hook else { return Ok(TenantScope::new()) };
        // With no scope at all, a message with no tenant would have the login's own rights.
        let tenant = messages.first().and_then(Message::tenant).unwrap_or(TenantId::none());
        panics::guarded(|| hook(tenant))
            .map_err(|panic| format!("the tenant's scope {panic}").into())
    }

    /// The present, as a test may have moved it.
    pub(super) fn now(&self) -> Timestamp {
        let ahead = self.node.inbox.as_ref().map(|inbox| inbox.clock_advanced());
        Timestamp::now().checked_add(ahead.unwrap_or_default()).unwrap_or(Timestamp::MAX)
    }

    pub(super) fn check_expiry(&self, messages: &[Message]) -> Result<(), HandlerError> {
        let first = messages.iter().filter_map(Message::expires_at).min();
        first.filter(|at| *at < self.now()).map_or(Ok(()), |at| Err(HandlerError::expired(at)))
    }
}
