//! Sends many messages of one key at once, and leaves no gap among them.
//!
//! The broker takes a producer's batches only in sequence. librdkafka starts a new sequence once a
//! message has failed or timed out, and goes on. So this producer has no time-out, and stops for
//! good at a failure. And since any number may start a sequence, the first message goes alone.

use std::time::Duration;

use ferrybox_core::transport::within;
use ferrybox_core::{Error, ErrorKind, Message};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use tokio::sync::mpsc;

use crate::client::{Client, Producer};
use crate::failure::failed;
use crate::producer::start;
use crate::reports::Receipt;

const SENDING: &str = "send a key's run";
const USUAL_TIMEOUT: Duration = Duration::from_secs(10);

/// Unless the run ends well, its producer is given up, with what that has not sent.
struct Run<'a> {
    client: &'a Client,
    producer: Producer,
    topic: &'a str,
    messages: &'a [Message],
    confirmed: usize,
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        if self.confirmed < self.messages.len() {
            self.client.give_up_run_producer(&self.producer);
        }
    }
}

pub(crate) async fn send(client: &Client, messages: &[Message]) -> usize {
    let Some(first) = messages.first() else { return 0 };
    let topic = first.destination().unwrap_or(&client.config.events);
    let Ok(producer) = client.run_producer(topic) else { return 0 };
    let timeout = client.config.get("message.timeout.ms").and_then(|millis| millis.parse().ok());
    let timeout = timeout.map_or(USUAL_TIMEOUT, Duration::from_millis);
    let mut run = Run { client, producer, topic, messages, confirmed: 0 };
    let sending = async {
        run.send_up_to(1).await?;
        run.send_up_to(messages.len()).await
    };
    if let Err(error) = within(timeout, SENDING, sending).await {
        tracing::debug!(%error, "the rest of a key's run goes one by one");
    }
    run.confirmed
}

impl Run<'_> {
    async fn send_up_to(&mut self, end: usize) -> Result<(), Error> {
        let (reports, mut receiver) = mpsc::unbounded_channel();
        for position in self.confirmed..end {
            let receipt = Receipt::new(position, &reports);
            if !start(&self.producer, self.topic, &self.messages[position], receipt)? {
                break;
            }
        }
        drop(reports);
        while self.confirmed < end {
            match receiver.recv().await {
                Some((receipt, None)) if receipt.position == self.confirmed => self.confirmed += 1,
                Some((_, Some(cause))) => return Err(self.failed(cause)),
                _ => {
                    return Err(Error::new(ErrorKind::Unavailable, SENDING, "a report is missing"));
                }
            }
        }
        Ok(())
    }

    fn failed(&self, cause: KafkaError) -> Error {
        let code = cause.rdkafka_error_code();
        if matches!(code, Some(Code::MessageSizeTooLarge | Code::MessageBatchTooLarge)) {
            let sizes = self.messages.iter().map(|message| message.payload().len());
            self.client.shrink_run_batches(sizes.max().unwrap_or(0));
        }
        failed(SENDING, cause)
    }
}
