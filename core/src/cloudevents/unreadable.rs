//! Carries a message that is no CloudEvent through storage, so that it can be read again later.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use serde::{Deserialize, Serialize};

use super::{Binding, WireMessage};
use crate::envelope::{Metadata, now};
use crate::limits::MAX_ATTRIBUTE_BYTES;
use crate::{CorrelationId, EventId, Message, attribute};

/// The type under which a message that could not be read is kept, with its body as the payload.
pub const UNREADABLE: &str = "ferrybox.unreadable";

const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b'"').add(b'\\');

#[derive(Serialize, Deserialize)]
struct Raw {
    binding: Binding,
    key: Option<String>,
    headers: Vec<(String, String)>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    properties: Vec<(String, String)>,
}

impl WireMessage {
    /// Wraps the raw bytes as a message of type [`UNREADABLE`]. The key, properties and headers are kept as
    /// far as they fit in 12 KiB.
    #[doc(hidden)]
    pub fn to_unreadable(&self) -> Message {
        let escape = |bytes: &[u8]| percent_encode(bytes, ESCAPED).to_string();
        let mut room = MAX_ATTRIBUTE_BYTES * 3 / 4;
        let mut fits = |size: usize| room.checked_sub(size + 8).map(|left| room = left).is_some();
        let key = self.key.as_deref().map(escape).filter(|key| fits(key.len()));
        let properties = (self.properties.iter())
            .map(|(name, value)| (name.to_string(), escape(value.as_bytes())))
            .filter(|(name, value)| fits(name.len() + value.len()))
            .collect();
        let headers = self
            .headers()
            .map(|(name, value)| (escape(name.as_bytes()), escape(value)))
            .filter(|(name, value)| fits(name.len() + value.len()))
            .collect();
        let raw = Raw { binding: self.binding, key, headers, properties };

        let (id, correlation_id) = (EventId::generate(), CorrelationId::generate());
        let mut metadata = Metadata::new(id, UNREADABLE.to_owned(), now(), correlation_id);
        metadata.source = "unknown".to_owned();
        metadata.set_content_type("application/octet-stream");
        metadata.set(attribute::RAW, serde_json::to_string(&raw).unwrap_or_default());
        Message::from_parts(metadata, self.body.clone())
    }

    /// The inverse of [`to_unreadable`](Self::to_unreadable).
    #[doc(hidden)]
    pub fn from_unreadable(message: &Message) -> Option<Self> {
        let raw = message.attribute(attribute::RAW).filter(|_| message.event_type() == UNREADABLE);
        let raw: Raw = serde_json::from_str(raw?).ok()?;
        let unescape = |text: &str| percent_decode_str(text).collect::<Vec<u8>>();
        let mut wire = Self::new(raw.binding, message.payload().clone());
        wire.key = raw.key.as_deref().map(unescape);
        for (name, value) in &raw.headers {
            wire.push_header(percent_decode_str(name).decode_utf8_lossy(), unescape(value));
        }
        for (name, value) in raw.properties {
            let value = percent_decode_str(&value).decode_utf8_lossy().into_owned();
            wire.properties.push((name.into(), value));
        }
        Some(wire)
    }
}
