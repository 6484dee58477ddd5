//! Names and declares one queue.

use ferrybox_core::Error;
use lapin::Channel;
use lapin::options::QueueDeclareOptions;
use lapin::types::{AMQPValue, FieldTable};

use crate::connect::{Config, failed, short};
use crate::wire::text;

/// Two weeks: beyond the longest handler time-out. Servers from 3.12 on honour it.
const CONSUMER_TIMEOUT_MS: i32 = 14 * 24 * 3_600_000;

pub(crate) fn name(config: &Config, group: &str, part: Option<&str>) -> String {
    let part = part.map(|part| format!(":{part}")).unwrap_or_default();
    format!("{}.{group}{part}", config.url.prefix)
}

pub(crate) async fn declare_queue(
    config: &Config,
    channel: &Channel,
    name: &str,
    one_consumer: bool,
) -> Result<(), Error> {
    let mut arguments = FieldTable::default();
    arguments.insert("x-queue-type".into(), text("quorum"));
    // With no limit, returned messages go to the back of the queue; with the default one, they are
    // dropped after 20 lost connections.
    arguments.insert("x-delivery-limit".into(), AMQPValue::LongInt(i32::MAX));
    arguments.insert("x-consumer-timeout".into(), AMQPValue::LongInt(CONSUMER_TIMEOUT_MS));
    if one_consumer {
        arguments.insert("x-single-active-consumer".into(), AMQPValue::Boolean(true));
    }
    if let Some(replicas) = config.url.replicas {
        arguments.insert("x-quorum-initial-group-size".into(), AMQPValue::LongInt(replicas as i32));
    }
    let durable = QueueDeclareOptions { durable: true, ..Default::default() };
    let declared = channel.queue_declare(short(name)?, durable, arguments).await;
    declared.map(drop).map_err(|cause| failed(format!("declare the queue {name:?}"), cause))
}
