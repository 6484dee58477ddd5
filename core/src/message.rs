use bytes::Bytes;

use crate::envelope::Metadata;
use crate::redact::Sensitive;
use crate::{Codec, Envelope, Error, ErrorKind, Event, attribute};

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

    /// The typed event, upgraded if it has an older version or a former name.
    pub fn decode<E: Event>(&self) -> Result<Envelope<E>, Error> {
        let (name, version) = (self.event_type(), self.version());
        let event = if name != E::NAME && !E::FORMER_NAMES.contains(&name) {
            Err(format!("its type is {name:?}").into())
        } else if version > E::VERSION {
            Err(format!("it has version {version}, and this build knows {}", E::VERSION).into())
        } else if name == E::NAME && version == E::VERSION {
            E::Codec::decode(self.payload())
        } else {
            E::upgrade(self)
        };
        let data = event.map_err(|cause| {
            Error::new(ErrorKind::Invalid, format!("decode {}", E::NAME), cause)
        })?;
        let mut envelope = Envelope { metadata: self.metadata.clone(), data };
        envelope.mark_sensitive(&Sensitive::of::<E>());
        if name != E::NAME || version != E::VERSION {
            let metadata = envelope.metadata_mut();
            metadata.event_type = E::NAME.to_owned();
            metadata.set(attribute::VERSION, E::VERSION.to_string());
        }
        Ok(envelope)
    }
}

/// What can be published: an [`Event`], an [`Envelope`] of one, or a [`Message`].
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be published",
    note = "publish an event, an `Envelope` or a `Message`, by value",
    note = "to make an event, add `#[derive(ferrybox::Event)]` and `#[event(name = \"...\")]`"
)]
pub trait IntoMessage {
    /// Encodes the payload.
    fn into_message(self) -> Result<Message, Error>;
}

impl IntoMessage for Message {
    fn into_message(self) -> Result<Message, Error> {
        Ok(self)
    }
}

impl<E: Event> IntoMessage for Envelope<E> {
    fn into_message(self) -> Result<Message, Error> {
        let payload = E::Codec::encode(&self.data).map_err(|cause| {
            Error::new(ErrorKind::Invalid, format!("encode {}", E::NAME), cause)
        })?;
        Ok(Envelope { metadata: self.metadata, data: payload.into() })
    }
}

#[diagnostic::do_not_recommend]
impl<E: Event> IntoMessage for E {
    fn into_message(self) -> Result<Message, Error> {
        Envelope::new(self).into_message()
    }
}
