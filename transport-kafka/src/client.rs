//! The shared producer, and the topics.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use ferrybox_core::{Error, ErrorKind};
use parking_lot::Mutex;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{Producer as _, ThreadedProducer};

use crate::config::{Config, bad_setting};
use crate::failure::failed;
use crate::reports::Reports;

pub(crate) const REQUEST_TIME: Duration = Duration::from_secs(5);
const USUAL_BATCH_BYTES: usize = 1_000_000;
const SMALL_BATCH_BYTES: usize = 1024;
const GAPLESS: (&str, usize) = ("enable.gapless.guarantee", 1);
/// A send of so many messages is part of a backlog.
const BACKLOG_FROM: usize = 200;
/// So are the small sends between two such, of the messages that waited for their key.
const BACKLOG_LASTS: Duration = Duration::from_millis(100);
/// How long librdkafka waits between its own tries to get a producer's id.
const ID_RETRY_TIME: Duration = Duration::from_millis(500);
const DEFAULT_PARTITIONS: u32 = 8;

pub(crate) type Producer = Arc<DroppedApart<ThreadedProducer<Reports>>>;

/// Dropping one of librdkafka's clients blocks, so it is done on a thread of its own.
pub(crate) struct DroppedApart<T: Send + 'static>(Option<T>);

impl<T: Send + 'static> DroppedApart<T> {
    pub(crate) fn get(&self) -> Result<&T, Error> {
        self.0
            .as_ref()
            .ok_or_else(|| Error::new(ErrorKind::Unavailable, "use Kafka", "the client is closed"))
    }
}

impl<T: Send + 'static> Drop for DroppedApart<T> {
    fn drop(&mut self) {
        let client = self.0.take();
        let _ = std::thread::Builder::new().spawn(move || drop(client));
    }
}

/// Runs a blocking call on a thread that the async runtime does not wait for when it shuts down.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let (sender, receiver) = tokio::sync::oneshot::channel();
    let failed = |cause: ferrybox_core::BoxError| {
        Error::new(ErrorKind::Unavailable, "run the Kafka client", cause)
    };
    let thread = std::thread::Builder::new().name("ferrybox-kafka".to_owned());
    thread.spawn(move || drop(sender.send(work()))).map_err(|cause| failed(cause.into()))?;
    receiver.await.map_err(|cause| failed(cause.into()))?
}

/// A new producer sends nothing until it has an id. librdkafka asks for one when metadata comes, but
/// at the first answer it has just left its bootstrap broker, and then waits for a timer. A second
/// answer saves that wait.
fn hasten_id(producer: Weak<DroppedApart<ThreadedProducer<Reports>>>, topic: String) {
    let ask = move || {
        let producer = producer.upgrade()?;
        producer.get().ok()?.client().fetch_metadata(Some(&topic), ID_RETRY_TIME).ok()
    };
    let thread = std::thread::Builder::new().name("ferrybox-kafka".to_owned());
    let _ = thread.spawn(move || ask().is_some() && ask().is_some());
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Events,
    DeadLetters,
    Replays,
    /// Someone else's topic, which is never created.
    Foreign,
}

pub(crate) struct Client {
    pub(crate) config: Config,
    producer: Mutex<Option<Producer>>,
    /// It waits a moment for full batches.
    backlog_producer: Mutex<Option<Producer>>,
    last_large_send: Mutex<Option<Instant>>,
    /// It sends each message in a batch of its own.
    lone_producer: Mutex<Option<Producer>>,
    /// It leaves no gap.
    run_producer: Mutex<Option<Producer>>,
    /// What is left of `batch.size`, since a topic's limit on a message is one on a batch.
    batch_bytes: Mutex<usize>,
    /// Topics that have been seen, and whether each is still believed to exist.
    topics: Mutex<HashMap<String, bool>>,
}

impl Client {
    pub(crate) fn new(config: Config) -> Self {
        let asked = config.get("batch.size").and_then(|bytes| bytes.parse().ok());
        let batch_bytes = Mutex::new(asked.unwrap_or(USUAL_BATCH_BYTES));
        let (producer, backlog_producer, lone_producer, run_producer, topics) = Default::default();
        Self {
            config,
            last_large_send: Mutex::default(),
            producer,
            backlog_producer,
            lone_producer,
            run_producer,
            batch_bytes,
            topics,
        }
    }

    /// Each producer serves every topic. `topic` is only what a new one asks about first.
    pub(crate) fn producer(&self, topic: &str) -> Result<Producer, Error> {
        let batch_bytes = *self.batch_bytes.lock();
        self.keep(&self.producer, topic, &[("batch.size", batch_bytes)])
    }

    /// A linger of 1 ms adds nearly 3 to a busy path's median, and makes a drain a fifth faster.
    pub(crate) fn producer_for(&self, topic: &str, messages: usize) -> Result<Producer, Error> {
        let mut last_large = self.last_large_send.lock();
        if messages >= BACKLOG_FROM {
            *last_large = Some(Instant::now());
        }
        let is_backlog = last_large.is_some_and(|at| at.elapsed() < BACKLOG_LASTS);
        drop(last_large);
        if !is_backlog || self.config.get("linger.ms").is_some() {
            return self.producer(topic);
        }
        let batch_bytes = *self.batch_bytes.lock();
        self.keep(&self.backlog_producer, topic, &[("batch.size", batch_bytes), ("linger.ms", 1)])
    }

    pub(crate) fn lone_producer(&self, topic: &str) -> Result<Producer, Error> {
        self.keep(&self.lone_producer, topic, &[("batch.num.messages", 1)])
    }

    pub(crate) fn run_producer(&self, topic: &str) -> Result<Producer, Error> {
        let settings = [
            ("batch.size", *self.batch_bytes.lock()),
            GAPLESS,
            ("message.timeout.ms", 0),
            ("retries", i32::MAX as usize),
            ("linger.ms", 0),
        ];
        self.keep(&self.run_producer, topic, &settings)
    }

    pub(crate) fn give_up_run_producer(&self, producer: &Producer) {
        self.run_producer.lock().take_if(|current| Arc::ptr_eq(current, producer));
    }

    /// A run was too large for its topic. Unless its largest message may be the cause, batches were.
    pub(crate) fn shrink_run_batches(&self, largest: usize) {
        let mut bytes = self.batch_bytes.lock();
        if largest < *bytes / 16 && *bytes > SMALL_BATCH_BYTES {
            *bytes /= 4;
            tracing::info!(bytes = *bytes, "a topic's max.message.bytes needs smaller batches");
        }
    }

    /// Replaces `producer`, one of whose batches was too large, with one that makes smaller ones.
    pub(crate) fn shrink_batches(&self, producer: &Producer) {
        let mut both = [self.producer.lock(), self.backlog_producer.lock()];
        if both.iter().flat_map(|place| place.as_ref()).any(|kept| Arc::ptr_eq(kept, producer)) {
            both.iter_mut().for_each(|place| **place = None);
            let mut bytes = self.batch_bytes.lock();
            *bytes = bytes.div_ceil(4);
            tracing::info!(bytes = *bytes, "a topic's max.message.bytes needs smaller batches");
        }
    }

    /// A producer that has had a fatal error, or is stranded, never sends again, so it is replaced.
    fn keep(
        &self,
        place: &Mutex<Option<Producer>>,
        topic: &str,
        settings: &[(&str, usize)],
    ) -> Result<Producer, Error> {
        let mut current = place.lock();
        if let Some(producer) = &*current
            && producer.get()?.client().fatal_error().is_none()
            && !producer.get()?.context().stranding.is_stranded()
        {
            return Ok(producer.clone());
        }
        let mut config = self.config.producer();
        for (name, value) in settings {
            config.set(*name, value.to_string());
        }
        let is_for_runs = settings.contains(&GAPLESS);
        let created = config.create_with_context(Reports::new(&self.config, is_for_runs));
        let created = created.map_err(|error| bad_setting("create the Kafka producer", error))?;
        let created = Arc::new(DroppedApart(Some(created)));
        hasten_id(Arc::downgrade(&created), topic.to_owned());
        Ok(current.insert(created).clone())
    }

    pub(crate) fn admin(
        &self,
        attempted: &str,
    ) -> Result<DroppedApart<AdminClient<DefaultClientContext>>, Error> {
        if self.config.token_source.is_some() {
            let reason =
                "the Kafka client cannot use a token for that; use another login, or another tool";
            return Err(Error::new(ErrorKind::Setup, attempted, reason));
        }
        let created = self.config.admin().create();
        Ok(DroppedApart(Some(
            created.map_err(|error| bad_setting("create the Kafka client", error))?,
        )))
    }

    pub(crate) fn knows(&self, topic: &str) -> bool {
        self.topics.lock().get(topic) == Some(&true)
    }

    /// Has the next send look for the topic again.
    pub(crate) fn doubt(&self, topic: &str) {
        if let Some(believed) = self.topics.lock().get_mut(topic) {
            *believed = false;
        }
    }

    /// The topic's partitions, or `None` if it does not exist; and the number of brokers.
    pub(crate) async fn describe(&self, topic: &str) -> Result<(Option<usize>, usize), Error> {
        let (producer, topic) = (self.producer(topic)?, topic.to_owned());
        blocking(move || {
            let producer = producer.get()?;
            let metadata = producer.client().fetch_metadata(Some(&topic), REQUEST_TIME);
            let metadata = metadata.map_err(|cause| producer.context().explain(cause))?;
            producer.context().connected();
            let found = metadata.topics().first();
            let partitions = match found.and_then(|found| found.error()).map(Code::from) {
                None => found.map(|found| found.partitions().len()),
                Some(Code::UnknownTopicOrPartition | Code::UnknownTopic) => None,
                Some(code) => {
                    return Err(failed(
                        format!("use the topic {topic:?}"),
                        KafkaError::MetadataFetch(code),
                    ));
                }
            };
            Ok((partitions, metadata.brokers().len()))
        })
        .await
    }

    /// Asks the broker for the topic, creates it if it may, and says how many partitions it has.
    pub(crate) async fn ensure_topic(&self, topic: &str, purpose: Purpose) -> Result<usize, Error> {
        for round in 0..50 {
            let (partitions, brokers) = self.describe(topic).await?;
            if let Some(partitions) = partitions {
                self.topics.lock().insert(topic.to_owned(), true);
                return Ok(partitions);
            }
            if self.topics.lock().remove(topic).is_some() {
                // The producer's sequence numbers belong to the topic that was deleted.
                *self.producer.lock() = None;
                *self.backlog_producer.lock() = None;
                *self.lone_producer.lock() = None;
                *self.run_producer.lock() = None;
            }
            if purpose == Purpose::Foreign || !self.config.url.declare {
                let kind = if purpose == Purpose::Foreign {
                    ErrorKind::Unavailable
                } else {
                    ErrorKind::Setup
                };
                return Err(Error::new(
                    kind,
                    format!("use the topic {topic:?}"),
                    "it does not exist",
                ));
            }
            match round {
                0 => self.create_topic(topic, purpose, brokers).await?,
                _ => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
        Err(Error::new(
            ErrorKind::Unavailable,
            format!("use the topic {topic:?}"),
            "it has not appeared yet",
        ))
    }

    async fn create_topic(
        &self,
        name: &str,
        purpose: Purpose,
        brokers: usize,
    ) -> Result<(), Error> {
        let url = &self.config.url;
        let replicas = url.replicas.unwrap_or(brokers.max(url.addresses.len()).min(3) as u32);
        let partitions =
            if purpose == Purpose::Events { url.shards.unwrap_or(DEFAULT_PARTITIONS) } else { 1 };
        let in_sync = (replicas / 2 + 1).to_string();
        let mut topic =
            NewTopic::new(name, partitions as i32, TopicReplication::Fixed(replicas as i32))
                .set("min.insync.replicas", &in_sync);
        if purpose == Purpose::DeadLetters {
            topic = topic.set("retention.ms", "-1");
        }
        let attempted = || format!("create the topic {name:?}");
        let (admin, options) = (
            self.admin(&attempted())?,
            AdminOptions::new().request_timeout(Some(2 * REQUEST_TIME)),
        );
        let results = admin.get()?.create_topics([&topic], &options).await;
        match results.map_err(|cause| failed(attempted(), cause))?.pop() {
            Some(Err((_, code))) if code != Code::TopicAlreadyExists => {
                Err(failed(attempted(), KafkaError::AdminOp(code)))
            }
            _ => Ok(()),
        }
    }
}
