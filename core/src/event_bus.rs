use std::sync::Arc;

use async_trait::async_trait;

use crate::{Due, Error, ErrorKind, EventId, IntoMessage, Message};

/// Somewhere to publish, for code that should not know where.
///
/// Hold it as `Arc<dyn EventBus>`. A `Bus` sends straight to a transport; an outbox's bus commits
/// each call in a transaction of its own.
#[async_trait]
pub trait EventBus: Send + Sync {
    /// Publishes `messages`, and returns one outcome for each, in the same order. `Ok` means that
    /// the message is confirmed. After an error of kind
    /// [`Unavailable`](ErrorKind::Unavailable) it may still arrive.
    async fn publish_messages(&self, messages: Vec<Message>) -> Vec<Result<EventId, Error>>;

    /// Stores `message` to be published when it is due. Only a bus with an outbox can; the error of
    /// any other is of kind [`Setup`](ErrorKind::Setup).
    async fn publish_message_later(&self, _due: Due, message: Message) -> Result<EventId, Error> {
        let reason = "this bus has no outbox to keep it in; use `Outbox::bus`";
        Err(Error::new(ErrorKind::Setup, format!("publish {} later", message.event_type()), reason))
    }

    /// Like [`publish_message_later`](Self::publish_message_later), for an event, after a delay or at
    /// an instant.
    fn publish_later(
        &self,
        due: impl Into<Due>,
        event: impl IntoMessage,
    ) -> impl Future<Output = Result<EventId, Error>> + Send
    where
        Self: Sized,
    {
        let (due, message) = (due.into(), event.into_message());
        async move { self.publish_message_later(due, message?).await }
    }

    /// Publishes one event, and returns its id once it is confirmed.
    fn publish(
        &self,
        event: impl IntoMessage,
    ) -> impl Future<Output = Result<EventId, Error>> + Send
    where
        Self: Sized,
    {
        let message = event.into_message();
        async move { self.publish_messages(vec![message?]).await.pop().unwrap_or_else(no_outcome) }
    }

    /// Publishes many events at once, with one outcome for each. If one cannot be encoded, none is
    /// sent.
    fn publish_all<M: IntoMessage>(
        &self,
        events: impl IntoIterator<Item = M>,
    ) -> impl Future<Output = Vec<Result<EventId, Error>>> + Send
    where
        Self: Sized,
    {
        let encoded: Vec<_> = events.into_iter().map(M::into_message).collect();
        async move {
            let count = encoded.len();
            match encoded.into_iter().collect() {
                Ok(messages) => self.publish_messages(messages).await,
                Err(error) => vec![Err(error); count],
            }
        }
    }
}

pub(crate) fn no_outcome() -> Result<EventId, Error> {
    Err(Error::new(ErrorKind::Unavailable, "publish", "no confirmation came in time"))
}

#[async_trait]
impl<B: EventBus + ?Sized> EventBus for Arc<B> {
    async fn publish_messages(&self, messages: Vec<Message>) -> Vec<Result<EventId, Error>> {
        (**self).publish_messages(messages).await
    }

    async fn publish_message_later(&self, due: Due, message: Message) -> Result<EventId, Error> {
        (**self).publish_message_later(due, message).await
    }
}
