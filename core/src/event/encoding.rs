//! From an event to a message, and back.

use super::{Event, Sensitive};
use crate::envelope::Metadata;
use crate::{Codec, Envelope, Error, ErrorKind, Message, attribute};

impl<E: Event> Envelope<E> {
    /// Wraps an event, with a new id and whatever the current [`Origin`](crate::Origin) supplies.
    pub fn new(event: E) -> Self {
        let mut metadata = Metadata::fresh(E::NAME.to_owned());
        metadata.key = event.key();
        metadata.set_content_type(<E::Codec as Codec<E>>::CONTENT_TYPE);
        if E::VERSION != 1 {
            metadata.set(attribute::VERSION, E::VERSION.to_string());
        }
        if E::IS_COMMAND {
            metadata.set(attribute::COMMAND, "true");
        }
        if E::IS_OPTIONAL {
            metadata.set(attribute::OPTIONAL, "true");
        }
        let sensitive = Sensitive::of::<E>();
        if !sensitive.is_empty() {
            metadata.set(attribute::MASKED, sensitive);
        }
        if let Some(destination) = E::DESTINATION {
            metadata.set(attribute::DESTINATION, destination);
        }
        Self::from_parts(metadata, event)
    }

    /// The event. It reaches a method of the event that has the name of one of the envelope's.
    pub fn event(&self) -> &E {
        &self.data
    }

    /// The event, without its envelope.
    pub fn into_event(self) -> E {
        self.data
    }
}

impl Message {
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
