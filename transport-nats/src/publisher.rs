use std::sync::Arc;

use async_nats::jetstream::context::{PublishAckFuture, PublishError, PublishErrorKind};
use async_nats::jetstream::{self, ErrorCode};
use async_nats::{HeaderMap, HeaderName, header};
use ferrybox_core::cloudevents::Binding;
use ferrybox_core::transport::{Outcomes, SendOutcome, shard_of};
use ferrybox_core::{Error, ErrorKind, Message, attribute};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt, stream};

use crate::client::{Client, unavailable};

/// Queues a message. `dedup_id` tells the server which repeats to drop.
pub(crate) async fn start(
    jetstream: &jetstream::Context,
    subject: String,
    message: &Message,
    dedup_id: Option<String>,
) -> Result<PublishAckFuture, PublishError> {
    let mut headers = HeaderMap::new();
    Binding::Nats.write_headers(message, |name, value| {
        if let Ok(name) = name.parse::<HeaderName>() {
            headers.insert(name, value);
        }
    });
    if let Some(id) = dedup_id {
        headers.insert(header::NATS_MESSAGE_ID, id);
    }
    jetstream.publish_with_headers(subject, headers, message.payload().clone()).await
}

/// The server drops a repeated id on any subject of a stream, and still reports success. So a
/// replay, another destination or another requester must each change the id.
fn dedup_id(message: &Message) -> String {
    let variants = [attribute::REPLAY, attribute::DESTINATION, attribute::REPLY_TO, attribute::DUE];
    let parts: Vec<_> = variants.iter().filter_map(|name| message.attribute(name)).collect();
    match parts.is_empty() {
        true => message.id().to_string(),
        false => {
            ferrybox_core::EventId::derive(&message.id().to_string(), &parts.join(" ")).to_string()
        }
    }
}

pub(crate) fn send(client: Arc<Client>, messages: Vec<Message>) -> Outcomes {
    let sending = async move {
        let connected = match client.connected().await {
            Ok(connected) => connected,
            Err(error) => {
                return stream::iter(0..messages.len())
                    .map(move |index| (index, SendOutcome::Unknown(error.clone())))
                    .boxed();
            }
        };
        let acks = FuturesUnordered::new();
        for (index, message) in messages.into_iter().enumerate() {
            let subject = match message.destination() {
                Some(destination) => format!("{destination}.{}", message.event_type()),
                None => client
                    .config
                    .names
                    .event(shard_of(&message, connected.shards), message.event_type()),
            };
            let started = match message.destination().map(ferrybox_core::limits::check_type) {
                Some(Err(reason)) => Err(refusal(&subject, format!("the destination {reason}"))),
                _ => {
                    Ok(start(&connected.jetstream, subject, &message, Some(dedup_id(&message)))
                        .await)
                }
            };
            let client = client.clone();
            acks.push(async move {
                let acked = match started {
                    Ok(Ok(ack)) => ack.await,
                    Ok(Err(error)) => Err(error),
                    Err(refused) => return (index, refused),
                };
                match acked {
                    Ok(_) => (index, SendOutcome::Confirmed),
                    Err(error) => (index, Box::pin(judge(&client, &message, error)).await),
                }
            });
        }
        acks.boxed()
    };
    sending.flatten_stream().boxed()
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
