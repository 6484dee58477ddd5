use std::sync::Arc;

use ferrybox_core::{Error, ErrorKind, Transport};

/// The transport for a URL: `memory:`, `amqp[s]://`, `kafka[s]://`, `nats://` and `tls://`, or `sb://`.
/// A Service Bus connection string counts as the last.
///
/// It does no I/O. A scheme whose Cargo feature is off gets an error that names the feature. Each
/// call with `memory:` makes a separate transport.
pub fn transport_from_url(url: &str) -> Result<Arc<dyn Transport>, Error> {
    macro_rules! with_feature {
        ($feature:literal, $transport:expr) => {{
            #[cfg(feature = $feature)]
            return Ok(Arc::new($transport));
            #[cfg(not(feature = $feature))]
            concat!("it needs the `", $feature, "` feature of ferrybox")
        }};
    }
    let start = url.trim().split(':').next().unwrap_or_default().to_ascii_lowercase();
    let scheme = if start.contains('=') { "sb" } else { &start };
    #[allow(clippy::diverging_sub_expression)]
    let reason = match scheme {
        "memory" => with_feature!("memory", crate::InMemory::new()),
        "amqp" | "amqps" => with_feature!("amqp", crate::Amqp::new(url)?),
        "kafka" | "kafkas" => with_feature!("kafka", crate::Kafka::new(url)?),
        "nats" | "tls" => with_feature!("nats", crate::Nats::new(url)?),
        "sb" => with_feature!("servicebus", crate::ServiceBus::new(url)?),
        _ => {
            "it must start with memory:, amqp://, amqps://, kafka://, kafkas://, nats://, tls://, \
             sb:// or Endpoint=sb://"
        }
    };
    Err(Error::new(ErrorKind::Setup, "use the transport URL", reason))
}
