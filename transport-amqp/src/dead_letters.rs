//! The queue `NAME:dead`.

use ferrybox_core::transport::{DeadLetter, SubscriptionSpec, within};
use ferrybox_core::{Error, Message};

use crate::connect::{REQUEST_TIME, failed, short};
use crate::publisher::{Link, Publisher};
use crate::{topology, wire};

/// Marks an origin that is someone else's queue, not the subscription's exchange.
const QUEUE: &str = "queue ";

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
    let queue = topology::name(config, &spec.name, Some("dead"));
    let origin = match &spec.source {
        Some(source) => format!("{QUEUE}{source}"),
        None => topology::name(config, &spec.group, None),
    };
    let burying = async {
        let link = publisher.link().await?;
        if config.url.declare {
            topology::declare_queue(
                config,
                &topology::open(&link.connection).await?,
                &queue,
                false,
            )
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

/// Reads the oldest dead letters. Unless they are replayed, closing the channel puts them back.
pub(crate) async fn take(
    publisher: &Publisher,
    subscription: &str,
    limit: usize,
    taking: Taking,
) -> Result<Vec<DeadLetter>, Error> {
    let queue = topology::name(&publisher.config, subscription, Some("dead"));
    let attempted = format!("read the queue {queue:?}");
    let failed = |cause| failed(&attempted, cause);
    let link = publisher.link().await?;
    if !topology::queue_exists(&link.connection, &queue).await? {
        return Ok(Vec::new());
    }
    let channel = topology::open(&link.connection).await?;
    // All are read first: a replay that fails again is buried again, and must not be taken twice.
    let mut taken = Vec::new();
    while taken.len() < limit
        && let Some(got) =
            channel.basic_get(short(&queue)?, Default::default()).await.map_err(failed)?
    {
        taken.push(got.delivery);
    }
    let mut letters = Vec::new();
    for delivery in taken {
        let message = wire::read(&delivery.properties, delivery.data).into_message();
        let (letter, origin) = DeadLetter::from_buried(message, subscription);
        if taking == Taking::Replay && letter.is_request() {
            send(publisher, &link, &format!("{QUEUE}{queue}"), letter.to_buried(&origin)).await?;
            delivery.acker.ack(Default::default()).await.map_err(failed)?;
            continue;
        }
        if taking != Taking::List {
            send(publisher, &link, &origin, letter.to_replay()).await?;
            delivery.acker.ack(Default::default()).await.map_err(failed)?;
        }
        letters.push(letter);
    }
    channel.close(200, "OK".into()).await.map_err(failed)?;
    Ok(letters)
}
