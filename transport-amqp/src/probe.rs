//! A message that asks whether a queue exists, or who reads it.
//!
//! Asking for a queue that is not there closes the channel, and both ends log that as an error. A
//! message that nothing takes is merely returned.

use ferrybox_core::{DeadLetter, Error, Message};
use lapin::options::BasicPublishOptions;
use lapin::{BasicProperties, Channel};

use crate::connect::{failed, short};
use crate::wire;

const TYPE: &str = "ferrybox.probe";

pub(crate) fn is_probe(properties: &BasicProperties) -> bool {
    properties.kind().as_ref().is_some_and(|kind| kind.as_str() == TYPE)
}

/// Sends one to `queue`, on a channel with confirmations, and says whether there is such a queue.
pub(crate) async fn send(channel: &Channel, queue: &str) -> Result<bool, Error> {
    // A reader that knows no probes skips it, as a replay for a subscription that cannot exist.
    let mut message = Message::raw(TYPE, "null");
    message.metadata_mut().source = "ferrybox".to_owned();
    let message = DeadLetter::new(message, Some("no subscription"), 0, "").to_replay();
    let properties = wire::properties(&message, 1).with_type(TYPE.into());
    let mandatory = BasicPublishOptions { mandatory: true, ..Default::default() };
    let queue_name = short(queue)?;
    let sending = async {
        channel
            .basic_publish("".into(), queue_name, mandatory, message.payload(), properties)
            .await?
            .await
    };
    let confirmation =
        sending.await.map_err(|cause| failed(format!("look for the queue {queue:?}"), cause))?;
    Ok(confirmation.take_message().is_none())
}
