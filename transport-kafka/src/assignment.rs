//! The partitions that one consumer has, and what it does when they come and go.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::client::DefaultClientContext;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer as _, ConsumerContext, Rebalance};
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::{ClientContext, Offset, TopicPartitionList};

use crate::client::REQUEST_TIME;
use crate::offsets::Partition;
use crate::reports::is_reconnecting;
use crate::token::{Tokens, gives_tokens};
use crate::topic_id::TopicId;

/// How long running handlers get to finish before their partition goes to another member.
const HANDOVER_TIME: Duration = Duration::from_secs(1);

/// How librdkafka says that it will not start some partitions. It stays in the group, and keeps them.
const NO_OFFSETS: &str = "Failed to fetch committed offset";

pub(crate) type Consumer = BaseConsumer<Member>;

/// librdkafka's handle on the assignment.
pub(crate) struct Member(pub(crate) Arc<Assignment>);

impl std::ops::Deref for Member {
    type Target = Assignment;

    fn deref(&self) -> &Assignment {
        &self.0
    }
}

pub(crate) struct Assignment {
    pub(crate) topic: String,
    pub(crate) partitions: Mutex<HashMap<i32, Arc<Partition>>>,
    pub(crate) paused: AtomicBool,
    pub(crate) stopped: AtomicBool,
    pub(crate) topic_id: TopicId,
    /// Whether it has partitions whose committed offsets it has not looked at.
    has_new_partitions: AtomicBool,
    /// Why some of its partitions will never be read.
    pub(crate) unstarted: Mutex<Option<String>>,
    shows_debugging: bool,
    pub(crate) tokens: Tokens,
}

impl Assignment {
    pub(crate) fn new(topic: String, shows_debugging: bool, tokens: Tokens) -> Self {
        Self {
            topic,
            partitions: Mutex::default(),
            paused: false.into(),
            stopped: false.into(),
            topic_id: TopicId::default(),
            has_new_partitions: false.into(),
            unstarted: Mutex::default(),
            shows_debugging,
            tokens,
        }
    }

    pub(crate) fn stop(&self) {
        self.stopped.store(true, SeqCst);
        self.partitions.lock().values().for_each(|partition| partition.revoke());
    }

    /// librdkafka commits stored offsets by itself: regularly, and when it gives a partition up.
    pub(crate) fn store(&self, consumer: &Consumer) {
        if self.topic_id.is_replaced() {
            return;
        }
        let mut offsets = TopicPartitionList::new();
        for (number, partition) in &*self.partitions.lock() {
            if let Some(next) = partition.take_committable() {
                let mut entry = offsets.add_partition(&self.topic, *number);
                let _ = entry.set_offset(Offset::Offset(next));
                if let Some(note) = self.topic_id.note() {
                    entry.set_metadata(note);
                }
            }
        }
        if offsets.count() > 0
            && let Err(error) = consumer.store_offsets(&offsets)
        {
            tracing::debug!(%error, "offsets were not stored, so copies will follow");
        }
    }

    /// Looks at which topic the offsets of new partitions were committed for.
    pub(crate) fn check_inherited_offsets(&self, consumer: &Consumer) -> KafkaResult<()> {
        if self.has_new_partitions.swap(false, SeqCst) && consumer.assignment()?.count() > 0 {
            for committed in consumer.committed(REQUEST_TIME)?.elements() {
                self.topic_id.read_note(committed.metadata());
            }
        }
        Ok(())
    }

    /// Offsets of the old topic may have been committed for the new one.
    pub(crate) fn forget_offsets(&self, consumer: &Consumer) {
        let forgotten = consumer.assignment().and_then(|mut assigned| {
            assigned.set_all_offsets(Offset::Offset(0))?;
            consumer.store_offsets(&assigned)?;
            consumer.commit(&assigned, CommitMode::Sync)
        });
        if let Err(error) = forgotten {
            tracing::debug!(%error, "the group's offsets were not set back");
        }
    }

    pub(crate) fn apply_pause(&self, consumer: &Consumer) -> KafkaResult<()> {
        let assigned = consumer.assignment()?;
        if self.paused.load(SeqCst) {
            consumer.pause(&assigned)
        } else {
            consumer.resume(&assigned)
        }
    }
}

impl ClientContext for Member {
    gives_tokens!();

    fn log(&self, level: RDKafkaLogLevel, facility: &str, line: &str) {
        self.topic_id.read_log(&self.topic, line);
        let level = if is_reconnecting(facility, line) { RDKafkaLogLevel::Debug } else { level };
        if self.shows_debugging
            || !matches!(
                level,
                RDKafkaLogLevel::Debug | RDKafkaLogLevel::Info | RDKafkaLogLevel::Notice
            )
        {
            DefaultClientContext.log(level, facility, line);
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        tracing::debug!(%error, reason, "a Kafka consumer reported an error");
        if reason.starts_with(NO_OFFSETS) {
            *self.unstarted.lock() = Some(reason.to_owned());
        }
    }
}

impl ConsumerContext for Member {
    fn pre_rebalance(&self, consumer: &Consumer, rebalance: &Rebalance<'_>) {
        let Rebalance::Revoke(revoked) = rebalance else { return };
        let numbers: Vec<_> =
            revoked.elements().iter().map(|element| element.partition()).collect();
        let leaving: Vec<_> = numbers
            .iter()
            .filter_map(|number| self.partitions.lock().get(number).cloned())
            .collect();
        leaving.iter().for_each(|partition| partition.revoke());
        let started = Instant::now();
        // Beyond the map's reference and this one, each is a delivery that is still held.
        while leaving.iter().any(|partition| Arc::strong_count(partition) > 2)
            && started.elapsed() < HANDOVER_TIME
            && !self.stopped.load(SeqCst)
        {
            std::thread::sleep(Duration::from_millis(5));
        }
        self.store(consumer);
        self.partitions.lock().retain(|number, _| !numbers.contains(number));
    }

    fn post_rebalance(&self, consumer: &Consumer, rebalance: &Rebalance<'_>) {
        let Rebalance::Assign(_) = rebalance else { return };
        self.has_new_partitions.store(true, SeqCst);
        // A pause outlasts a rebalance, whether or not it is still wanted.
        if let Err(error) = self.apply_pause(consumer) {
            tracing::debug!(%error, "new partitions were not paused or resumed");
        }
    }
}
