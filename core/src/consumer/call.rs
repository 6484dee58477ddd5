//! One call of a handler: its span, origin, time-out and panic guard.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Instant;

use futures_util::FutureExt;
use tracing::Instrument;

use super::Consumer;
use crate::bus::Caller;
use crate::handler::{Route, SharedTransaction};
use crate::panics::{self, describe_panic};
use crate::store::{Blame, InboxSession};
use crate::{
    Context, Error, ErrorKind, HandlerError, Invocation, Message, Origin, attribute, telemetry,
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
        for messages in messages.chunks(size) {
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
            open.start_call(&origin).await?;
        }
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
        self.node.observer.metrics().processed(
            self.name(),
            messages,
            started.elapsed(),
            error_type,
        );
        result
    }

    /// Sends a reply to the requester that waits for it, if there is one.
    fn address(&self, mut reply: Message, command: &Message) -> Result<Message, Failure> {
        if let Some(reply_to) = command.attribute(attribute::REPLY_TO) {
            let metadata = reply.metadata_mut();
            reply_to.clone_into(&mut metadata.event_type);
            metadata.attributes.remove(attribute::DESTINATION);
        }
        Ok(self.node.publisher.prepare(reply).map_err(HandlerError::permanent)?)
    }

    /// The address of the requester that waits for this subscription's answer. Others that see a
    /// command, such as an audit, do not answer it.
    pub(super) fn waiting_caller<'m>(&self, command: &'m Message) -> Option<&'m str> {
        command.attribute(attribute::REPLY_TO).filter(|_| self.wired.spec.takes_commands())
    }

    /// Tells a waiting requester that its command is refused or dead. If this is lost, it times out
    /// instead.
    pub(super) fn send_failure_reply(&self, command: &Message, reason: &str) {
        let Some(reply_to) = self.waiting_caller(command) else { return };
        let mut reply = Origin::caused_by(command).sync_scope(|| Message::raw(reply_to, "null"));
        reply.metadata_mut().set(attribute::REPLY_ERROR, reason);
        let bus = self.node.bus.clone();
        tokio::spawn(async move { crate::EventBus::publish(&bus, reply).await });
    }
}
