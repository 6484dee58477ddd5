//! What a handler takes first, and what it may return.

use crate::event::Sensitive;
use crate::{Codec, Command, Envelope, Event, HandlerError, IntoMessage, Message};

/// The facts about an event type that are needed once the type itself is erased.
#[derive(Clone, Copy, Debug)]
pub struct EventType {
    /// See [`Event::NAME`].
    pub name: &'static str,
    /// See [`Event::VERSION`].
    pub version: u32,
    /// See [`Codec::CONTENT_TYPE`].
    pub content_type: &'static str,
    /// See [`Event::IS_COMMAND`].
    pub is_command: bool,
    former_names: &'static [&'static str],
    pub(crate) sensitive: fn() -> String,
}

impl EventType {
    /// The facts about `E`.
    pub const fn of<E: Event>() -> Self {
        Self {
            name: E::NAME,
            version: E::VERSION,
            content_type: <E::Codec as Codec<E>>::CONTENT_TYPE,
            is_command: E::IS_COMMAND,
            former_names: E::FORMER_NAMES,
            sensitive: Sensitive::of::<E>,
        }
    }

    /// The message, with the sensitive fields that this type has and its publisher may not know of.
    pub(crate) fn marked(&self, message: &Message) -> Message {
        let mut message = message.clone();
        message.mark_sensitive(&(self.sensitive)());
        message
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        [self.name].into_iter().chain(self.former_names.iter().copied())
    }
}

/// One envelope: typed, or raw.
#[diagnostic::on_unimplemented(
    message = "a handler takes events in an `Envelope`, and `{Self}` is none",
    note = "write `Envelope<MyEvent>`, or `Message` for raw bytes"
)]
pub trait Single: Sized + Send + 'static {
    const EVENT: Option<EventType>;
    fn read(message: &Message) -> Result<Self, HandlerError>;
}

impl<E: Event> Single for Envelope<E> {
    const EVENT: Option<EventType> = Some(EventType::of::<E>());

    fn read(message: &Message) -> Result<Self, HandlerError> {
        message.decode().map_err(HandlerError::permanent)
    }
}

impl Single for Message {
    const EVENT: Option<EventType> = None;

    fn read(message: &Message) -> Result<Self, HandlerError> {
        Ok(message.clone())
    }
}

/// A handler's first argument: one envelope, or a batch.
#[diagnostic::on_unimplemented(
    message = "a handler's first argument is an `Envelope`, and this one's is `{Self}`",
    label = "check its first argument",
    note = "write `Envelope<MyEvent>`, `Message` for raw bytes, or a `Vec` of either for a batch"
)]
pub trait Input: Sized + Send + 'static {
    type Item: Single;
    const IS_BATCH: bool;
    fn read(messages: &[Message]) -> Result<Self, HandlerError>;
}

impl<T> Input for Envelope<T>
where
    Self: Single,
{
    type Item = Self;
    const IS_BATCH: bool = false;

    fn read(messages: &[Message]) -> Result<Self, HandlerError> {
        Single::read(messages.first().ok_or("the handler was called with no message")?)
    }
}

impl<S: Single> Input for Vec<S> {
    type Item = S;
    const IS_BATCH: bool = true;

    fn read(messages: &[Message]) -> Result<Self, HandlerError> {
        messages.iter().map(S::read).collect()
    }
}

/// What a handler of `I` returns when it succeeds: nothing, or its command's reply.
#[diagnostic::on_unimplemented(
    message = "a handler of `{I}` cannot succeed with `{Self}`",
    label = "check what it returns",
    note = "return `Ok(())`; only a command's handler returns a value, which is its `reply = ..` type"
)]
pub trait Output<I>: Send + 'static {
    const REPLY: Option<EventType>;
    fn into_reply(self) -> Result<Option<Message>, HandlerError>;
}

impl<I> Output<I> for () {
    const REPLY: Option<EventType> = None;

    fn into_reply(self) -> Result<Option<Message>, HandlerError> {
        Ok(None)
    }
}

#[diagnostic::do_not_recommend]
impl<C: Command<Reply = R>, R: Event> Output<Envelope<C>> for R {
    const REPLY: Option<EventType> = Some(EventType::of::<R>());

    fn into_reply(self) -> Result<Option<Message>, HandlerError> {
        self.into_message().map(Some).map_err(HandlerError::permanent)
    }
}
