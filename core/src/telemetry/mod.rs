//! Spans and metrics, by the OpenTelemetry messaging conventions.

mod activity;
mod backlog;
#[cfg(feature = "opentelemetry")]
mod instruments;
mod metrics;
#[cfg(feature = "opentelemetry")]
mod propagation;
mod spans;

pub use activity::{Activity, Calls, Latencies};
pub use backlog::Backlog;
pub use metrics::Metrics;
pub use spans::{end_send, send_span};
pub(crate) use spans::{process_span, record_creation, record_error};

#[cfg(not(feature = "opentelemetry"))]
mod propagation {
    use crate::Message;

    pub(super) fn inject(_: &tracing::Span, _: &mut Message) {}
    pub(super) fn follow(_: &tracing::Span, _: &[Message]) {}
}
