//! One call of a handler: its span, origin, time-out and panic guard.

use std::panic::AssertUnwindSafe;
use std::time::Instant;

use futures_util::FutureExt;
use tracing::Instrument;

use super::Consumer;
use crate::handler::{Route, SharedTransaction};
use crate::service::describe_panic;
use crate::{Context, HandlerError, Invocation, Message, Origin, attribute, telemetry};

pub(super) struct Failure {
    pub(super) error: HandlerError,
    pub(super) timed_out: bool,
}

impl<E: Into<HandlerError>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self { error: error.into(), timed_out: false }
    }
}

impl Consumer {
    /// Calls the handler once for a batch, or else once for each message. Returns the replies.
    pub(super) async fn call(
        &self,
        route: &Route,
        messages: &[Message],
        attempt: u32,
        transaction: Option<&SharedTransaction>,
    ) -> Result<Vec<Message>, Failure> {
        let size = if route.takes_batches { messages.len().max(1) } else { 1 };
        let mut replies = Vec::new();
        for messages in messages.chunks(size) {
            replies.extend(self.call_once(route, messages, attempt, transaction).await?);
        }
        Ok(replies)
    }

    async fn call_once(
        &self,
        route: &Route,
        messages: &[Message],
        attempt: u32,
        transaction: Option<&SharedTransaction>,
    ) -> Result<Option<Message>, Failure> {
        let context = Context::new(self.surroundings.clone(), attempt);
        let invocation = Invocation {
            messages: messages.into(),
            context: context.clone(),
            transaction: transaction.cloned(),
        };
        let origin = Origin::caused_by_all(messages);
        let timeout = self.wired.settings.timeout;
        // The handler's future is dropped inside the guard too: its destructors may panic.
        let guarded = AssertUnwindSafe(async {
            let handled = tokio::time::timeout(timeout, route.service.invoke(invocation)).await;
            handled.map_err(|_| Failure {
                error: format!("the handler timed out after {timeout:?}").into(),
                timed_out: true,
            })??;
            let reply = context.replace_reply(None).zip(messages.first());
            reply.map(|(reply, command)| self.address(reply, command)).transpose()
        });

        let system = self.node.transport.capabilities().system;
        let span = telemetry::process_span(messages, self.name(), system, attempt);
        let started = Instant::now();
        let result = origin.scope(guarded.catch_unwind()).instrument(span.clone()).await;
        let result = result
            .unwrap_or_else(|panic| Err(format!("the handler {}", describe_panic(&*panic)).into()));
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

    /// Tells a waiting requester that its command is dead. If this is lost, it times out instead.
    pub(super) fn send_failure_reply(&self, command: &Message, reason: &str) {
        let Some(reply_to) = command.attribute(attribute::REPLY_TO) else { return };
        let mut reply = Origin::caused_by(command).sync_scope(|| Message::raw(reply_to, "null"));
        reply.metadata_mut().set(attribute::REPLY_ERROR, reason);
        let bus = self.node.bus.clone();
        tokio::spawn(async move { crate::EventBus::publish(&bus, reply).await });
    }
}
