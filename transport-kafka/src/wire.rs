use std::panic::{AssertUnwindSafe, catch_unwind};

use ferrybox_core::Message;
use ferrybox_core::cloudevents::{Binding, WireMessage};
use rdkafka::Message as _;
use rdkafka::message::{BorrowedMessage, Header, Headers, OwnedHeaders};

pub(crate) fn headers(message: &Message) -> OwnedHeaders {
    let mut headers = Some(OwnedHeaders::new_with_capacity(12));
    Binding::Kafka.write_headers(message, |key, value| {
        headers = headers.take().map(|headers| headers.insert(Header { key, value: Some(value) }));
    });
    headers.unwrap_or_default()
}

pub(crate) fn read(record: &BorrowedMessage<'_>) -> WireMessage {
    let mut wire = WireMessage::new(Binding::Kafka, record.payload().unwrap_or_default().to_vec());
    let (topic, partition, offset) = (record.topic(), record.partition(), record.offset());
    wire.set_property("subject", topic);
    wire.set_property("position", format!("{topic}/{partition}/{offset}"));
    if let Some(key) = record.key() {
        wire.set_key(key);
    }
    for (headers, index) in
        record.headers().into_iter().flat_map(|all| (0..all.count()).map(move |index| (all, index)))
    {
        // rdkafka panics on a name that is not UTF-8. No attribute has such a name.
        if let Ok(Some(Header { key, value: Some(value) })) =
            catch_unwind(AssertUnwindSafe(|| headers.try_get(index)))
        {
            wire.push_header(key, value);
        }
    }
    wire
}
