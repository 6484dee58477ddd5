//! CloudEvents in the AMQP 1.0 binding's binary mode.

use fe2o3_amqp::types::messaging::{
    AmqpValue, ApplicationProperties, Body, Data, Message as Amqp, MessageId, Properties,
    annotations::OwnedKey,
};
use fe2o3_amqp::types::primitives::{OrderedMap, SimpleValue, Value};
use ferrybox_core::Message;
use ferrybox_core::cloudevents::{Binding, WireMessage};
use ferrybox_core::jiff::Timestamp;
use ferrybox_core::transport::{Received, dedup_id, shard_of};
use ferrybox_core::uuid::Uuid;

pub(crate) type Incoming = Amqp<Body<Value>>;

/// The type and the content type have 200 each.
const PROPERTY_BYTES: usize = 512;
const PREFIX: &str = "cloudEvents_";

pub(crate) fn write(message: &Message, shards: u32) -> Amqp<Data> {
    let mut properties = Properties {
        message_id: Some(MessageId::String(dedup_id(message).to_string())),
        subject: Some(message.event_type().to_owned()),
        group_id: Some(shard_of(message, shards).to_string()),
        ..Properties::default()
    };
    let mut headers = OrderedMap::new();
    Binding::Amqp.write_headers(message, |name, value| {
        let name = match name.strip_prefix("ce-") {
            Some(attribute) => format!("{PREFIX}{attribute}"),
            None if name != "content-type" => name.to_owned(),
            None if value.is_ascii() => return properties.content_type = Some(value.into()),
            // The property is a symbol, which has only ASCII.
            None => format!("{PREFIX}datacontenttype"),
        };
        headers.insert(name, SimpleValue::String(value.to_owned()));
    });
    Amqp::builder()
        .properties(properties)
        .application_properties(ApplicationProperties(headers))
        .data(message.payload().to_vec())
        .build()
}

/// No fewer bytes than [`write`] makes of it.
pub(crate) fn size(written: &Amqp<Data>) -> u64 {
    let headers = written.application_properties.iter().flat_map(|all| all.0.iter());
    let of_header = |(name, value): (&String, &SimpleValue)| match value {
        SimpleValue::String(value) => name.len() + value.len() + 10,
        _ => name.len() + 20,
    };
    (written.body.0.len() + headers.map(of_header).sum::<usize>() + PROPERTY_BYTES) as u64
}

pub(crate) fn sequence_number(message: &Incoming) -> Option<i64> {
    let key = OwnedKey::Symbol("x-opt-sequence-number".into());
    match message.message_annotations.as_ref()?.0.get(&key)? {
        Value::Long(number) => Some(*number),
        _ => None,
    }
}

pub(crate) fn read(message: Incoming) -> Received {
    let position = sequence_number(&message).map(|number| number.to_string());
    let mut wire = WireMessage::new(Binding::Amqp, body(message.body));
    let properties = message.properties.unwrap_or_default();
    let headers = message.application_properties.unwrap_or_default().0;
    // Ours has a shard for its session. Another sender's session is what it wants order for.
    let is_ours = headers.contains_key(&format!("{PREFIX}correlationid"))
        && properties.group_id.as_ref().is_some_and(|id| id.parse::<u16>().is_ok());
    if let Some(session) = properties.group_id.as_deref().filter(|_| !is_ours) {
        wire.set_key(session);
    }
    let known = [
        ("position", position),
        ("subject", properties.subject),
        ("message-id", properties.message_id.map(id_text)),
        ("correlation-id", properties.correlation_id.map(id_text)),
        ("reply-to", properties.reply_to),
        ("session-id", properties.group_id),
    ];
    for (name, value) in known {
        value.into_iter().for_each(|value| wire.set_property(name, value));
    }
    if let Some(content_type) = properties.content_type {
        wire.push_header("content-type", content_type.as_str());
    }
    for (name, value) in headers {
        if let Some(value) = bytes(value) {
            wire.push_header(name, value);
        }
    }
    Received::Wire(wire)
}

/// A body that is neither bytes nor text is kept as AMQP encodes it.
fn body(body: Body<Value>) -> Vec<u8> {
    match body {
        Body::Data(parts) => parts.into_iter().flat_map(|Data(part)| part.into_vec()).collect(),
        Body::Value(AmqpValue(Value::String(text))) => text.into_bytes(),
        Body::Value(AmqpValue(Value::Binary(bytes))) => bytes.into_vec(),
        Body::Empty | Body::Value(AmqpValue(Value::Null)) => Vec::new(),
        other => serde_amqp::to_vec(&other).unwrap_or_default(),
    }
}

fn id_text(id: MessageId) -> String {
    match id {
        MessageId::String(text) => text,
        MessageId::Ulong(number) => number.to_string(),
        MessageId::Uuid(id) => Uuid::from_bytes(id.into_inner()).to_string(),
        MessageId::Binary(bytes) => bytes.iter().map(|byte| format!("{byte:02x}")).collect(),
    }
}

/// Other senders write attributes in the protocol's own types.
fn bytes(value: SimpleValue) -> Option<Vec<u8>> {
    let text = match value {
        SimpleValue::Binary(bytes) => return Some(bytes.into_vec()),
        SimpleValue::String(text) => text,
        SimpleValue::Symbol(text) => text.into_inner(),
        SimpleValue::Bool(value) => value.to_string(),
        SimpleValue::Ubyte(number) => number.to_string(),
        SimpleValue::Ushort(number) => number.to_string(),
        SimpleValue::Uint(number) => number.to_string(),
        SimpleValue::Ulong(number) => number.to_string(),
        SimpleValue::Byte(number) => number.to_string(),
        SimpleValue::Short(number) => number.to_string(),
        SimpleValue::Int(number) => number.to_string(),
        SimpleValue::Long(number) => number.to_string(),
        SimpleValue::Double(number) => number.to_string(),
        SimpleValue::Uuid(id) => Uuid::from_bytes(id.into_inner()).to_string(),
        SimpleValue::Timestamp(time) => {
            Timestamp::from_millisecond(time.milliseconds()).ok()?.to_string()
        }
        _ => return None,
    };
    Some(text.into_bytes())
}
