use std::borrow::Cow;
use std::collections::BTreeMap;

use bytes::Bytes;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::{attributes, structured};
use crate::{Error, ErrorKind, Message, attribute, limits};

const ESCAPED_ON_NATS: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'%');
const PREFIXES: [&str; 4] = ["ce-", "ce_", "cloudevents_", "cloudevents:"];

/// How one kind of broker spells CloudEvents attributes as headers. For another broker, take `Amqp`,
/// or `Nats` if its header values must be plain ASCII.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Binding {
    /// `ce_id`, with plain values and a `content-type` header.
    Kafka,
    /// `ce-id`, with plain values. `content-type` stands for the AMQP property.
    Amqp,
    /// `ce-id`, with percent-encoded values.
    Nats,
}

impl Binding {
    /// Calls `emit` with the name and value of each header for `message`. The body is its payload.
    pub fn write_headers(self, message: &Message, mut emit: impl FnMut(&str, &str)) {
        let mut header = String::with_capacity(32);
        header.push_str(if self == Self::Kafka { "ce_" } else { "ce-" });
        attributes::write(message, |name, value| {
            header.truncate(3);
            header.push_str(name);
            emit(&header, &self.escape(value));
            // Instrumented clients that know nothing of CloudEvents look for the bare name.
            if name == attribute::TRACE_PARENT && value.is_ascii() && value == value.trim() {
                emit(name, value);
            }
        });
        let name = if self == Self::Nats { "ce-datacontenttype" } else { "content-type" };
        emit(name, &self.escape(message.content_type()));
    }

    fn escape(self, value: &str) -> Cow<'_, str> {
        match self {
            Self::Nats => utf8_percent_encode(value, ESCAPED_ON_NATS).into(),
            _ => value.into(),
        }
    }

    fn unescape(self, value: &[u8]) -> Option<Cow<'_, str>> {
        let text = std::str::from_utf8(value).ok()?;
        if self != Self::Nats {
            return Some(text.into());
        }
        let unquoted = text.strip_prefix('"').and_then(|text| text.strip_suffix('"'));
        percent_decode_str(unquoted.unwrap_or(text)).decode_utf8().ok()
    }
}

/// A message as a broker handed it over, not yet known to be a CloudEvent.
#[derive(Clone, Debug)]
pub struct WireMessage {
    pub(super) binding: Binding,
    pub(super) headers: Vec<(String, Vec<u8>)>,
    pub(super) key: Option<Vec<u8>>,
    pub(super) body: Bytes,
}

impl WireMessage {
    /// A message with a body and no headers.
    pub fn new(binding: Binding, body: impl Into<Bytes>) -> Self {
        Self { binding, headers: Vec::new(), key: None, body: body.into() }
    }

    /// `message` as this binding writes it.
    pub fn encode(binding: Binding, message: &Message) -> Self {
        let mut wire = Self::new(binding, message.payload().clone());
        binding.write_headers(message, |name, value| wire.push_header(name, value));
        wire
    }

    /// Adds a header.
    pub fn push_header(&mut self, name: impl Into<String>, value: impl Into<Vec<u8>>) {
        self.headers.push((name.into(), value.into()));
    }

    /// Sets the broker's own key, which stands in for a missing `partitionkey`.
    pub fn set_key(&mut self, key: impl Into<Vec<u8>>) {
        self.key = Some(key.into());
    }

    /// The first header of this name, in any case, if it is text.
    pub fn header(&self, name: &str) -> Option<&str> {
        let (_, value) = self.headers.iter().find(|(found, _)| found.eq_ignore_ascii_case(name))?;
        std::str::from_utf8(value).ok()
    }

    /// Every header, as it came.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.headers.iter().map(|(name, value)| (name.as_str(), value.as_slice()))
    }

    /// The broker's own key, if it has one and it is text.
    pub fn key(&self) -> Option<&str> {
        std::str::from_utf8(self.key.as_deref()?).ok()
    }

    /// The body, untouched.
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// Reads it as a CloudEvent in either content mode.
    pub fn decode(&self) -> Result<Message, Error> {
        let message = self
            .read()
            .map_err(|reason| Error::new(ErrorKind::Invalid, "read a CloudEvent", reason))?;
        Ok(self.with_own_key(message))
    }

    pub(super) fn with_own_key(&self, message: Message) -> Message {
        let usable = |key: &&str| {
            !key.is_empty() && limits::check_text(key, limits::MAX_FIELD_BYTES).is_ok()
        };
        match self.key().filter(|_| message.key().is_none()).filter(usable) {
            Some(key) => message.with_key(key),
            None => message,
        }
    }

    fn read(&self) -> Result<Message, String> {
        let content_type = self.header("content-type");
        let declared = content_type.unwrap_or_default().to_ascii_lowercase();
        if declared.starts_with("application/cloudevents") {
            return structured::read(&self.body);
        }
        let mut found = BTreeMap::new();
        for (header, value) in &self.headers {
            let mut name = header.to_ascii_lowercase();
            let prefix = PREFIXES.iter().find(|prefix| name.starts_with(**prefix));
            name.drain(..prefix.map_or(0, |prefix| prefix.len()));
            if !limits::is_attribute_name(&name) {
                continue;
            }
            if prefix.is_some() {
                let value = self.binding.unescape(value);
                let value = value.ok_or_else(|| format!("its header {header:?} is not UTF-8"))?;
                found.insert(name, value.into_owned());
            } else if let Ok(value) = std::str::from_utf8(value) {
                found.entry(name).or_insert_with(|| value.to_owned());
            }
        }
        if !found.contains_key("specversion") {
            // The released NATS binding is structured mode with no headers to say so.
            return structured::read(&self.body).map_err(|reason| {
                format!("it has no CloudEvents headers, and as a structured event {reason}")
            });
        }
        if let Some(content_type) = content_type {
            let name = attribute::CONTENT_TYPE.to_owned();
            found.entry(name).or_insert_with(|| content_type.to_owned());
        }
        attributes::read(found, self.body.clone())
    }
}
