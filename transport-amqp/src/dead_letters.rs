//! The queue `NAME:dead`.

use ferrybox_core::transport::{DeadLetter, SubscriptionSpec, within};
use ferrybox_core::{Error, ErrorKind, Message};
use lapin::Channel;
use lapin::message::Delivery;

use crate::connect::{REQUEST_TIME, failed, short};
use crate::publisher::{Link, Publisher};
use crate::queue;
use crate::{topology, wire};

/// Marks an origin that is someone else's queue, not the subscription's exchange.
const QUEUE: &str = "queue ";

/// In a longer queue, a listing moves only what it shows.
const LONGEST_ROUND: usize = 1000;

async fn send(
    publisher: &Publisher,
    link: &Link,
    origin: &str,
    message: Message,
) -> Result<(), Error> {
    let (exchange, key) = origin.strip_prefix(QUEUE).map_or((origin, ""), |queue| ("", queue));
    let outcomes = link.publish(exchange, Some(key), &[message], publisher.config.shards).await;
    outcomes
        .into_iter()
        .try_for_each(|outcome| outcome.into_result(|| format!("send a dead letter to {origin}")))
}

pub(crate) async fn bury(
    publisher: &Publisher,
    spec: &SubscriptionSpec,
    letter: &DeadLetter,
) -> Result<(), Error> {
    let config = &publisher.config;
    let queue = queue::name(config, &spec.name, Some("dead"));
    let origin = match &spec.source {
        Some(source) => format!("{QUEUE}{source}"),
        None => queue::name(config, &spec.group, None),
    };
    let burying = async {
        let link = publisher.link().await?;
        if config.url.declare {
            queue::declare_queue(config, &topology::open(&link.connection).await?, &queue, false)
                .await?;
        }
        send(publisher, &link, &format!("{QUEUE}{queue}"), letter.to_buried(&origin)).await
    };
    within(2 * REQUEST_TIME, "bury a dead letter", burying).await
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Taking {
    List,
    Replay,
    ReplayWithRequests,
}

/// Reads the oldest dead letters.
///
/// None is ever given back: that counts towards a policy's delivery limit, past which the broker
/// drops it. What stays is sent to the back of the queue, so a listing goes once round.
pub(crate) async fn take(
    publisher: &Publisher,
    subscription: &str,
    limit: usize,
    taking: Taking,
) -> Result<Vec<DeadLetter>, Error> {
    let queue = queue::name(&publisher.config, subscription, Some("dead"));
    let attempted = format!("read the queue {queue:?}");
    let failed = |cause| failed(&attempted, cause);
    let link = publisher.link().await?;
    let Some(length) = topology::length(&link.connection, &queue).await? else {
        return Ok(Vec::new());
    };
    let channel = topology::open_confirming(&link.connection).await?;
    // All are read first: a replay that fails again is buried again, and must not be taken twice.
    let goes_round = taking == Taking::List && length as usize <= LONGEST_ROUND;
    let (count, mut taken) = (if goes_round { length as usize } else { limit }, Vec::new());
    while taken.len() < count
        && let Some(got) =
            channel.basic_get(short(&queue)?, Default::default()).await.map_err(failed)?
    {
        taken.push(got.delivery);
    }
    let (mut letters, mut staying, mut fault) = (Vec::new(), Vec::new(), None);
    for mut delivery in taken {
        let body = delivery.data.clone();
        let (letter, origin) =
            DeadLetter::from_buried(wire::read(&mut delivery).into_message(), subscription);
        let is_left_out = taking == Taking::Replay && letter.is_request();
        let mut is_replayed = taking != Taking::List && !is_left_out && fault.is_none();
        if is_replayed {
            fault = replay(publisher, &link, subscription, &origin, &letter).await.err();
            is_replayed = fault.is_none();
        }
        match is_replayed {
            true => drop(delivery.acker.ack(Default::default()).await.map_err(failed)?),
            false => staying.push((delivery, body)),
        }
        letters.extend((!is_left_out).then_some(letter));
    }
    match put_back(&channel, &queue, staying).await {
        Err(error) if error.kind() == ErrorKind::Denied => {
            tracing::warn!(%error, "dead letters were given back, which a delivery limit counts");
        }
        put => {
            put?;
            channel.close(200, "OK".into()).await.map_err(failed)?;
        }
    }
    letters.truncate(limit);
    fault.map_or(Ok(letters), Err)
}

/// What came from someone else's queue goes to the subscription's own, if it has one.
async fn replay(
    publisher: &Publisher,
    link: &Link,
    subscription: &str,
    origin: &str,
    letter: &DeadLetter,
) -> Result<(), Error> {
    if origin.starts_with(QUEUE) {
        let own = queue::name(&publisher.config, subscription, Some("own"));
        match send(publisher, link, &format!("{QUEUE}{own}"), letter.to_replay()).await {
            Err(error) if error.kind() == ErrorKind::Unrouted => {}
            sent => return sent,
        }
    }
    send(publisher, link, origin, letter.to_replay()).await
}

/// Sends a copy of each to the back of the queue, and then removes it.
async fn put_back(
    channel: &Channel,
    queue: &str,
    letters: Vec<(Delivery, Vec<u8>)>,
) -> Result<(), Error> {
    let attempted = format!("put dead letters back in the queue {queue:?}");
    let (failed, mut copies) = (|cause| failed(&attempted, cause), Vec::new());
    for (delivery, body) in letters {
        let mut headers = delivery.properties.headers().clone().unwrap_or_default().inner().clone();
        headers.remove(wire::DELIVERY_COUNT);
        let properties = delivery.properties.with_headers(headers.into());
        let copy =
            channel.basic_publish("".into(), short(queue)?, Default::default(), &body, properties);
        copies.push((copy.await, delivery.acker));
    }
    for (copy, original) in copies {
        if !copy.map_err(failed)?.await.map_err(failed)?.is_ack() {
            return Err(Error::new(
                ErrorKind::Unavailable,
                &attempted,
                "it is full, or has no leader",
            ));
        }
        original.ack(Default::default()).await.map_err(failed)?;
    }
    Ok(())
}
