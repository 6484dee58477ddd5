//! Looks at a group's offsets from outside it.

use std::time::{Duration, Instant};

use ferrybox_core::Error;
use ferrybox_core::transport::SubscriptionSpec;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer as _, ConsumerContext};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::{Offset, TopicPartitionList};

use crate::client::{Client, REQUEST_TIME};
use crate::failure::failed;
use crate::offsets::positions;
use crate::visitor::visit;

const COORDINATOR_POLL: Duration = Duration::from_millis(100);

/// A topic, and how many partitions it has.
type Topic<'a> = (&'a str, usize);

/// Each partition's first or next offset.
pub(crate) fn bounds<C: ConsumerContext>(
    consumer: &BaseConsumer<C>,
    (topic, partitions): Topic<'_>,
    which: Offset,
) -> KafkaResult<TopicPartitionList> {
    let found =
        consumer.offsets_for_times(positions(topic, 0..partitions, which)?, REQUEST_TIME)?;
    found.elements().iter().try_for_each(|element| element.error())?;
    Ok(found)
}

/// Asks again while the group's coordinator is not settled, as on a new cluster or after a restart.
fn ask_coordinator<T>(ask: impl Fn() -> KafkaResult<T>) -> KafkaResult<T> {
    let is_unsettled = |error: &KafkaError| {
        matches!(
            error.rdkafka_error_code(),
            Some(
                Code::NotCoordinator
                    | Code::CoordinatorNotAvailable
                    | Code::CoordinatorLoadInProgress
            )
        )
    };
    let began = Instant::now();
    loop {
        match ask() {
            Err(error) if is_unsettled(&error) && began.elapsed() < REQUEST_TIME => {
                std::thread::sleep(COORDINATOR_POLL);
            }
            answer => return answer,
        }
    }
}

/// The offsets that the consumer's group has committed, with their notes.
pub(crate) fn committed<C: ConsumerContext>(
    consumer: &BaseConsumer<C>,
    (topic, partitions): Topic<'_>,
) -> KafkaResult<TopicPartitionList> {
    ask_coordinator(|| {
        consumer.committed_offsets(positions(topic, 0..partitions, Offset::Invalid)?, REQUEST_TIME)
    })
}

/// The whole group's lag, not only one member's.
pub(crate) fn lag<C: ConsumerContext>(
    consumer: &BaseConsumer<C>,
    topic: Topic<'_>,
) -> KafkaResult<u64> {
    let numbers = |list: TopicPartitionList| -> Vec<i64> {
        list.elements().iter().map(|one| one.offset().to_raw().unwrap_or(0).max(0)).collect()
    };
    let committed = numbers(committed(consumer, topic)?);
    let starts = numbers(bounds(consumer, topic, Offset::Beginning)?);
    let ends = numbers(bounds(consumer, topic, Offset::End)?);
    let behind = ends.iter().zip(starts).zip(committed);
    let behind = behind.map(|((end, start), committed)| end - start.max(committed));
    Ok(behind.map(|count| count.max(0).unsigned_abs()).sum())
}

pub(crate) async fn backlog(
    client: &Client,
    spec: &SubscriptionSpec,
) -> Result<Option<u64>, Error> {
    let topic = spec.source.clone().unwrap_or_else(|| client.config.events.clone());
    let (Some(partitions), _) = client.describe(&topic).await? else { return Ok(None) };
    let attempted = format!("read the offsets of {:?}", spec.name);
    let measuring = visit(&client.config, &spec.group, move |visitor| {
        lag(visitor, (&topic, partitions)).map_err(|cause| failed(attempted, cause))
    });
    measuring.await.map(Some)
}

/// Gives `group` the offsets of `model`, unless it has any.
pub(crate) async fn start_at(
    client: &Client,
    topic: Topic<'_>,
    group: &str,
    model: &str,
) -> Result<(), Error> {
    if !offsets_of(client, topic, group).await?.is_empty() {
        return Ok(());
    }
    let offsets = offsets_of(client, topic, model).await?;
    if offsets.is_empty() {
        return Ok(());
    }
    let (topic, attempted) = (topic.0.to_owned(), format!("set the offsets of {group:?}"));
    let committing = visit(&client.config, group, move |visitor| {
        let mut list = TopicPartitionList::new();
        let mut commit = || {
            for (partition, offset, note) in &offsets {
                let mut entry = list.add_partition(&topic, *partition);
                entry.set_offset(*offset)?;
                entry.set_metadata(note);
            }
            ask_coordinator(|| visitor.commit(&list, CommitMode::Sync))
        };
        commit().map_err(|cause| failed(attempted, cause))
    });
    committing.await
}

/// Each partition that has one, with its offset and note.
async fn offsets_of(
    client: &Client,
    (topic, partitions): Topic<'_>,
    group: &str,
) -> Result<Vec<(i32, Offset, String)>, Error> {
    let (topic, attempted) = (topic.to_owned(), format!("read the offsets of {group:?}"));
    let reading = visit(&client.config, group, move |visitor| {
        let all = committed(visitor, (&topic, partitions));
        let all = all.map_err(|cause| failed(attempted, cause))?;
        let known = all.elements().into_iter().filter(|one| one.offset() != Offset::Invalid);
        Ok(known.map(|one| (one.partition(), one.offset(), one.metadata().to_owned())).collect())
    });
    reading.await
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn it_asks_again_only_while_the_coordinator_is_unsettled() {
        let answers =
            [Code::NotCoordinator, Code::CoordinatorLoadInProgress, Code::GroupAuthorizationFailed];
        let asked = Cell::new(0);
        let ask =
            || Err::<(), _>(KafkaError::MetadataFetch(answers[asked.replace(asked.get() + 1)]));
        let error = ask_coordinator(ask).unwrap_err();
        assert_eq!(error.rdkafka_error_code(), Some(Code::GroupAuthorizationFailed));
    }
}
