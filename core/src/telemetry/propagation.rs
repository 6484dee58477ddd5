//! W3C trace context, written directly so that no global propagator has to be installed.

use opentelemetry::Context;
use opentelemetry::trace::{SpanContext, SpanId, TraceContextExt, TraceFlags, TraceId};
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

use crate::Message;
use crate::attribute::{TRACE_PARENT, TRACE_STATE};

/// Stores the context of `span` in the message, or that of the current span if it is filtered out.
pub(super) fn inject(span: &Span, message: &mut Message) {
    let valid = |span: &Span| {
        Some(span.context().span().span_context().clone()).filter(SpanContext::is_valid)
    };
    let Some(context) = valid(span).or_else(|| valid(&Span::current())) else { return };
    let flags = (context.trace_flags() & TraceFlags::SAMPLED).to_u8();
    let metadata = message.metadata_mut();
    metadata
        .set(TRACE_PARENT, format!("00-{}-{}-{flags:02x}", context.trace_id(), context.span_id()));
    let state = context.trace_state().header();
    if !state.is_empty() {
        metadata.set(TRACE_STATE, state);
    }
}

/// Links `span` to the creation of each message, and makes that its parent if there is just one.
pub(super) fn follow(span: &Span, messages: &[Message]) {
    if span.is_disabled() {
        return;
    }
    for creation in messages.iter().filter_map(extract) {
        if messages.len() == 1 {
            // It fails only where no OpenTelemetry layer is installed.
            let _ = span.set_parent(Context::new().with_remote_span_context(creation.clone()));
        }
        span.add_link(creation);
    }
}

fn extract(message: &Message) -> Option<SpanContext> {
    let mut parts = message.attribute(TRACE_PARENT)?.split('-').skip(1);
    let trace_id = TraceId::from_hex(parts.next()?).ok()?;
    let span_id = SpanId::from_hex(parts.next()?).ok()?;
    let flags = TraceFlags::new(u8::from_str_radix(parts.next()?, 16).ok()?);
    let state = message.attribute(TRACE_STATE).and_then(|state| state.parse().ok());
    Some(SpanContext::new(trace_id, span_id, flags, true, state.unwrap_or_default()))
        .filter(SpanContext::is_valid)
}
