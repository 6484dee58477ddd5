use crate::error::abridged;
use crate::limits::MAX_REASON_BYTES;
use crate::{EventId, Message, attribute};

/// A message that is out of attempts, with the reason.
#[derive(Clone, Debug)]
pub struct DeadLetter {
    message: Message,
    subscription: Option<String>,
    attempts: u32,
    reason: String,
}

impl DeadLetter {
    /// A dead letter of `subscription`, or of the relay if that is `None`.
    pub fn new(message: Message, subscription: Option<&str>, attempts: u32, reason: &str) -> Self {
        let subscription = subscription.map(str::to_owned);
        let reason = abridged(&message.secrets().hide(reason), MAX_REASON_BYTES);
        Self { message, subscription, attempts, reason }
    }

    /// The message, with its raw payload.
    pub fn message(&self) -> &Message {
        &self.message
    }

    /// The subscription that gave up on it; `None` if it could not be sent.
    pub fn subscription(&self) -> Option<&str> {
        self.subscription.as_deref()
    }

    /// How many attempts were made.
    pub fn attempts(&self) -> u32 {
        self.attempts
    }

    /// The last failure, with its causes.
    pub fn reason(&self) -> &str {
        &self.reason
    }

    /// Whether it is a command whose caller or saga waited, and may have been told that it failed.
    pub fn is_request(&self) -> bool {
        self.message.is_awaited()
    }

    /// The form in which a broker keeps it. `origin` is the transport's own note of where a replay
    /// must go.
    pub fn to_buried(&self, origin: &str) -> Message {
        let mut message = self.message.clone();
        let metadata = message.metadata_mut();
        metadata.set(attribute::DEAD_REASON, &self.reason);
        metadata.set(attribute::DEAD_ATTEMPTS, self.attempts.to_string());
        metadata.set(attribute::DEAD_ORIGIN, origin);
        message
    }

    /// The inverse of [`to_buried`](Self::to_buried): the dead letter and its origin.
    pub fn from_buried(mut message: Message, subscription: &str) -> (Self, String) {
        let attributes = &mut message.metadata_mut().attributes;
        let mut take = |name| attributes.remove(name).unwrap_or_default();
        let (reason, origin) = (take(attribute::DEAD_REASON), take(attribute::DEAD_ORIGIN));
        let attempts = take(attribute::DEAD_ATTEMPTS).parse().unwrap_or(0);
        (Self::new(message, Some(subscription), attempts, &reason), origin)
    }

    /// The message to send again. Every subscription but the one that failed skips it.
    pub fn to_replay(&self) -> Message {
        let mut message = self.message.clone();
        let metadata = message.metadata_mut();
        metadata.set(attribute::REPLAY, EventId::generate().to_string());
        if let Some(subscription) = &self.subscription {
            metadata.set(attribute::REPLAY_FOR, subscription);
        }
        message
    }
}
