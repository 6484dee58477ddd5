use ferrybox_core::Message;
use ferrybox_core::cloudevents::{Binding, WireMessage};
use ferrybox_core::transport::{Received, shard_of};
use lapin::BasicProperties;
use lapin::message::Delivery;
use lapin::types::{AMQPValue, FieldTable, ShortString};

/// What a subscription's exchange routes by.
pub(crate) const SHARD_HEADER: &str = "ferrybox-shard";
pub(crate) const DELIVERY_COUNT: &str = "x-delivery-count";
const PERSISTENT: u8 = 2;

pub(crate) fn text(value: &str) -> AMQPValue {
    AMQPValue::LongString(value.into())
}

pub(crate) fn properties(message: &Message, shards: u32) -> BasicProperties {
    let (mut headers, mut content_type) = (FieldTable::default(), None);
    Binding::Amqp.write_headers(message, |name, value| match ShortString::try_new(name) {
        Ok(_) if name == "content-type" => content_type = ShortString::try_new(value).ok(),
        Ok(name) => drop(headers.insert(name, text(value))),
        Err(_) => {}
    });
    headers.insert(SHARD_HEADER.into(), text(&shard_of(message, shards).to_string()));
    let properties = BasicProperties::default()
        .with_delivery_mode(PERSISTENT)
        .with_message_id(message.id().to_string().into())
        .with_headers(headers);
    match content_type {
        Some(content_type) => properties.with_content_type(content_type),
        None => properties,
    }
}

/// How often a quorum queue has had it back.
pub(crate) fn returns(properties: &BasicProperties) -> u64 {
    let count = properties.headers().as_ref().and_then(|all| all.inner().get(DELIVERY_COUNT));
    count.and_then(bytes).and_then(|count| String::from_utf8(count).ok()?.parse().ok()).unwrap_or(0)
}

/// Takes the body out of `delivery`.
pub(crate) fn read(delivery: &mut Delivery) -> Received {
    let mut wire = WireMessage::new(Binding::Amqp, std::mem::take(&mut delivery.data));
    let properties = &delivery.properties;
    let known = [
        ("subject", Some(&delivery.routing_key)),
        ("exchange", Some(&delivery.exchange)),
        ("type", properties.kind().as_ref()),
        ("message-id", properties.message_id().as_ref()),
        ("correlation-id", properties.correlation_id().as_ref()),
        ("app-id", properties.app_id().as_ref()),
        ("reply-to", properties.reply_to().as_ref()),
    ];
    for (name, value) in known {
        value.inspect(|value| wire.set_property(name, value.as_str()));
    }
    let own =
        [("content-type", properties.content_type()), ("message-id", properties.message_id())];
    for (name, value) in own {
        if let Some(value) = value {
            wire.push_header(name, value.as_str());
        }
    }
    for (name, value) in properties.headers().iter().flat_map(|headers| headers.inner()) {
        if let Some(value) = bytes(value) {
            wire.push_header(name.as_str(), value);
        }
    }
    Received::Wire(wire)
}

/// Other producers write attributes in the protocol's own types.
fn bytes(value: &AMQPValue) -> Option<Vec<u8>> {
    let text = match value {
        AMQPValue::LongString(text) => return Some(text.as_bytes().to_vec()),
        AMQPValue::ByteArray(bytes) => return Some(bytes.as_slice().to_vec()),
        AMQPValue::ShortString(text) => text.to_string(),
        AMQPValue::Boolean(value) => value.to_string(),
        AMQPValue::ShortShortInt(number) => number.to_string(),
        AMQPValue::ShortShortUInt(number) => number.to_string(),
        AMQPValue::ShortInt(number) => number.to_string(),
        AMQPValue::ShortUInt(number) => number.to_string(),
        AMQPValue::LongInt(number) => number.to_string(),
        AMQPValue::LongUInt(number) => number.to_string(),
        AMQPValue::LongLongInt(number) => number.to_string(),
        AMQPValue::Timestamp(seconds) => {
            ferrybox_core::jiff::Timestamp::from_second((*seconds).try_into().ok()?)
                .ok()?
                .to_string()
        }
        _ => return None,
    };
    Some(text.into_bytes())
}
