//! The CloudEvents mapping.

use ferrybox::cloudevents::{Binding, WireMessage, from_json, to_json};
use ferrybox::{EventId, Message, limits};

const BINDINGS: [Binding; 3] = [Binding::Kafka, Binding::Amqp, Binding::Nats];

fn random_message(random: &mut fastrand::Rng) -> Message {
    let mut text = || -> String {
        let pieces =
            ["a", "Z", " ", "\"", "%", "%41", "é", "日", "🚢", "\\", "'", ":", "\u{2028}", "+"];
        (0..random.usize(1..8)).map(|_| pieces[random.usize(..pieces.len())]).collect()
    };
    let mut message = Message::raw("a.é", "")
        .with_key(text())
        .with_tenant(text())
        .with_correlation_id(text())
        .with_header("x1", text())
        .with_header("X-Request-Id", format!("<{}>", text()));
    (message.metadata_mut().source, message.metadata_mut().causation_id) = (text(), Some(text()));
    let (content_type, payload) = match random.u8(..4) {
        0 => ("application/json", format!("{{\"n\":{}}}", random.u128(..)).into_bytes()),
        1 => ("text/plain; charset=utf-8", "line\r\n\u{9b}\0".into()),
        2 => ("application/json", Vec::new()),
        _ => ("application/octet-stream", (0..random.usize(..40)).map(|_| random.u8(..)).collect()),
    };
    message.with_content_type(content_type).with_payload(payload)
}

#[test]
fn any_publishable_message_round_trips_on_each_binding_and_as_json() {
    let mut random = fastrand::Rng::with_seed(11);
    for _ in 0..2000 {
        let message = random_message(&mut random);
        limits::check_message(&message, 10_000).unwrap();
        for binding in BINDINGS {
            assert_eq!(
                WireMessage::encode(binding, &message).decode().unwrap(),
                message,
                "{binding:?}"
            );
        }
        let json = to_json(&message);
        assert!(!json.contains(char::is_control), "{json}");
        assert_eq!(from_json(json.as_bytes()).unwrap(), message);
    }
}

fn with_headers(binding: Binding, prefix: &str, headers: &[(&str, &str)]) -> WireMessage {
    let mut wire = WireMessage::new(binding, "{}");
    headers.iter().for_each(|(name, value)| wire.push_header(format!("{prefix}{name}"), *value));
    wire
}

const FOREIGN: [(&str, &str); 5] = [
    ("specversion", "1.0"),
    ("id", "A-17"),
    ("source", "/erp"),
    ("type", "erp.posted"),
    ("region", "eu"),
];

#[test]
fn every_spelling_and_both_modes_give_one_message() {
    let structured = r#"{"specversion":"1.0","id":"A-17","source":"/erp","type":"erp.posted","region":"eu","data":{}}"#;
    let mut declared = WireMessage::new(Binding::Kafka, structured);
    declared.push_header("Content-Type", "Application/CloudEvents+JSON; charset=UTF-8");
    let spellings = ["ce-", "ce_", "CE-", "cloudEvents_", "cloudEvents:", ""]
        .map(|prefix| with_headers(Binding::Amqp, prefix, &FOREIGN));
    for wire in spellings.into_iter().chain([declared, WireMessage::new(Binding::Nats, structured)])
    {
        let message = wire.decode().unwrap();
        assert_eq!(
            (message.id(), message.foreign_id()),
            (EventId::derive("/erp", "A-17"), Some("A-17"))
        );
        assert_eq!((message.header("region"), &message.payload()[..]), (Some("eu"), &b"{}"[..]));
        assert!(to_json(&message).contains(r#""id":"A-17""#));
    }
}

#[test]
fn what_is_no_cloud_event_is_refused_with_the_reason_and_keeps_its_bytes() {
    let changed = |name, value| {
        let others = FOREIGN.into_iter().filter(|(other, _)| *other != name);
        with_headers(Binding::Nats, "ce-", &others.chain([(name, value)]).collect::<Vec<_>>())
    };
    for (wire, reason) in [
        (WireMessage::new(Binding::Kafka, &b"\xff"[..]), "it has no CloudEvents headers"),
        (changed("id", ""), "it has no \"id\" attribute"),
        (changed("specversion", "0.3"), "\"0.3\""),
        (changed("time", "yesterday"), "not RFC 3339"),
        (changed("tenantid", "a%00b"), "has a NUL"),
        (changed("tenantid", "%ff"), "not UTF-8"),
    ] {
        let error = wire.decode().unwrap_err().to_string();
        assert!(error.contains(reason), "{error}");
        let kept = wire.to_unreadable();
        limits::check_message(&kept, 10_000).unwrap();
        let back = WireMessage::from_unreadable(&kept).unwrap();
        assert!(back.headers().eq(wire.headers()) && back.body() == wire.body());
    }
}

#[test]
fn what_other_producers_add_spoils_no_event_and_cuts_no_trace() {
    const TRACE: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let body = r#"{"specversion":"1.0","id":"1","ID":"2","source":"/db","type":"a.b","iodebeziumtxId":7,
        "io_debezium":1,"nested":{"a":1},"data":{}}"#;
    for content_type in ["application/cloudevents+json", "application/json"] {
        let mut wire = WireMessage::new(Binding::Kafka, body);
        wire.push_header("content-type", content_type);
        wire.push_header("traceparent", TRACE);
        let message = wire.decode().unwrap();
        assert_eq!(
            (message.foreign_id(), message.header("iodebeziumtxid")),
            (Some("1"), Some("7"))
        );
        assert_eq!(message.attribute("traceparent"), Some(TRACE));
    }
    let mut wire = with_headers(Binding::Kafka, "ce_", &FOREIGN);
    wire.push_header("time", "1700000000");
    wire.push_header("tenantid", "t".repeat(2000));
    wire.push_header("stacktrace", "x".repeat(40_000));
    wire.push_header("channel", "web");
    for (name, value) in [("X-Request-ID", "r7"), ("x-death", "1"), ("x-long", &"x".repeat(20_000))]
    {
        wire.push_header(name, value);
    }
    let message = wire.decode().unwrap();
    assert_eq!(message.tenant(), None);
    assert_eq!(
        message.headers().collect::<Vec<_>>(),
        [("channel", "web"), ("region", "eu"), ("x-request-id", "r7")]
    );
    // Other CloudEvents clients refuse an attribute with such a name.
    assert_eq!(WireMessage::encode(Binding::Kafka, &message).header("x-request-id"), Some("r7"));
}

#[test]
fn an_unreadable_message_keeps_its_properties_for_a_replay() {
    let mut wire = WireMessage::new(Binding::Nats, "plain");
    wire.set_property("subject", "shop.größe%");
    let kept = WireMessage::from_unreadable(&wire.to_unreadable()).unwrap();
    assert_eq!(kept.property("subject"), Some("shop.größe%"));
}
