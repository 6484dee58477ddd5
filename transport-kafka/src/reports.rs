//! What librdkafka tells a producer.

use std::time::Instant;

use ferrybox_core::{Error, ErrorKind};
use parking_lot::Mutex;
use rdkafka::client::DefaultClientContext;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{DeliveryResult, ProducerContext};
use rdkafka::{ClientContext, Message as _, Offset, Statistics};
use tokio::sync::mpsc;

use crate::config::Config;
use crate::failure::failed;
use crate::stranding::Stranding;
use crate::token::{Tokens, gives_tokens};

/// What librdkafka says when a login or a certificate is rejected, as opposed to a cut connection.
const REJECTIONS: [&str; 7] = [
    "invalid_token",
    "Authentication failed",
    "Unsupported SASL mechanism",
    "certificate verify failed",
    "bad certificate",
    "certificate required",
    "certificate unknown",
];

/// Stands for a success that has no offset. librdkafka takes one batch's success as proof of those before it.
/// But a broker that does not know the producer yet may refuse its first batch and take the second.
pub(crate) const PRESUMED: KafkaError = KafkaError::MessageProduction(Code::NoOffset);

/// What goes with a message to librdkafka, and comes back with its outcome.
pub(crate) struct Receipt {
    /// Its place in the batch.
    pub(crate) position: usize,
    pub(crate) is_alone: bool,
    pub(crate) was_presumed: bool,
    reports: mpsc::UnboundedSender<Report>,
}

pub(crate) type Report = (Box<Receipt>, Option<KafkaError>);

impl Receipt {
    pub(crate) fn new(position: usize, reports: &mpsc::UnboundedSender<Report>) -> Box<Self> {
        Box::new(Self { position, is_alone: false, was_presumed: false, reports: reports.clone() })
    }

    pub(crate) fn report(self: Box<Self>, error: Option<KafkaError>) {
        let _ = self.reports.clone().send((self, error));
    }
}

/// Takes librdkafka's delivery reports and errors.
pub(crate) struct Reports {
    tokens: Tokens,
    last_error: Mutex<Option<String>>,
    /// Its failures are routine, though librdkafka calls them fatal, so they are only for debugging.
    is_for_runs: bool,
    shows_statistics: bool,
    pub(crate) stranding: Stranding,
}

impl Reports {
    pub(crate) fn new(config: &Config, is_for_runs: bool) -> Self {
        Self {
            tokens: config.tokens(),
            last_error: Mutex::default(),
            is_for_runs,
            shows_statistics: config.asks_for_statistics(),
            stranding: Stranding::new(Instant::now()),
        }
    }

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

/// In an outage such a line comes many times a second, and health has its cause already.
pub(crate) fn is_reconnecting(facility: &str, line: &str) -> bool {
    facility == "FAIL" && line.contains("in state CONNECT")
}

fn is_rejection(reason: &str) -> bool {
    REJECTIONS.iter().any(|rejection| reason.contains(rejection))
}

impl ClientContext for Reports {
    gives_tokens!();

    fn log(&self, level: RDKafkaLogLevel, facility: &str, line: &str) {
        let is_routine = self.is_for_runs || is_reconnecting(facility, line);
        let level = if is_routine { RDKafkaLogLevel::Debug } else { level };
        DefaultClientContext.log(level, facility, line);
    }

    fn stats(&self, statistics: Statistics) {
        self.stranding.read(&statistics, Instant::now());
        if self.shows_statistics {
            DefaultClientContext.stats(statistics);
        }
    }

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
    type DeliveryOpaque = Box<Receipt>;

    fn delivery(&self, result: &DeliveryResult<'_>, receipt: Self::DeliveryOpaque) {
        receipt.report(match result {
            Ok(sent) if Offset::from_raw(sent.offset()) == Offset::Invalid => Some(PRESUMED),
            Ok(_) => None,
            Err((error, _)) => Some(error.clone()),
        });
    }
}
