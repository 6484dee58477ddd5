use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::context::{PublishAckFuture, PublishError, PublishErrorKind};
use async_nats::jetstream::{self, ErrorCode};
use async_nats::{HeaderMap, HeaderName, header};
use ferrybox_core::cloudevents::Binding;
use ferrybox_core::transport::{Outcomes, SendOutcome, by_destination, dedup_id, shard_of};
use ferrybox_core::{Error, ErrorKind, Message};
use futures_util::{FutureExt, StreamExt, stream};
use tokio::time::Instant;

use crate::client::{Client, unavailable};

/// How long the server may take to acknowledge a batch.
const ACK_TIME: Duration = Duration::from_secs(5);
/// Any other name has to be copied for each message.
const USUAL_HEADERS: [&str; 9] = [
    "ce-specversion",
    "ce-id",
    "ce-source",
    "ce-type",
    "ce-time",
    "ce-correlationid",
    "ce-tenantid",
    "ce-partitionkey",
    "ce-datacontenttype",
];

/// Queues a message. `dedup_id` tells the server which repeats to drop.
pub(crate) async fn start(
    jetstream: &jetstream::Context,
    subject: String,
    message: &Message,
    dedup_id: Option<String>,
) -> Result<PublishAckFuture, PublishError> {
    let mut headers = HeaderMap::new();
    Binding::Nats.write_headers(message, |name, value| {
        let usual = USUAL_HEADERS.iter().find(|usual| **usual == name);
        if let Some(name) =
            usual.map(|name| HeaderName::from_static(name)).or_else(|| name.parse().ok())
        {
            headers.insert(name, value);
        }
    });
    if let Some(id) = dedup_id {
        headers.insert(header::NATS_MESSAGE_ID, id);
    }
    jetstream.publish_with_headers(subject, headers, message.payload().clone()).await
}

pub(crate) fn send(client: Arc<Client>, messages: Vec<Message>) -> Outcomes {
    let sends = by_destination(messages)
        .map(|(_, batch)| send_batch(client.clone(), batch).flatten_stream().boxed());
    stream::select_all(sends).boxed()
}

/// One stream acknowledges in order, so its answers are awaited in order, which costs least.
async fn send_batch(client: Arc<Client>, batch: Vec<(usize, Message)>) -> Outcomes {
    let connected = match client.connected().await {
        Ok(connected) => connected,
        Err(error) => {
            let unknown = move |(index, _)| (index, SendOutcome::Unknown(error.clone()));
            return stream::iter(batch).map(unknown).boxed();
        }
    };
    let mut started = Vec::with_capacity(batch.len());
    for (index, message) in batch {
        let ack = match subject(&client, &message, connected.shards) {
            Ok(subject) => Ok(start(
                &connected.jetstream,
                subject,
                &message,
                Some(dedup_id(&message).to_string()),
            )
            .await),
            Err(refused) => Err(refused),
        };
        started.push((index, message, ack));
    }
    let deadline = Instant::now() + ACK_TIME;
    let outcome = move |(index, message, ack)| {
        let client = client.clone();
        async move {
            let acked = match ack {
                Ok(Ok(ack)) => acknowledged(ack, deadline).await,
                Ok(Err(error)) => Err(error),
                Err(refused) => return (index, refused),
            };
            match acked {
                Ok(()) => (index, SendOutcome::Confirmed),
                Err(error) => (index, Box::pin(judge(&client, &message, error)).await),
            }
        }
    };
    stream::iter(started).then(outcome).boxed()
}

async fn acknowledged(ack: PublishAckFuture, deadline: Instant) -> Result<(), PublishError> {
    let acked =
        tokio::time::timeout_at(deadline, tokio::task::unconstrained(ack.into_future())).await;
    acked.map_err(|_| PublishError::new(PublishErrorKind::TimedOut))?.map(drop)
}

fn subject(client: &Client, message: &Message, shards: u32) -> Result<String, SendOutcome> {
    let Some(destination) = message.destination() else {
        return Ok(client.config.names.event(shard_of(message, shards), message.event_type()));
    };
    let subject = format!("{destination}.{}", message.event_type());
    match ferrybox_core::limits::check_type(destination) {
        Ok(()) => Ok(subject),
        Err(reason) => Err(refusal(&subject, format!("the destination {reason}"))),
    }
}

fn refusal(what: &str, cause: impl Into<ferrybox_core::BoxError>) -> SendOutcome {
    SendOutcome::Refused(Error::new(ErrorKind::Refused, format!("send {what} to NATS"), cause))
}

async fn judge(client: &Client, message: &Message, error: PublishError) -> SendOutcome {
    let of_server = std::error::Error::source(&error)
        .and_then(|cause| cause.downcast_ref::<jetstream::Error>());
    let too_large =
        [ErrorCode::STREAM_MESSAGE_EXCEEDS_MAXIMUM, ErrorCode::STREAM_HEADER_EXCEEDS_MAXIMUM];
    if error.kind() == PublishErrorKind::MaxPayloadExceeded
        || of_server.is_some_and(|cause| too_large.contains(&cause.error_code()))
    {
        return refusal(message.event_type(), error);
    }
    match (error.kind(), message.destination()) {
        (PublishErrorKind::StreamNotFound, None) => client.doubt(),
        // A stream that is electing a leader gives the same answer as one that does not exist.
        (PublishErrorKind::StreamNotFound, Some(destination)) => {
            let subject = format!("{destination}.{}", message.event_type());
            if let Ok(jetstream) = client.jetstream().await
                && let Err(search) = jetstream.stream_by_subject(&subject).await
                && search.kind() == jetstream::context::GetStreamByNameErrorKind::NotFound
            {
                return refusal(
                    message.event_type(),
                    format!("no stream takes the subject {subject:?}"),
                );
            }
        }
        _ => {}
    }
    SendOutcome::Unknown(unavailable(format!("send {} to NATS", message.event_type()), error))
}
