//! Whatever headers arrive, the result can be stored, and survives being sent again.
#![no_main]

use ferrybox_core::cloudevents::{Binding, WireMessage};
use ferrybox_core::limits::check_message;

const BINDINGS: [Binding; 3] = [Binding::Kafka, Binding::Amqp, Binding::Nats];
const REQUIRED: [(&str, &str); 4] =
    [("specversion", "1.0"), ("id", "1"), ("source", "s"), ("type", "t")];

// The first byte picks the binding and the required headers. Each line after it is `name=value`.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((choices, lines)) = input.split_first() else { return };
    let mut wire = WireMessage::new(BINDINGS[usize::from(choices % 3)], "{}");
    for (bit, (name, value)) in REQUIRED.into_iter().enumerate() {
        if choices >> (4 + bit) & 1 == 0 {
            wire.push_header(format!("ce-{name}"), value);
        }
    }
    for line in lines.split(|byte| *byte == b'\n') {
        let mut parts = line.splitn(2, |byte| *byte == b'=');
        match (parts.next().unwrap_or_default(), parts.next()) {
            (name, Some(value)) => wire.push_header(String::from_utf8_lossy(name), value),
            (key, None) => wire.set_key(key),
        }
    }
    match wire.decode() {
        Ok(message) => {
            for binding in BINDINGS {
                assert_eq!(WireMessage::encode(binding, &message).decode().unwrap(), message);
            }
        }
        Err(_) => check_message(&wire.to_unreadable(), usize::MAX).unwrap(),
    }
});
