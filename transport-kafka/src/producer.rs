use std::sync::Arc;

use ferrybox_core::transport::{Outcomes, SendOutcome, by_destination};
use ferrybox_core::{Error, ErrorKind, Message};
use futures_util::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use rdkafka::ClientContext;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseRecord, DeliveryResult, ProducerContext};
use tokio::sync::mpsc;

use crate::client::{Client, Purpose, failed};
use crate::wire;

/// What librdkafka says when a login or a certificate is rejected, as opposed to a cut connection.
const REJECTIONS: [&str; 6] = [
    "Authentication failed",
    "Unsupported SASL mechanism",
    "certificate verify failed",
    "bad certificate",
    "certificate required",
    "certificate unknown",
];

type Report = (usize, Option<KafkaError>);

/// Takes librdkafka's delivery reports and errors.
#[derive(Default)]
pub(crate) struct Reports {
    last_error: Mutex<Option<String>>,
}

impl Reports {
    /// A failed request says only that no broker answered. The reason came earlier, as an error.
    pub(crate) fn explain(&self, cause: KafkaError) -> Error {
        match self.last_error.lock().clone() {
            Some(reason) if is_rejection(&reason) => {
                Error::new(ErrorKind::Denied, "connect to Kafka", reason)
            }
            Some(reason) => Error::new(ErrorKind::Unavailable, "connect to Kafka", reason),
            None => failed("connect to Kafka", cause),
        }
    }

    pub(crate) fn connected(&self) {
        *self.last_error.lock() = None;
    }
}

fn is_rejection(reason: &str) -> bool {
    REJECTIONS.iter().any(|rejection| reason.contains(rejection))
}

impl ClientContext for Reports {
    fn error(&self, error: KafkaError, reason: &str) {
        tracing::debug!(%error, reason, "the Kafka producer reported an error");
        let mut last = self.last_error.lock();
        if error.rdkafka_error_code() != Some(Code::AllBrokersDown)
            && !last.as_deref().is_some_and(is_rejection)
        {
            *last = Some(reason.to_owned());
        }
    }
}

impl ProducerContext for Reports {
    type DeliveryOpaque = Box<(usize, mpsc::UnboundedSender<Report>)>;

    fn delivery(&self, result: &DeliveryResult<'_>, receipt: Self::DeliveryOpaque) {
        let (index, reports) = *receipt;
        let _ = reports.send((index, result.as_ref().err().map(|(error, _)| error.clone())));
    }
}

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
    let producer = client.producer()?;
    let (reports, mut receiver) = mpsc::unbounded_channel();
    for (index, message) in &messages {
        let mut record =
            BaseRecord::<str, [u8], _>::with_opaque_to(&topic, Box::new((*index, reports.clone())))
                .payload(message.payload())
                .headers(wire::headers(message));
        record.key = message.key();
        if let Err((error, _)) = producer.get()?.send(record) {
            let _ = reports.send((*index, Some(error)));
        }
    }
    let outcome = move |(index, error): Report| {
        // Dropping a producer discards what it has not sent.
        let _keep = &producer;
        (index, error.map_or(SendOutcome::Confirmed, |error| judge(&client, &topic, error)))
    };
    let arrived = stream::poll_fn(move |context| {
        let mut reports = Vec::new();
        let count = std::task::ready!(receiver.poll_recv_many(context, &mut reports, usize::MAX));
        std::task::Poll::Ready((count > 0).then(|| stream::iter(reports)))
    });
    Ok(arrived.flatten().map(outcome).boxed())
}

fn judge(client: &Client, topic: &str, cause: KafkaError) -> SendOutcome {
    let attempted = format!("send to the topic {topic:?}");
    let refused = match cause.rdkafka_error_code() {
        Some(
            Code::MessageSizeTooLarge
            | Code::MessageBatchTooLarge
            | Code::InvalidRecord
            | Code::InvalidTopic,
        ) => true,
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
