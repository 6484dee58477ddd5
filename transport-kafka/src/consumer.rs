//! One subscription's consumer. It has two threads, because librdkafka's calls block: one polls,
//! and one watches the broker and the lag.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use ferrybox_core::transport::{Received, Sink, SubscriptionSpec};
use ferrybox_core::{Error, ErrorKind};
use rdkafka::consumer::Consumer as _;
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::{Message as _, Offset, TopicPartitionList};

use crate::assignment::{Assignment, Consumer, Member};
use crate::client::{Client, Purpose, REQUEST_TIME, blocking, failed};
use crate::config::bad_setting;
use crate::{topic_id, wire};

const POLL_TIME: Duration = Duration::from_millis(50);
/// How long the consumer simply waits for room before it pauses. A pause discards what was fetched.
const PATIENCE: Duration = Duration::from_secs(1);
const WATCH_INTERVAL: Duration = Duration::from_secs(2);
/// How far a partition may run ahead of one unsettled message.
const MAX_OPEN_OFFSETS: usize = 1_000_000;

struct StopOnDrop(Arc<Assignment>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.stop();
    }
}

pub(crate) async fn consume(
    client: &Client,
    spec: &SubscriptionSpec,
    sink: Sink,
) -> Result<(), Error> {
    let (topic, purpose) = match &spec.source {
        Some(source) => (source.clone(), Purpose::Foreign),
        None => (client.config.events.clone(), Purpose::Events),
    };
    let partitions = client.ensure_topic(&topic, purpose).await?;
    let (mut config, durable) = (client.config.consumer(&spec.group, spec.durable), spec.durable);
    let shows_debugging = client.config.add_debugging(&mut config, topic_id::DEBUG_CONTEXT);
    let assignment = Arc::new(Assignment::new(topic, shows_debugging));
    let _stop = StopOnDrop(assignment.clone());
    let (failure, mut failures) = tokio::sync::mpsc::unbounded_channel();
    let (shared, fed) = (assignment.clone(), sink.clone());
    let running = blocking(move || {
        let consumer: Consumer = config
            .create_with_context(Member(shared))
            .map_err(|error| bad_setting("create a Kafka consumer", error))?;
        run(&consumer, &fed, durable, partitions, &|error| drop(failure.send(error)))
    });
    tokio::pin!(running);
    tokio::select! {
        biased;
        // Leaving the group can take long with the broker away, and is not waited for.
        Some(error) = failures.recv() => return Err(error),
        ended = &mut running => return ended,
        () = sink.closed() => {}
    }
    assignment.stop();
    running.await
}

fn run(
    consumer: &Consumer,
    sink: &Sink,
    durable: bool,
    partitions: usize,
    report: &(dyn Fn(Error) + Sync),
) -> Result<(), Error> {
    let assignment = consumer.context();
    let attempted = format!("read the topic {:?}", assignment.topic);
    if durable {
        let cluster = consumer.client().fetch_cluster_id(REQUEST_TIME);
        let silent = || Error::new(ErrorKind::Unavailable, &attempted, "the broker did not answer");
        assignment.topic_id.set_cluster(cluster.ok_or_else(silent)?);
    }
    let started = match durable {
        true => consumer.subscribe(&[&assignment.topic]),
        // A temporary subscription joins no group, so it leaves nothing behind.
        false => ends_once_led(consumer, partitions).and_then(|ends| consumer.assign(&ends)),
    };
    started.map_err(|cause| failed(&attempted, cause))?;
    sink.ready();
    std::thread::scope(|scope| {
        let watcher = scope.spawn(|| watch(consumer, sink, durable).map_err(report));
        if let Err(error) = poll(consumer, sink, &attempted) {
            report(error);
        }
        assignment.stop();
        assignment.store(consumer);
        watcher.thread().unpark();
    });
    Ok(())
}

fn poll(consumer: &Consumer, sink: &Sink, attempted: &str) -> Result<(), Error> {
    let assignment = consumer.context();
    let (mut stored, mut polled, mut runs_ahead) = (Instant::now(), Instant::now(), false);
    while !assignment.stopped.load(SeqCst) {
        if stored.elapsed() >= POLL_TIME {
            assignment.store(consumer);
            runs_ahead = assignment
                .partitions
                .lock()
                .values()
                .any(|partition| partition.open() > MAX_OPEN_OFFSETS);
            stored = Instant::now();
        }
        let is_full = !sink.has_room() || runs_ahead;
        if is_full && !assignment.paused.load(SeqCst) && polled.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(2));
            continue;
        }
        // Polling goes on while paused, so no handler can outlast the poll time-out.
        if assignment.paused.swap(is_full, SeqCst) != is_full {
            assignment.apply_pause(consumer).map_err(|cause| failed(attempted, cause))?;
        }
        let polled_now = consumer.poll(POLL_TIME);
        assignment.check_inherited_offsets(consumer).map_err(|cause| failed(attempted, cause))?;
        if assignment.topic_id.is_replaced() {
            assignment.forget_offsets(consumer);
            return Err(Error::new(
                ErrorKind::Unavailable,
                attempted,
                "it was deleted and made again",
            ));
        }
        match polled_now {
            Some(Ok(record)) => {
                let partition =
                    assignment.partitions.lock().entry(record.partition()).or_default().clone();
                let unsettled = partition.deliver(record.offset());
                let unsettled = unsettled.ok_or_else(|| {
                    Error::new(ErrorKind::Unavailable, attempted, "its log was cut back")
                })?;
                sink.deliver(Received::Wire(wire::read(&record)), unsettled);
            }
            Some(Err(cause)) => {
                let is_fatal = matches!(cause, KafkaError::MessageConsumptionFatal(_));
                let error = failed(attempted, cause);
                if is_fatal || !error.is_transient() {
                    return Err(error);
                }
                tracing::debug!(%error, "librdkafka will try again");
            }
            None => {}
        }
        polled = Instant::now();
    }
    Ok(())
}

fn watch(consumer: &Consumer, sink: &Sink, durable: bool) -> Result<(), Error> {
    let assignment = consumer.context();
    let attempted = || format!("read the topic {:?}", assignment.topic);
    while !assignment.stopped.load(SeqCst) {
        let metadata = consumer.fetch_metadata(Some(&assignment.topic), REQUEST_TIME);
        let metadata = metadata.map_err(|cause| failed(attempted(), cause))?;
        let partitions = metadata.topics().first().map_or(0, |topic| topic.partitions().len());
        if partitions == 0 {
            return Err(Error::new(ErrorKind::Unavailable, attempted(), "it has been deleted"));
        }
        if durable && let Ok(lag) = lag(consumer, partitions) {
            sink.report_lag(lag);
        }
        std::thread::park_timeout(WATCH_INTERVAL);
    }
    Ok(())
}

fn every_partition(
    consumer: &Consumer,
    partitions: usize,
    offset: Offset,
) -> KafkaResult<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for number in 0..partitions as i32 {
        list.add_partition_offset(&consumer.context().topic, number, offset)?;
    }
    Ok(list)
}

/// Each partition's first or next offset.
fn bounds(
    consumer: &Consumer,
    partitions: usize,
    which: Offset,
) -> KafkaResult<TopicPartitionList> {
    let found =
        consumer.offsets_for_times(every_partition(consumer, partitions, which)?, REQUEST_TIME)?;
    found.elements().iter().try_for_each(|element| element.error())?;
    Ok(found)
}

/// A topic that has just been created is listed before its partitions have leaders.
fn ends_once_led(consumer: &Consumer, partitions: usize) -> KafkaResult<TopicPartitionList> {
    let started = Instant::now();
    loop {
        match bounds(consumer, partitions, Offset::End) {
            Err(_)
                if started.elapsed() < REQUEST_TIME && !consumer.context().stopped.load(SeqCst) =>
            {
                std::thread::sleep(Duration::from_millis(100));
            }
            ends => return ends,
        }
    }
}

/// The whole group's lag, not only this member's.
fn lag(consumer: &Consumer, partitions: usize) -> KafkaResult<u64> {
    let numbers = |list: TopicPartitionList| {
        let offsets = list
            .elements()
            .into_iter()
            .map(|element| element.offset().to_raw().unwrap_or(0).max(0));
        offsets.collect::<Vec<_>>()
    };
    let committed = numbers(consumer.committed_offsets(
        every_partition(consumer, partitions, Offset::Invalid)?,
        REQUEST_TIME,
    )?);
    let starts = numbers(bounds(consumer, partitions, Offset::Beginning)?);
    let ends = numbers(bounds(consumer, partitions, Offset::End)?);
    let behind = ends
        .iter()
        .zip(starts)
        .zip(committed)
        .map(|((end, start), committed)| end - start.max(committed));
    Ok(behind.map(|count| count.max(0).unsigned_abs()).sum())
}
