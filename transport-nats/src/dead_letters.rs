//! One stream for all dead letters, with a subject for each subscription.

use async_nats::jetstream;
use async_nats::jetstream::consumer::{AckPolicy, pull};
use async_nats::jetstream::stream::{self, RawMessageErrorKind};
use ferrybox_core::transport::{DeadLetter, Received, SubscriptionSpec, shard_of};
use ferrybox_core::{Error, Message};

use crate::client::{Client, unavailable};
use crate::{consumer, names, publisher, wire};

pub(crate) struct Buried {
    pub(crate) letter: DeadLetter,
    /// The subscription's group, then its source if it has one.
    origin: String,
    sequence: u64,
}

async fn publish(
    jetstream: &jetstream::Context,
    subject: String,
    message: &Message,
) -> Result<(), Error> {
    let attempted = format!("send a dead letter to {subject:?}");
    let acked = async { publisher::start(jetstream, subject, message, None).await?.await };
    acked.await.map(drop).map_err(|cause| unavailable(attempted, cause))
}

pub(crate) async fn bury(
    client: &Client,
    spec: &SubscriptionSpec,
    letter: &DeadLetter,
) -> Result<(), Error> {
    let (names, jetstream) = (&client.config.names, client.jetstream().await?);
    let wanted = stream::Config {
        name: names.dead_stream.clone(),
        subjects: vec![names.dead(">")],
        ..Default::default()
    };
    client.ensure_stream(&jetstream, wanted).await?;
    let origin = [spec.group.as_str()]
        .into_iter()
        .chain(spec.source.as_deref())
        .collect::<Vec<_>>()
        .join(" ");
    publish(&jetstream, names.dead(&spec.name), &letter.to_buried(&origin)).await
}

pub(crate) async fn read(
    client: &Client,
    subscription: &str,
    limit: usize,
) -> Result<Vec<Buried>, Error> {
    let (names, jetstream) = (&client.config.names, client.jetstream().await?);
    let Some(stream) = client.find_stream(&jetstream, &names.dead_stream).await? else {
        return Ok(Vec::new());
    };
    let mut found: Vec<Buried> = Vec::new();
    while found.len() < limit {
        let from = found.last().map_or(1, |last| last.sequence + 1);
        let stored = match stream
            .raw_message_builder()
            .sequence(from)
            .next_by_subject(names.dead(subscription))
            .send()
            .await
        {
            Ok(stored) => stored,
            Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => break,
            Err(cause) => return Err(unavailable("read the dead letters", cause)),
        };
        let message =
            Received::Wire(wire::read(Some(&stored.headers), stored.payload)).into_message();
        let (letter, origin) = DeadLetter::from_buried(message, subscription);
        found.push(Buried { letter, origin, sequence: stored.sequence });
    }
    Ok(found)
}

pub(crate) async fn replay(
    client: &Client,
    subscription: &str,
    limit: usize,
    with_requests: bool,
) -> Result<usize, Error> {
    let (letters, jetstream) =
        (read(client, subscription, limit).await?, client.jetstream().await?);
    let failed = |cause: ferrybox_core::BoxError| unavailable("replay a dead letter", cause);
    let dead = jetstream
        .get_stream_no_info(&client.config.names.dead_stream)
        .await
        .map_err(|cause| failed(cause.into()))?;
    let mut replayed = 0;
    for Buried { letter, origin, sequence } in &letters {
        if letter.is_request() && !with_requests {
            let subject = client.config.names.dead(subscription);
            publish(&jetstream, subject, &letter.to_buried(origin)).await?;
        } else {
            let subject =
                subject_for(client, &jetstream, origin, letter.message()).await.map_err(failed)?;
            publish(&jetstream, subject, &letter.to_replay()).await?;
            replayed += 1;
        }
        dead.delete_message(*sequence).await.map_err(|cause| failed(cause.into()))?;
    }
    Ok(replayed)
}

/// A subject that the subscription's consumer takes today, whatever the message's type.
async fn subject_for(
    client: &Client,
    jetstream: &jetstream::Context,
    origin: &str,
    message: &Message,
) -> Result<String, ferrybox_core::BoxError> {
    if let Some((group, _)) = origin.split_once(' ') {
        return Ok(replay_subject(client, jetstream, group).await?);
    }
    let shard = shard_of(message, client.connected().await?.shards);
    let stream = jetstream.get_stream(&client.config.names.stream).await?;
    let filter =
        stream.consumer_info(names::consumer(origin, Some(shard))).await?.config.filter_subject;
    let filter = match filter.is_empty() {
        true => stream.cached_info().config.subjects.first().ok_or("its stream has no subject")?,
        false => &filter,
    };
    Ok(filter.replace(['*', '>'], "replay"))
}

/// Nothing may be written to someone else's stream, so a group that reads one gets a queue of its own.
async fn replay_subject(
    client: &Client,
    jetstream: &jetstream::Context,
    group: &str,
) -> Result<String, Error> {
    let (names, name) = (&client.config.names, names::consumer(group, None));
    let wanted = stream::Config {
        name: names.replay_stream.clone(),
        subjects: vec![names.replay(">")],
        retention: stream::RetentionPolicy::WorkQueue,
        ..Default::default()
    };
    let stream = client.ensure_stream(jetstream, wanted).await?;
    if stream.consumer_info(&name).await.is_err() {
        let wanted = pull::Config {
            durable_name: Some(name.clone()),
            filter_subject: names.replay(group),
            ack_policy: AckPolicy::Explicit,
            ack_wait: client.config.ack_wait,
            max_ack_pending: 1,
            max_deliver: -1,
            ..Default::default()
        };
        consumer::create(&stream, wanted, format!("set up the replays of {group:?}")).await?;
    }
    Ok(names.replay(group))
}
