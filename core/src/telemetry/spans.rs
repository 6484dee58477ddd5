use tracing::field::Empty;
use tracing::{Level, Span};

use super::propagation;
use crate::transport::{SendOutcome, SubscriptionSpec, Transport};
use crate::{Message, attribute};

macro_rules! messaging_span {
    ($(parent: $parent:expr,)? level: $level:expr, $operation:literal, $kind:literal, $event_type:expr, $destination:expr, $($fields:tt)*) => {
        tracing::span!(
            target: "ferrybox",
            $(parent: $parent,)?
            $level,
            $operation,
            otel.name = format_args!(concat!($operation, " {}"), low_cardinality($event_type)),
            otel.kind = $kind,
            otel.status_code = Empty,
            "error.type" = Empty,
            messaging.operation.name = $operation,
            "messaging.operation.type" = $operation,
            messaging.destination.name = Option::unwrap_or($destination, $event_type),
            cloudevents.event_type = $event_type,
            $($fields)*
        )
    };
}

/// A reply's type names one requester, which would make every span's name different.
fn low_cardinality(event_type: &str) -> &str {
    if event_type.starts_with("ferrybox.reply.") { "reply" } else { event_type }
}

/// Opens and ends the `create` span, and keeps its context in the message. A message that has a
/// context already keeps that one.
pub(crate) fn record_creation(message: &mut Message) {
    if message.attribute(attribute::TRACE_PARENT).is_some() {
        return;
    }
    let span = messaging_span!(
        level: Level::INFO,
        "create",
        "producer",
        message.event_type(),
        message.destination(),
        messaging.system = "ferrybox",
        messaging.message.id = display(message.id()),
        messaging.message.conversation_id = message.correlation_id().as_str(),
    );
    propagation::inject(&span, message);
}

/// The `send` span of a message that belongs to a trace.
pub fn send_span(message: &Message, transport: &dyn Transport) -> Option<Span> {
    message.attribute(attribute::TRACE_PARENT)?;
    let usual = transport.destination(None);
    let span = messaging_span!(
        parent: None,
        level: Level::INFO,
        "send",
        "client",
        message.event_type(),
        message.destination().or(usual.as_deref()),
        messaging.system = transport.capabilities().system,
        messaging.message.id = display(message.id()),
        messaging.message.conversation_id = message.correlation_id().as_str(),
    );
    propagation::follow(&span, std::slice::from_ref(message));
    Some(span)
}

/// Ends a `send` span.
pub fn end_send(span: Option<Span>, outcome: &SendOutcome) {
    if let Some((span, error_type)) = span.zip(send_error_type(outcome)) {
        record_error(&span, error_type);
    }
}

pub(super) fn send_error_type(outcome: &SendOutcome) -> Option<&'static str> {
    match outcome {
        SendOutcome::Confirmed | SendOutcome::Failed(_) => None,
        SendOutcome::Refused(_) => Some("refused"),
        SendOutcome::Unrouted => Some("unrouted"),
        SendOutcome::Unknown(_) => Some("unavailable"),
    }
}

/// The span around a handler. Its level is `ERROR`, so that its fields stay on every log line
/// whatever level is shown. What only a trace needs is therefore no field.
pub(crate) fn process_span(
    messages: &[Message],
    subscription: &SubscriptionSpec,
    transport: &dyn Transport,
    attempt: u32,
) -> Span {
    let only = messages.first().filter(|_| messages.len() == 1);
    let span = tracing::error_span!(
        target: "ferrybox",
        parent: None,
        "process",
        otel.kind = display("consumer"),
        otel.status_code = Empty,
        "error.type" = Empty,
        subscription = display(&subscription.name),
        event_type = messages.first().map(Message::event_type),
        event_id = only.map(|message| display(message.id())),
        correlation_id = only.map(|message| message.correlation_id().as_str()),
        batch = only.is_none().then_some(messages.len()),
        tenant = only.and_then(|message| message.tenant()).map(|tenant| tenant.as_str()),
        attempt,
    );
    propagation::follow(&span, messages);
    #[cfg(feature = "opentelemetry")]
    describe_processing(&span, messages, subscription, transport);
    #[cfg(not(feature = "opentelemetry"))]
    let _ = transport;
    span
}

#[cfg(feature = "opentelemetry")]
fn describe_processing(
    span: &Span,
    messages: &[Message],
    subscription: &SubscriptionSpec,
    transport: &dyn Transport,
) {
    use opentelemetry::KeyValue;
    use opentelemetry::trace::TraceContextExt;
    use tracing_opentelemetry::OpenTelemetrySpanExt;

    let context = span.context();
    let (traced, Some(first)) = (context.span(), messages.first()) else { return };
    if !traced.is_recording() {
        return;
    }
    let event_type = first.event_type();
    let destination = transport.destination(Some(subscription));
    traced.update_name(format!("process {}", low_cardinality(event_type)));
    traced.set_attributes([
        KeyValue::new("messaging.operation.name", "process"),
        KeyValue::new("messaging.operation.type", "process"),
        KeyValue::new("messaging.system", transport.capabilities().system),
        KeyValue::new("messaging.consumer.group.name", subscription.name.clone()),
        KeyValue::new("messaging.destination.name", destination.unwrap_or(event_type.to_owned())),
        KeyValue::new("cloudevents.event_type", event_type.to_owned()),
    ]);
    match messages {
        [only] => traced.set_attributes([
            KeyValue::new("messaging.message.id", only.id().to_string()),
            KeyValue::new("messaging.message.conversation_id", only.correlation_id().to_string()),
        ]),
        _ => traced
            .set_attribute(KeyValue::new("messaging.batch.message_count", messages.len() as i64)),
    }
}

pub(crate) fn record_error(span: &Span, error_type: &'static str) {
    span.record("otel.status_code", "error");
    span.record("error.type", error_type);
}
