//! Each broker through its own client: for the bare loop, and to read back what was sent.

mod amqp;
mod kafka;
mod nats;

use async_trait::async_trait;
use ferrybox::BoxError;
use tokio::sync::mpsc::Sender;
use uuid::Uuid;

use crate::stage::variable;

pub(crate) const BROKERS: [&str; 3] = ["kafka", "nats", "amqp"];
pub(crate) const TRANSPORTS: [&str; 4] = ["memory", "kafka", "nats", "amqp"];

/// A name that no earlier round has used.
fn unique() -> String {
    format!("bench{}", Uuid::now_v7().simple())
}

/// The URL for a transport that declares what it needs, under names of its own.
pub(crate) fn fresh_url(transport: &str) -> Result<String, BoxError> {
    match transport {
        "memory" => Ok("memory:".to_owned()),
        _ => Ok(with_prefix(&server(transport)?, &unique())),
    }
}

fn server(broker: &str) -> Result<String, BoxError> {
    variable(&format!("{}_URL", broker.to_uppercase()))
}

fn with_prefix(url: &str, prefix: &str) -> String {
    format!("{url}{}prefix={prefix}", if url.contains('?') { '&' } else { '?' })
}

/// An outbox row, as the bare loop reads it.
#[derive(diesel::Queryable)]
pub(crate) struct Row {
    pub(crate) seq: i64,
    pub(crate) id: Uuid,
    pub(crate) time: i64,
    pub(crate) event_type: String,
    pub(crate) source: String,
    pub(crate) key: String,
    pub(crate) tenant: String,
    pub(crate) correlation_id: String,
    pub(crate) payload: Vec<u8>,
}

impl Row {
    /// The values of the eight headers, in the order of `header_names!`.
    fn with_headers<T>(&self, use_them: impl FnOnce([&str; 8]) -> T) -> T {
        let time = jiff::Timestamp::from_microsecond(self.time).unwrap_or_default().to_string();
        let mut buffer = [0; 36];
        let id = self.id.as_hyphenated().encode_lower(&mut buffer);
        let Self { source, event_type, correlation_id, tenant, key, .. } = self;
        use_them(["1.0", id, source, event_type, &time, correlation_id, tenant, key])
    }
}

macro_rules! header_names {
    ($prefix:literal) => {
        header_names!($prefix: "specversion" "id" "source" "type" "time" "correlationid" "tenantid" "partitionkey")
    };
    ($prefix:literal: $($name:literal)*) => {
        [$(concat!($prefix, $name)),*]
    };
}
use header_names;

/// An event's id and payload.
pub(crate) type Arrival = (Uuid, Vec<u8>);

/// One topic, stream or queue, made for one round. Every contestant sends to the same kind.
#[async_trait]
pub(crate) trait Destination: Send + Sync {
    /// The URL with which ferrybox sends here.
    fn url(&self) -> String;

    /// The server's own URL, and the name of the topic, stream or exchange.
    fn address(&self) -> (&str, &str);

    /// Returns once the broker has confirmed every row. `task` is from 0 to 3.
    async fn send(&self, task: usize, rows: Vec<Row>) -> Result<(), BoxError>;

    /// Passes on all that arrives, acknowledged, until `sink` is closed.
    async fn feed(&self, sink: Sender<Arrival>) -> Result<(), BoxError>;

    /// Calls `each` with the id of every message here, in the broker's order, and then deletes all.
    async fn empty(&self, each: &mut (dyn FnMut(Uuid) + Send)) -> Result<(), BoxError>;
}

pub(crate) async fn destination(broker: &str) -> Result<Box<dyn Destination>, BoxError> {
    let (url, prefix) = (server(broker)?, unique());
    Ok(match broker {
        "kafka" => Box::new(kafka::Topic::create(url, prefix).await?),
        "nats" => Box::new(nats::Stream::create(url, prefix).await?),
        _ => Box::new(amqp::Queue::create(url, prefix).await?),
    })
}
