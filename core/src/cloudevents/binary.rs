use std::borrow::Cow;
use std::collections::BTreeMap;

use bytes::Bytes;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::headers::Headers;
use super::{attributes, structured};
use crate::header_names::{self, in_lower_case};
use crate::{Error, ErrorKind, EventId, Message, attribute, limits};

const ESCAPED_ON_NATS: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'%');
/// A longer key that is not text is replaced by a digest.
const LONGEST_HEX_KEY: usize = 64;
const STRUCTURED: &str = "application/cloudevents";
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
            if header_names::has_joints(name) {
                return emit(name, value);
            }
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
    headers: Headers,
    pub(super) properties: Vec<(Cow<'static, str>, String)>,
    pub(super) key: Option<Vec<u8>>,
    pub(super) body: Bytes,
}

impl WireMessage {
    /// A message with a body and no headers.
    pub fn new(binding: Binding, body: impl Into<Bytes>) -> Self {
        Self {
            binding,
            headers: Headers::new(),
            properties: Vec::new(),
            key: None,
            body: body.into(),
        }
    }

    /// `message` as this binding writes it.
    pub fn encode(binding: Binding, message: &Message) -> Self {
        let mut wire = Self::new(binding, message.payload().clone());
        binding.write_headers(message, |name, value| wire.push_header(name, value));
        wire
    }

    /// Adds a header.
    pub fn push_header(&mut self, name: impl Into<String>, value: impl Into<Vec<u8>>) {
        self.headers.push(&name.into(), &value.into());
    }

    /// Sets the broker's own key, which stands in for a missing `partitionkey`.
    pub fn set_key(&mut self, key: impl Into<Vec<u8>>) {
        self.key = Some(key.into());
    }

    /// Adds something that the broker knows of the message, beside its headers.
    pub fn set_property(&mut self, name: &'static str, value: impl Into<String>) {
        self.properties.push((name.into(), value.into()));
    }

    /// What the broker knows of the message, beside its headers.
    ///
    /// `subject` is its subject, routing key or topic. Kafka and NATS give a `position` that every
    /// delivery of it shares. RabbitMQ gives `exchange`, and those of `type`, `message-id`,
    /// `correlation-id`, `app-id` and `reply-to` that it has. Service Bus gives `position`, and those of
    /// `message-id`, `correlation-id`, `reply-to` and `session-id` that it has.
    pub fn property(&self, name: &str) -> Option<&str> {
        self.properties.iter().find(|(found, _)| found == name).map(|(_, value)| value.as_str())
    }

    /// The first header of this name, in any case, if it is text.
    pub fn header(&self, name: &str) -> Option<&str> {
        let (_, value) = self.headers.iter().find(|(found, _)| found.eq_ignore_ascii_case(name))?;
        std::str::from_utf8(value).ok()
    }

    /// Every header, as it came.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.headers.iter()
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
        Ok(self.complete(message))
    }

    /// Adds what the broker carried beside the event.
    pub(crate) fn complete(&self, message: Message) -> Message {
        self.with_own_key(self.with_bare_headers(message))
    }

    /// What would put the message over a limit is left out, so that no header spoils an event.
    fn with_bare_headers(&self, mut message: Message) -> Message {
        for (name, value) in self.headers.iter() {
            let name = in_lower_case(name);
            if header_names::is_bare(&name)
                && message.attribute(&name).is_none()
                && let Ok(value) = std::str::from_utf8(value)
                // RabbitMQ's `message-id` is among the headers too.
                && self.property(&name) != Some(value)
                && limits::has_room_for(&message, &name, value.trim())
            {
                message.metadata_mut().set(&name, value.trim());
            }
        }
        message
    }

    /// A key that is not plain text, such as a number or an Avro record, keeps its order too.
    fn with_own_key(&self, message: Message) -> Message {
        let bytes = self.key.as_deref().unwrap_or_default();
        if bytes.is_empty() || message.key().is_some() {
            return message;
        }
        let is_plain = |key: &&str| limits::check_text(key, limits::MAX_FIELD_BYTES).is_ok();
        if let Some(key) = self.key().filter(is_plain) {
            return message.with_key(key);
        }
        let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        match bytes.len() <= LONGEST_HEX_KEY {
            true => message.with_key(format!("0x{hex}")),
            false => message.with_key(EventId::derive("key", &hex).to_string()),
        }
    }

    fn read(&self) -> Result<Message, String> {
        let content_type = self.header("content-type");
        if content_type.is_some_and(|declared| after_prefix(declared, STRUCTURED).is_some()) {
            return self.read_structured();
        }
        let (mut own, mut bare) = (BTreeMap::new(), BTreeMap::new());
        for (header, value) in self.headers.iter() {
            let prefixed = PREFIXES.iter().find_map(|prefix| after_prefix(header, prefix));
            let name = in_lower_case(prefixed.unwrap_or(header));
            if !header_names::is_attribute(&name) {
                continue;
            }
            if prefixed.is_some() {
                let value = self.binding.unescape(value);
                let value = value.ok_or_else(|| format!("its header {header:?} is not UTF-8"))?;
                own.insert(name, value);
            } else if let Ok(value) = std::str::from_utf8(value) {
                bare.entry(name).or_insert(value);
            }
        }
        let has_prefixes = own.contains_key("specversion");
        if !has_prefixes && !bare.contains_key("specversion") {
            // The released NATS binding is structured mode with no headers to say so.
            return self.read_structured().map_err(|reason| {
                format!("it has no CloudEvents headers, and as a structured event {reason}")
            });
        }
        // Beside prefixed headers, a bare one may mean anything, and must not spoil the event.
        for (name, value) in bare {
            if !has_prefixes || attributes::is_usable(&name, value) {
                own.entry(name).or_insert(value.into());
            }
        }
        if let Some(content_type) = content_type {
            own.entry(attribute::CONTENT_TYPE.into()).or_insert(content_type.into());
        }
        attributes::read(own, self.body.clone())
    }

    /// Instrumented clients put the trace context in headers, whatever the mode.
    fn read_structured(&self) -> Result<Message, String> {
        let mut message = structured::read(&self.body, structured::Strays::Skip)?;
        if message.attribute(attribute::TRACE_PARENT).is_none() {
            for name in [attribute::TRACE_PARENT, attribute::TRACE_STATE] {
                if let Some(value) =
                    self.header(name).filter(|one| attributes::is_usable(name, one))
                {
                    message.metadata_mut().set(name, value);
                }
            }
        }
        Ok(message)
    }
}

/// The prefix may be in any case.
fn after_prefix<'t>(text: &'t str, prefix: &str) -> Option<&'t str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest)
}
