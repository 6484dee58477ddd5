//! Looks for settings of the streams and consumers that weaken the guarantees.

use std::collections::BTreeSet;

use async_nats::jetstream::consumer::{AckPolicy, Info};
use async_nats::jetstream::stream::{DiscardPolicy, RetentionPolicy, StorageType, Stream};
use ferrybox_core::jiff::Timestamp;
use ferrybox_core::transport::SubscriptionSpec;
use ferrybox_core::{Diagnosis, Error, limits};
use futures_util::{StreamExt, TryStreamExt};

use crate::client::Client;
use crate::consumer;

const MOST_CONSUMERS: usize = 4096;

pub(crate) async fn diagnose(
    client: &Client,
    specs: &[SubscriptionSpec],
) -> Result<Diagnosis, Error> {
    let (jetstream, mut found) = (client.jetstream().await?, Diagnosis::default());
    let events = &client.config.names.stream;
    let largest = jetstream.client().server_info().max_payload;
    if largest < limits::MAX_MESSAGE_BYTES {
        found.add("message-size", too_small("the server's max_payload", largest), LARGER);
    }
    let streams: BTreeSet<_> = specs.iter().flat_map(|spec| &spec.source).chain([events]).collect();
    for name in streams {
        let Some(stream) = client.find_stream(&jetstream, name).await? else {
            match name == events && client.config.url.declare {
                true => found.unchecked.push(format!("the stream {name:?} does not exist yet")),
                false => {
                    found.add("missing", format!("the stream {name:?} does not exist"), "create it")
                }
            }
            continue;
        };
        judge_stream(&stream, name == events, &mut found);
        let readers = specs.iter().filter(|spec| spec.source.as_ref().unwrap_or(events) == name);
        let consumers = match specs.is_empty() {
            true => stream.consumers().take(MOST_CONSUMERS).try_collect().await.unwrap_or_else(
                |cause| {
                    found
                        .unchecked
                        .push(format!("the consumers, which could not be listed: {cause}"));
                    Vec::new()
                },
            ),
            false => consumers_of(&stream, readers).await,
        };
        for info in consumers.iter().filter(|info| info.config.durable_name.is_some()) {
            let mut own = Diagnosis::default();
            judge_consumer(&stream, info, name == events, &mut own).await;
            found.merge(own);
        }
    }
    Ok(found)
}

const LARGER: &str = "raise it to 1 MiB, or refuse such events with `Outbox::max_message_bytes`";

fn too_small(limit: &str, bytes: usize) -> String {
    format!("{limit} is {bytes} bytes, so a larger event becomes a dead letter")
}

async fn consumers_of(
    stream: &Stream,
    specs: impl Iterator<Item = &SubscriptionSpec>,
) -> Vec<Info> {
    let mut found = Vec::new();
    for spec in specs {
        found.extend(consumer::all_of(stream, spec).await.unwrap_or_default());
    }
    found
}

fn judge_stream(stream: &Stream, is_own: bool, found: &mut Diagnosis) {
    let (info, config) = (stream.cached_info(), &stream.cached_info().config);
    let mut add = |code, risk: &str, remedy: &str| {
        found.add(code, format!("the stream {:?} {risk}", config.name), remedy);
    };
    if config.num_replicas < 3
        && info.cluster.as_ref().is_some_and(|cluster| cluster.name.is_some())
    {
        let risk = format!(
            "has {} of 3 replicas on a cluster, so it does not outlast a node",
            config.num_replicas
        );
        add("replicas", &risk, "run `nats stream edit --replicas 3`, on three nodes or more");
    }
    if config.storage == StorageType::Memory {
        add(
            "durability",
            "is kept in memory, so a restart loses it",
            "make it anew, with file storage",
        );
    }
    if is_own && config.no_ack {
        add(
            "durability",
            "acknowledges no message, so no event is ever confirmed",
            "turn no_ack off",
        );
    }
    let has_limit = config.max_bytes > 0 || config.max_messages > 0;
    if has_limit && config.discard == DiscardPolicy::Old || config.max_messages_per_subject > 0 {
        let risk = "drops its oldest messages at a limit, whether or not they were handled";
        add("retention", risk, "set discard to new, and remove any limit per subject");
    }
    let is_near = |used: u64, most: i64| most > 0 && used >= most as u64 - most as u64 / 10;
    let is_full = is_near(info.state.bytes, config.max_bytes)
        || is_near(info.state.messages, config.max_messages);
    if is_full && config.discard == DiscardPolicy::New {
        add(
            "retention",
            "is nearly full, and then takes no event",
            "raise its limit, or lower its max_age",
        );
    }
    if is_own && config.retention != RetentionPolicy::Limits {
        let risk =
            "deletes what its present consumers are done with, so a new subscription misses it";
        add("retention", risk, "make it anew, with retention by limits");
    }
    if !config.max_age.is_zero() {
        found.check_retention(&format!("the stream {:?}", config.name), config.max_age);
    }
    let largest = usize::try_from(config.max_message_size).unwrap_or(0);
    if is_own && (1..limits::MAX_MESSAGE_BYTES).contains(&largest) {
        let limit = format!("the max_msg_size of the stream {:?}", config.name);
        found.add("message-size", too_small(&limit, largest), LARGER);
    }
}

async fn judge_consumer(stream: &Stream, info: &Info, has_shards: bool, found: &mut Diagnosis) {
    let group =
        info.name.rsplit_once('-').filter(|_| has_shards).map_or(&*info.name, |(group, _)| group);
    let (reader, config) = (format!("a consumer of {group:?}"), &info.config);
    if config.max_deliver > 0 {
        let risk = format!(
            "{reader} drops a message after {} deliveries, with no dead letter",
            config.max_deliver
        );
        found.add("delivery-limit", risk, "set its max_deliver to -1");
    }
    if config.ack_policy != AckPolicy::Explicit && config.max_ack_pending != 1 {
        let risk = format!("{reader} takes messages for handled that may not be");
        found.add("durability", risk, "make it anew, with ack_policy explicit");
    }
    if !config.inactive_threshold.is_zero() {
        let risk = format!(
            "{reader} is deleted after {:?} of no use, and then starts over",
            config.inactive_threshold
        );
        found.add("retention", risk, "remove its inactive_threshold");
    }
    let kept = stream.cached_info().config.max_age;
    if kept.is_zero() || info.num_pending + info.num_ack_pending as u64 == 0 {
        return;
    }
    let filter = Some(&*config.filter_subject).filter(|filter| !filter.is_empty()).unwrap_or(">");
    let oldest = stream.raw_message_builder().sequence(info.ack_floor.stream_sequence + 1);
    match oldest.next_by_subject(filter).send().await {
        Ok(oldest) => {
            let age = Timestamp::now().as_nanosecond() - oldest.time.unix_timestamp_nanos();
            if age > (kept / 2).as_nanos() as i128 {
                found.add_lag(&reader, kept);
            }
        }
        Err(error) => found.unchecked.push(format!("how far behind {reader} is: {error}")),
    }
}
