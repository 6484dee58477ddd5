use std::future::ready;
use std::sync::Arc;

use ferrybox_core::transport::{Outcomes, SendOutcome, by_destination};
use ferrybox_core::{Error, ErrorKind, Message};
use futures_util::{FutureExt, StreamExt, stream};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::BaseRecord;
use tokio::sync::mpsc;

use crate::client::{Client, Producer, Purpose};
use crate::reports::{PRESUMED, Receipt, Report};
use crate::wire;

pub(crate) fn send(client: &Arc<Client>, messages: Vec<Message>) -> Outcomes {
    let sends = by_destination(messages).map(|(topic, messages)| {
        send_to(
            client,
            topic.unwrap_or_else(|| client.config.events.clone()),
            Purpose::Events,
            messages,
        )
    });
    stream::select_all(sends).boxed()
}

pub(crate) fn send_to(
    client: &Arc<Client>,
    topic: String,
    purpose: Purpose,
    messages: Vec<(usize, Message)>,
) -> Outcomes {
    let client = client.clone();
    let sending = async move {
        let indexes: Vec<_> = messages.iter().map(|(index, _)| *index).collect();
        enqueue(client.clone(), topic.clone(), purpose, messages).await.unwrap_or_else(|error| {
            // A destination that cannot be used is the fault of the messages that name it.
            let outcome = match error.is_transient() || topic == client.config.events {
                true => SendOutcome::Unknown(error),
                false => {
                    SendOutcome::Refused(Error::new(ErrorKind::Refused, "send to Kafka", error))
                }
            };
            stream::iter(indexes).map(move |index| (index, outcome.clone())).boxed()
        })
    };
    sending.flatten_stream().boxed()
}

async fn enqueue(
    client: Arc<Client>,
    topic: String,
    purpose: Purpose,
    messages: Vec<(usize, Message)>,
) -> Result<Outcomes, Error> {
    if !client.knows(&topic) {
        client.ensure_topic(&topic, purpose).await?;
    }
    let producer = client.producer_for(&topic, messages.len())?;
    let (reports, mut receiver) = mpsc::unbounded_channel();
    for (position, (_, message)) in messages.iter().enumerate() {
        start(&producer, &topic, message, Receipt::new(position, &reports))?;
    }
    // Dropping a producer discards what it has not sent, so both are kept to the end.
    let (mut lone, mut is_too_large) = (None, false);
    let outcome = move |(mut receipt, error): Report| {
        let (index, message) = &messages[receipt.position];
        let outcome = match error {
            None if receipt.is_alone && is_too_large => {
                client.shrink_batches(&producer);
                SendOutcome::Confirmed
            }
            None => SendOutcome::Confirmed,
            // It may be its batch that was too large, or had an invalid record.
            Some(error) if !receipt.is_alone && refuses_batch(&error) => {
                receipt.is_alone = true;
                is_too_large |= error.rdkafka_error_code() != Some(Code::InvalidRecord);
                let producer = lone.get_or_insert_with(|| client.lone_producer(&topic)).clone();
                match producer.and_then(|producer| start(&producer, &topic, message, receipt)) {
                    Ok(_) => return ready(None),
                    Err(error) => SendOutcome::Unknown(error),
                }
            }
            // Its key's next message waits for this one, so sending it again swaps nothing.
            Some(error) if error == PRESUMED && !receipt.is_alone && !receipt.was_presumed => {
                receipt.was_presumed = true;
                match start(&producer, &topic, message, receipt) {
                    Ok(_) => return ready(None),
                    Err(error) => SendOutcome::Unknown(error),
                }
            }
            Some(error) => judge(&client, &topic, error),
        };
        ready(Some((*index, outcome)))
    };
    let arrived = stream::poll_fn(move |context| {
        let mut reports = Vec::new();
        let count = std::task::ready!(receiver.poll_recv_many(context, &mut reports, usize::MAX));
        std::task::Poll::Ready((count > 0).then(|| stream::iter(reports)))
    });
    Ok(arrived.flatten().filter_map(outcome).boxed())
}

/// Says whether the producer took it. If not, that is reported too.
pub(crate) fn start(
    producer: &Producer,
    topic: &str,
    message: &Message,
    receipt: Box<Receipt>,
) -> Result<bool, Error> {
    let mut record = BaseRecord::<str, [u8], _>::with_opaque_to(topic, receipt)
        .payload(message.payload())
        .headers(wire::headers(message));
    record.key = message.key();
    let Err((error, record)) = producer.get()?.send(record) else { return Ok(true) };
    record.delivery_opaque.report(Some(error));
    Ok(false)
}

fn refuses_batch(error: &KafkaError) -> bool {
    matches!(
        error.rdkafka_error_code(),
        Some(Code::MessageSizeTooLarge | Code::MessageBatchTooLarge | Code::InvalidRecord)
    )
}

fn judge(client: &Client, topic: &str, cause: KafkaError) -> SendOutcome {
    let attempted = format!("send to the topic {topic:?}");
    let refused = match cause.rdkafka_error_code() {
        _ if refuses_batch(&cause) => true,
        Some(Code::InvalidTopic) => true,
        Some(Code::TopicAuthorizationFailed) => topic != client.config.events,
        Some(
            Code::UnknownTopic
            | Code::UnknownTopicOrPartition
            | Code::UnknownPartition
            | Code::MessageTimedOut,
        ) => {
            client.doubt(topic);
            false
        }
        _ => false,
    };
    match refused {
        true => SendOutcome::Refused(Error::new(ErrorKind::Refused, attempted, cause)),
        false => SendOutcome::Unknown(Error::new(ErrorKind::Unavailable, attempted, cause)),
    }
}
