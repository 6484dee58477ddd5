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
use crate::client::{Client, Purpose, REQUEST_TIME, blocking};
use crate::config::bad_setting;
use crate::failure::failed;
use crate::offsets::positions;
use crate::visitor::is_about_the_group;
use crate::{dead_letters, groups, topic_id, wire};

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

/// What a consumer reads its topic as.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Member,
    /// It joins no group, so it leaves nothing behind.
    Temporary,
    /// A second member, for what is replayed to a subscription that reads someone else's topic.
    Replays,
}

pub(crate) async fn consume(
    client: &Client,
    spec: &SubscriptionSpec,
    sink: Sink,
) -> Result<(), Error> {
    let role = if spec.durable { Role::Member } else { Role::Temporary };
    let Some(source) = spec.source.clone() else {
        let events = client.config.events.clone();
        return read(client, spec, (events, Purpose::Events), role, &sink).await;
    };
    let replays = async {
        let topic = dead_letters::replay_topic(client, &spec.name);
        let appears = async {
            while !spec.durable || !matches!(client.describe(&topic).await, Ok((Some(_), _))) {
                tokio::time::sleep(WATCH_INTERVAL).await;
            }
        };
        tokio::select! {
            () = appears => read(client, spec, (topic, Purpose::Foreign), Role::Replays, &sink).await,
            () = sink.closed() => Ok(()),
        }
    };
    tokio::try_join!(read(client, spec, (source, Purpose::Foreign), role, &sink), replays).map(drop)
}

async fn read(
    client: &Client,
    spec: &SubscriptionSpec,
    (topic, purpose): (String, Purpose),
    role: Role,
    sink: &Sink,
) -> Result<(), Error> {
    let partitions = client.ensure_topic(&topic, purpose).await?;
    if let Some(model) = spec.starts_at.as_ref().filter(|_| role == Role::Member) {
        groups::start_at(client, (&topic, partitions), &spec.group, model).await?;
    }
    let mut config = client.config.consumer(&spec.group, spec.durable);
    let shows_debugging = client.config.add_debugging(&mut config, topic_id::DEBUG_CONTEXT);
    let assignment = Arc::new(Assignment::new(topic, shows_debugging, client.config.tokens()));
    let _stop = StopOnDrop(assignment.clone());
    let (failure, mut failures) = tokio::sync::mpsc::unbounded_channel();
    let (shared, fed) = (assignment.clone(), sink.clone());
    let running = blocking(move || {
        let consumer: Consumer = config
            .create_with_context(Member(shared))
            .map_err(|error| bad_setting("create a Kafka consumer", error))?;
        run(&consumer, &fed, role, partitions, &|error| drop(failure.send(error)))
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
    role: Role,
    partitions: usize,
    report: &(dyn Fn(Error) + Sync),
) -> Result<(), Error> {
    let assignment = consumer.context();
    let attempted = format!("read the topic {:?}", assignment.topic);
    assignment.tokens.provide(consumer);
    if role != Role::Temporary {
        let cluster = consumer.client().fetch_cluster_id(REQUEST_TIME);
        let silent = || Error::new(ErrorKind::Unavailable, &attempted, "the broker did not answer");
        assignment.topic_id.set_cluster(cluster.ok_or_else(silent)?);
    }
    let started = match role {
        Role::Temporary => {
            ends_once_led(consumer, partitions).and_then(|ends| consumer.assign(&ends))
        }
        _ => consumer.subscribe(&[&assignment.topic]),
    };
    started.map_err(|cause| failed(&attempted, cause))?;
    if role != Role::Replays {
        sink.ready();
    }
    std::thread::scope(|scope| {
        let watcher = scope.spawn(|| watch(consumer, sink, role, partitions).map_err(report));
        if let Err(error) = poll(consumer, sink, role, &attempted) {
            report(error);
        }
        assignment.stop();
        assignment.store(consumer);
        watcher.thread().unpark();
    });
    Ok(())
}

fn poll(consumer: &Consumer, sink: &Sink, role: Role, attempted: &str) -> Result<(), Error> {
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
            Some(Err(cause)) if role == Role::Temporary && is_about_the_group(&cause) => {}
            Some(Err(cause)) => {
                let is_fatal = matches!(cause, KafkaError::MessageConsumptionFatal(_));
                let error = failed(attempted, cause);
                if is_fatal || !error.is_transient() {
                    return Err(error);
                }
                if let Some(reason) = assignment.unstarted.lock().take() {
                    return Err(Error::new(ErrorKind::Unavailable, attempted, reason));
                }
                tracing::debug!(%error, "librdkafka will try again");
            }
            None => {}
        }
        polled = Instant::now();
    }
    Ok(())
}

fn watch(consumer: &Consumer, sink: &Sink, role: Role, mut known: usize) -> Result<(), Error> {
    let assignment = consumer.context();
    let attempted = || format!("read the topic {:?}", assignment.topic);
    while !assignment.stopped.load(SeqCst) {
        let metadata = consumer.fetch_metadata(Some(&assignment.topic), REQUEST_TIME);
        let metadata = metadata.map_err(|cause| failed(attempted(), cause))?;
        let partitions = metadata.topics().first().map_or(0, |topic| topic.partitions().len());
        if partitions == 0 {
            return Err(Error::new(ErrorKind::Unavailable, attempted(), "it has been deleted"));
        }
        if partitions > known && role == Role::Temporary {
            let added = positions(&assignment.topic, known..partitions, Offset::Beginning);
            let assigned = added.and_then(|added| consumer.incremental_assign(&added));
            assigned.map_err(|cause| failed(attempted(), cause))?;
        } else if partitions > known {
            tracing::warn!(
                topic = assignment.topic,
                "partitions were added, so a key's new events may overtake those that still wait"
            );
        }
        known = known.max(partitions);
        if role == Role::Member
            && let Ok(lag) = groups::lag(consumer, (&consumer.context().topic, partitions))
        {
            sink.report_lag(lag);
        }
        std::thread::park_timeout(WATCH_INTERVAL);
    }
    Ok(())
}

/// A topic that has just been created is listed before its partitions have leaders.
fn ends_once_led(consumer: &Consumer, partitions: usize) -> KafkaResult<TopicPartitionList> {
    let started = Instant::now();
    loop {
        match groups::bounds(consumer, (&consumer.context().topic, partitions), Offset::End) {
            Err(_)
                if started.elapsed() < REQUEST_TIME && !consumer.context().stopped.load(SeqCst) =>
            {
                std::thread::sleep(Duration::from_millis(100));
            }
            ends => return ends,
        }
    }
}
