//! Reads the wire messages in `tests/fixtures`: headers, an empty line, and the body.

use ferrybox::cloudevents::{Binding, WireMessage};

pub const BINDINGS: [(Binding, &str); 3] =
    [(Binding::Kafka, "kafka"), (Binding::Amqp, "amqp"), (Binding::Nats, "nats")];

pub fn stored_message(version: &str, binding: Binding, name: &str) -> WireMessage {
    let text = std::fs::read_to_string(format!("fixtures/{version}/{name}.txt")).unwrap();
    let (headers, body) = text.split_once("\n\n").unwrap();
    let mut wire = WireMessage::new(binding, body.trim_end().to_owned());
    for (name, value) in headers.lines().map(|line| line.split_once(": ").unwrap()) {
        wire.push_header(name, value);
    }
    wire
}
