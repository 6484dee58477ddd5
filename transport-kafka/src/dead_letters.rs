//! A topic of one partition for each subscription. Replayed records are deleted from its front.

use std::sync::Arc;

use ferrybox_core::transport::{DeadLetter, Received, SubscriptionSpec, confirmed};
use ferrybox_core::{Error, ErrorKind};
use rdkafka::admin::AdminOptions;
use rdkafka::consumer::Consumer;
use rdkafka::error::KafkaResult;
use rdkafka::{Message as _, Offset, TopicPartitionList};

use crate::client::{Client, Purpose, REQUEST_TIME};
use crate::failure::failed;
use crate::offsets::positions;
use crate::producer::send_to;
use crate::visitor::{is_about_the_group, visit};
use crate::wire;

pub(crate) struct Buried {
    pub(crate) letter: DeadLetter,
    topic: String,
    offset: i64,
}

fn topic(client: &Client, subscription: &str) -> String {
    format!("{}.dead.{subscription}", client.config.url.prefix)
}

/// Where replays go for a subscription that reads someone else's topic.
pub(crate) fn replay_topic(client: &Client, subscription: &str) -> String {
    format!("{}.replay.{subscription}", client.config.url.prefix)
}

fn position(topic: &str, offset: i64) -> KafkaResult<TopicPartitionList> {
    positions(topic, 0..1, Offset::Offset(offset))
}

pub(crate) async fn bury(
    client: &Arc<Client>,
    spec: &SubscriptionSpec,
    letter: &DeadLetter,
) -> Result<(), Error> {
    let buried = letter.to_buried(spec.source.as_ref().unwrap_or(&client.config.events));
    let sent = send_to(client, topic(client, &spec.name), Purpose::DeadLetters, vec![(0, buried)]);
    confirmed(sent, "bury a dead letter").await
}

pub(crate) async fn read(
    client: &Client,
    subscription: &str,
    limit: usize,
) -> Result<Vec<Buried>, Error> {
    let (topic, subscription) = (topic(client, subscription), subscription.to_owned());
    if client.describe(&topic).await?.0.is_none() {
        return Ok(Vec::new());
    }
    visit(&client.config, "dead-letter-reader", move |consumer| {
        let attempted = format!("read the topic {topic:?}");
        let failed = |cause| failed(&attempted, cause);
        let (mut next, end) = consumer.fetch_watermarks(&topic, 0, REQUEST_TIME).map_err(failed)?;
        position(&topic, next).and_then(|start| consumer.assign(&start)).map_err(failed)?;
        let mut found = Vec::new();
        while next < end && found.len() < limit {
            let silent =
                || Error::new(ErrorKind::Unavailable, &attempted, "the broker did not answer");
            let record = match consumer.poll(2 * REQUEST_TIME).ok_or_else(silent)? {
                Err(error) if is_about_the_group(&error) => continue,
                polled => polled.map_err(failed)?,
            };
            let message = Received::Wire(wire::read(&record)).into_message();
            let (letter, topic) = DeadLetter::from_buried(message, &subscription);
            found.push(Buried { letter, topic, offset: record.offset() });
            next = record.offset() + 1;
        }
        Ok(found)
    })
    .await
}

pub(crate) async fn replay(
    client: &Arc<Client>,
    subscription: &str,
    limit: usize,
    with_requests: bool,
) -> Result<usize, Error> {
    const REMOVING: &str = "remove the replayed dead letters";
    let (admin, letters) = (client.admin(REMOVING)?, read(client, subscription, limit).await?);
    let (mut result, mut replayed_until) = (Ok(0), None);
    for Buried { letter, topic: origin, offset } in letters {
        let stays = letter.is_request() && !with_requests;
        let (to, purpose, message) = match stays {
            true => (topic(client, subscription), Purpose::Foreign, letter.to_buried(&origin)),
            false if origin == client.config.events => {
                (origin, Purpose::Foreign, letter.to_replay())
            }
            false => (replay_topic(client, subscription), Purpose::Replays, letter.to_replay()),
        };
        let sent = send_to(client, to, purpose, vec![(0, message)]);
        if let Err(error) = confirmed(sent, "replay a dead letter").await {
            result = Err(error);
            break;
        }
        result = result.map(|count| count + usize::from(!stays));
        replayed_until = Some(offset + 1);
    }
    if let Some(offset) = replayed_until {
        let options = AdminOptions::new().operation_timeout(Some(REQUEST_TIME));
        let failed = |cause| failed(REMOVING, cause);
        let until = position(&topic(client, subscription), offset).map_err(failed)?;
        let deleted = admin.get()?.delete_records(&until, &options).await.map_err(failed)?;
        deleted.elements().iter().try_for_each(|element| element.error()).map_err(failed)?;
    }
    result
}
