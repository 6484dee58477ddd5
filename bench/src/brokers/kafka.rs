use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use ferrybox::{BoxError, Kafka, Transport};
use rdkafka::admin::{AdminClient, AdminOptions};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::message::{BorrowedMessage, Header, Headers, OwnedHeaders};
use rdkafka::producer::{BaseRecord, DeliveryResult, ProducerContext, ThreadedProducer};
use rdkafka::{ClientConfig, ClientContext, Message, Offset, TopicPartitionList};
use tokio::sync::mpsc::Sender;
use tokio::sync::oneshot;
use uuid::Uuid;

use super::{Arrival, Destination, Row, header_names, with_prefix};

const PARTITIONS: i32 = 8;
const PATIENCE: Duration = Duration::from_secs(30);
/// What ferrybox's own producer uses for a backlog.
const PRODUCER: [(&str, &str); 6] = [
    ("acks", "all"),
    ("enable.idempotence", "true"),
    ("partitioner", "murmur2_random"),
    ("linger.ms", "1"),
    ("queue.buffering.max.messages", "1000000"),
    ("socket.nagle.disable", "true"),
];

/// Shared by the records of one batch. It reports when the last of them lets go.
struct Batch {
    failed: AtomicBool,
    done: Option<oneshot::Sender<bool>>,
}

impl Drop for Batch {
    fn drop(&mut self) {
        let _ = self.done.take().map(|done| done.send(self.failed.load(Relaxed)));
    }
}

struct Reports;

impl ClientContext for Reports {}

impl ProducerContext for Reports {
    type DeliveryOpaque = Arc<Batch>;

    fn delivery(&self, result: &DeliveryResult<'_>, batch: Arc<Batch>) {
        if result.is_err() {
            batch.failed.store(true, Relaxed);
        }
    }
}

fn id_of(record: &BorrowedMessage<'_>) -> Result<Uuid, BoxError> {
    let id = record.headers().and_then(|all| all.iter().find(|one| one.key == "ce_id"));
    Ok(Uuid::try_parse_ascii(id.and_then(|id| id.value).ok_or("no id")?)?)
}

pub(super) struct Topic {
    server: String,
    prefix: String,
    name: String,
    config: ClientConfig,
    producer: ThreadedProducer<Reports>,
}

impl Topic {
    pub(super) async fn create(server: String, prefix: String) -> Result<Self, BoxError> {
        Kafka::new(&with_prefix(&server, &prefix))?.check().await?;
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", server.trim_start_matches("kafka://"));
        let mut own = config.clone();
        own.extend(PRODUCER.map(|(name, value)| (name.to_owned(), value.to_owned())));
        let producer = own.create_with_context(Reports)?;
        Ok(Self { server, name: format!("{prefix}.events"), prefix, config, producer })
    }

    fn starts(&self) -> Result<TopicPartitionList, BoxError> {
        let mut starts = TopicPartitionList::new();
        for partition in 0..PARTITIONS {
            starts.add_partition_offset(&self.name, partition, Offset::Beginning)?;
        }
        Ok(starts)
    }

    fn read(&self, each: &mut dyn FnMut(Uuid)) -> Result<(), BoxError> {
        let mut config = self.config.clone();
        config.set("group.id", "check").set("enable.auto.commit", "false");
        config.set("enable.partition.eof", "true").set("fetch.queue.backoff.ms", "1");
        let consumer: BaseConsumer = config.set("fetch.wait.max.ms", "10").create()?;
        consumer.assign(&self.starts()?)?;
        let mut ended = 0;
        while ended < PARTITIONS {
            match consumer.poll(PATIENCE).ok_or("Kafka fell silent")? {
                Err(KafkaError::PartitionEOF(_)) => ended += 1,
                record => each(id_of(&record?)?),
            }
        }
        Ok(())
    }
}

#[async_trait]
impl Destination for Topic {
    fn url(&self) -> String {
        with_prefix(&self.server, &self.prefix)
    }

    fn address(&self) -> (&str, &str) {
        (&self.server, &self.name)
    }

    async fn send(&self, _: usize, rows: Vec<Row>) -> Result<(), BoxError> {
        let (done, failed) = oneshot::channel();
        let batch = Arc::new(Batch { failed: false.into(), done: Some(done) });
        for row in rows {
            let headers = row.with_headers(|values| {
                let pairs = header_names!("ce_").into_iter().zip(values);
                pairs.fold(OwnedHeaders::new_with_capacity(8), |all, (key, value)| {
                    all.insert(Header { key, value: Some(value) })
                })
            });
            let record = BaseRecord::with_opaque_to(&self.name, batch.clone());
            let record = record.key(&row.key).payload(&row.payload).headers(headers);
            self.producer.send(record).map_err(|(error, _)| error)?;
        }
        drop(batch);
        if failed.await? { Err("Kafka did not confirm a record".into()) } else { Ok(()) }
    }

    async fn feed(&self, sink: Sender<Arrival>) -> Result<(), BoxError> {
        let mut config = self.config.clone();
        config.set("group.id", &self.prefix).set("fetch.queue.backoff.ms", "10");
        let consumer: BaseConsumer = config.set("socket.nagle.disable", "true").create()?;
        consumer.assign(&self.starts()?)?;
        let feeding = tokio::task::spawn_blocking(move || {
            while !sink.is_closed() {
                if let Some(record) = consumer.poll(Duration::from_millis(50)).transpose()? {
                    sink.blocking_send((
                        id_of(&record)?,
                        record.payload().unwrap_or_default().into(),
                    ))?;
                }
            }
            Ok(())
        });
        feeding.await?
    }

    async fn empty(&self, each: &mut (dyn FnMut(Uuid) + Send)) -> Result<(), BoxError> {
        tokio::task::block_in_place(|| self.read(each))?;
        let admin: AdminClient<_> = self.config.create()?;
        admin.delete_topics(&[&self.name], &AdminOptions::new()).await?;
        Ok(())
    }
}
