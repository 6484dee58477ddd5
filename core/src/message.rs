use bytes::Bytes;

use crate::envelope::Metadata;
use crate::event::Notice;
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

    /// Sets the [version](crate::Event::VERSION) of the event that the payload is. The default is 1.
    #[must_use]
    pub fn with_version(mut self, version: u32) -> Self {
        match version {
            1 => drop(self.metadata_mut().attributes.remove(attribute::VERSION)),
            _ => self.metadata_mut().set(attribute::VERSION, version.to_string()),
        }
        self
    }

    /// Marks it as [one that nobody needs to take](crate::Event::IS_OPTIONAL).
    #[must_use]
    pub fn optional(mut self) -> Self {
        self.metadata_mut().set(attribute::OPTIONAL, "true");
        self
    }

    /// Whether exactly one subscription gets it.
    pub fn is_command(&self) -> bool {
        self.attribute(attribute::COMMAND).is_some()
    }

    /// Addresses it to the saga instance that sent `command`, if one did.
    pub(crate) fn answering(mut self, command: &Self) -> Self {
        if let Some(sender) = command.attribute(attribute::FROM_SAGA) {
            self.metadata_mut()
                .set(attribute::TO_SAGA, format!("{sender}/{}", command.event_type()));
        }
        self
    }

    /// Whether it is a command whose caller or saga waits for the answer.
    #[cfg(feature = "runtime")]
    pub(crate) fn is_awaited(&self) -> bool {
        [attribute::REPLY_TO, attribute::FROM_SAGA]
            .iter()
            .any(|name| self.attribute(name).is_some())
    }

    /// Whether nobody need take it: it is optional, or tells of a failure that no saga waits for.
    #[doc(hidden)]
    pub fn may_go_unheard(&self) -> bool {
        let is_optional = self.attribute(attribute::OPTIONAL).is_some() && !self.is_command();
        (is_optional || Notice::is_type(self.event_type()))
            && self.attribute(attribute::TO_SAGA).is_none()
    }

    /// Whether it is a command that must wait until its receiver exists.
    pub fn needs_receiver(&self) -> bool {
        let exempt = [attribute::REPLAY_FOR, attribute::HANDED_OVER];
        self.is_command() && exempt.iter().all(|name| self.attribute(name).is_none())
    }
}
