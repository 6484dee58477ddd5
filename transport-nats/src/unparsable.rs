//! Messages whose headers the client cannot parse, such as one that is not UTF-8.
//!
//! The client drops its connection at each delivery of one. So after a lost connection, what is
//! unacknowledged is read through the stream's own API, which gives the headers as Base64.

use async_nats::jetstream::consumer::Info;
use async_nats::{HeaderName, Subject, jetstream};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ferrybox_core::cloudevents::{Binding, WireMessage};
use ferrybox_core::transport::Received;
use serde_json::{Value, json};

/// How many messages are read, from the first unacknowledged one on.
const MOST_READ: usize = 4096;

/// Each of them, with where to acknowledge it. To keep order, the messages before them come too,
/// of which some may be copies.
pub(crate) async fn find(
    jetstream: &jetstream::Context,
    info: &Info,
    keeps_order: bool,
) -> Vec<(Subject, Received)> {
    let Info { stream_name: stream, name, config, delivered, ack_floor, .. } = info;
    let filter = Some(&*config.filter_subject).filter(|filter| !filter.is_empty()).unwrap_or(">");
    let (mut found, mut next) = (Vec::new(), ack_floor.stream_sequence + 1);
    let mut needed = 0;
    let most = if config.max_ack_pending == 1 { 1 } else { MOST_READ };
    for _ in (0..most).take_while(|_| info.num_ack_pending > 0) {
        let request = json!({ "seq": next, "next_by_subj": filter });
        let answer: Value =
            match jetstream.request(format!("STREAM.MSG.GET.{stream}"), &request).await {
                Ok(answer) => answer,
                Err(error) => {
                    tracing::warn!(stream, consumer = name, sequence = next, %error,
                    "if the connection keeps dropping, a header from there on cannot be parsed; \
                     allow STREAM.MSG.GET, or remove the message with `nats stream rmm`");
                    break;
                }
            };
        let message = &answer["message"];
        let Some(sequence) =
            message["seq"].as_u64().filter(|one| *one <= delivered.stream_sequence)
        else {
            break;
        };
        let bytes =
            |part| STANDARD.decode(message[part].as_str().unwrap_or_default()).unwrap_or_default();
        let is_unparsable = !is_parsable(&bytes("hdrs"));
        if is_unparsable || keeps_order {
            let mut wire = WireMessage::new(Binding::Nats, bytes("data"));
            wire.set_property("subject", message["subject"].as_str().unwrap_or_default());
            wire.set_property("position", format!("{stream}/{sequence}"));
            push_headers(&mut wire, &bytes("hdrs"));
            // The server finds what is acknowledged by its place in the stream.
            let reply =
                format!("$JS.ACK.{stream}.{name}.1.{sequence}.{}.0.0", delivered.consumer_sequence);
            found.push((reply.into(), Received::Wire(wire)));
        }
        if is_unparsable {
            needed = found.len();
        }
        next = sequence + 1;
    }
    found.truncate(needed);
    found
}

fn is_parsable(headers: &[u8]) -> bool {
    let Ok(text) = std::str::from_utf8(headers) else { return false };
    let is_header = |line: &str| {
        line.split_once(':').is_some_and(|(name, _)| name.parse::<HeaderName>().is_ok())
    };
    let mut lines = text.lines();
    lines.next().is_none_or(|first| first.starts_with("NATS/1.0"))
        && lines
            .all(|line| line.is_empty() || line.starts_with(char::is_whitespace) || is_header(line))
}

fn push_headers(wire: &mut WireMessage, headers: &[u8]) {
    for line in headers.split(|byte| *byte == b'\n').skip(1) {
        if let Some(colon) = line.iter().position(|byte| *byte == b':') {
            wire.push_header(
                String::from_utf8_lossy(&line[..colon]),
                line[colon + 1..].trim_ascii(),
            );
        }
    }
}
