use bytes::Bytes;

use crate::envelope::Metadata;
use crate::{Envelope, attribute};

/// An envelope whose payload is bytes: what is stored and sent. Cloning it is cheap.
pub type Message = Envelope<Bytes>;

impl Message {
    /// A message with no Rust type behind it. Its content type is JSON unless you set another.
    pub fn raw(event_type: impl Into<String>, payload: impl Into<Bytes>) -> Self {
        Self::from_parts(Metadata::fresh(event_type.into()), payload.into())
    }

    /// The encoded event.
    pub fn payload(&self) -> &Bytes {
        &self.data
    }

    /// Replaces the payload.
    #[must_use]
    pub fn with_payload(mut self, payload: impl Into<Bytes>) -> Self {
        self.data = payload.into();
        self
    }

    /// Sets the payload's media type.
    #[must_use]
    pub fn with_content_type(mut self, content_type: &str) -> Self {
        self.metadata_mut().set_content_type(content_type);
        self
    }

    /// Whether exactly one subscription gets it.
    pub fn is_command(&self) -> bool {
        self.attribute(attribute::COMMAND).is_some()
    }

    /// Whether it is a command that must wait until its receiver exists.
    #[doc(hidden)]
    pub fn needs_receiver(&self) -> bool {
        let exempt = [attribute::REPLAY_FOR, attribute::HANDED_OVER];
        self.is_command() && exempt.iter().all(|name| self.attribute(name).is_none())
    }
}
