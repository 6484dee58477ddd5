//! Looks for settings of the topics that weaken the guarantees.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use ferrybox_core::jiff::Timestamp;
use ferrybox_core::transport::SubscriptionSpec;
use ferrybox_core::{Diagnosis, Error, ErrorKind, limits};
use rdkafka::Offset;
use rdkafka::admin::{AdminOptions, ResourceSpecifier};
use rdkafka::consumer::Consumer as _;
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::producer::Producer as _;

use crate::client::{Client, REQUEST_TIME, blocking};
use crate::failure::failed;
use crate::groups;
use crate::offsets::positions;
use crate::visitor::{Visitor, visit};

const MOST_GROUPS: usize = 100;

pub(crate) async fn diagnose(
    client: &Client,
    specs: &[SubscriptionSpec],
) -> Result<Diagnosis, Error> {
    let (events, mut found) = (&client.config.events, Diagnosis::default());
    let topics: BTreeSet<_> = specs.iter().flat_map(|spec| &spec.source).chain([events]).collect();
    for topic in topics {
        let readers = specs.iter().filter(|spec| spec.source.as_ref().unwrap_or(events) == topic);
        let groups = readers.map(|spec| spec.group.clone()).collect();
        match look_at(client, topic, Some(groups).filter(|_| !specs.is_empty()), &mut found).await {
            Err(error)
                if error.kind() == ErrorKind::Denied
                    && error.to_string().contains("Authorization") =>
            {
                found.add(
                    "rights",
                    error.to_string(),
                    "grant the rights that docs/rights.md lists",
                );
            }
            looked => looked?,
        }
    }
    Ok(found)
}

/// With no `groups`, it looks at all that have the prefix.
async fn look_at(
    client: &Client,
    topic: &str,
    groups: Option<Vec<String>>,
    found: &mut Diagnosis,
) -> Result<(), Error> {
    let is_own = topic == client.config.events;
    let (Some(partitions), brokers) = client.describe(topic).await? else {
        match is_own && client.config.url.declare && client.config.token_source.is_none() {
            true => found.unchecked.push(format!("the topic {topic:?} does not exist yet")),
            false => {
                found.add("missing", format!("the topic {topic:?} does not exist"), "create it")
            }
        }
        return Ok(());
    };
    let replicas = fewest_replicas(client, topic).await?;
    if replicas == 1 && brokers > 1 {
        let risk = format!(
            "the topic {topic:?} has one copy on a cluster of {brokers}, so one disk can lose it"
        );
        found.add("replicas", risk, "reassign its partitions to three replicas");
    }
    let settings = match settings(client, topic).await {
        Ok(settings) => settings,
        Err(error) => {
            found.unchecked.push(error.to_string());
            return Ok(());
        }
    };
    judge(topic, &settings, replicas, is_own, found);
    let groups = match groups {
        Some(groups) => groups,
        None => all_groups(client).await?,
    };
    let kept =
        settings.get("retention.ms").and_then(|ms| ms.parse().ok()).map(Duration::from_millis);
    kept.inspect(|kept| found.check_retention(&format!("the topic {topic:?}"), *kept));
    for group in groups.into_iter().take(MOST_GROUPS) {
        let (topic, name) =
            (topic.to_owned(), format!("the group \"{}.{group}\"", client.config.url.prefix));
        let measuring = visit(&client.config, &group, move |visitor| {
            let mut found = Diagnosis::default();
            let measured = measure_lag(visitor, (&topic, partitions), (&name, kept), &mut found);
            measured
                .map(|()| found)
                .map_err(|cause| failed(format!("read the offsets of {name}"), cause))
        });
        found.merge(measuring.await?);
    }
    Ok(())
}

async fn fewest_replicas(client: &Client, topic: &str) -> Result<usize, Error> {
    let (producer, topic) = (client.producer(topic)?, topic.to_owned());
    blocking(move || {
        let metadata = producer.get()?.client().fetch_metadata(Some(&topic), REQUEST_TIME);
        let metadata =
            metadata.map_err(|cause| failed(format!("use the topic {topic:?}"), cause))?;
        let partitions = metadata.topics().iter().flat_map(|topic| topic.partitions());
        Ok(partitions.map(|partition| partition.replicas().len()).min().unwrap_or(0))
    })
    .await
}

async fn all_groups(client: &Client) -> Result<Vec<String>, Error> {
    let producer = client.producer(&client.config.events)?;
    let prefix = format!("{}.", client.config.url.prefix);
    blocking(move || {
        let all = producer.get()?.client().fetch_group_list(None, REQUEST_TIME);
        let all = all.map_err(|cause| failed("list the groups", cause))?;
        let own = all.groups().iter().filter_map(|group| group.name().strip_prefix(&prefix));
        Ok(own.map(str::to_owned).collect())
    })
    .await
}

async fn settings(client: &Client, topic: &str) -> Result<HashMap<String, String>, Error> {
    let attempted = format!("read the settings of the topic {topic:?}");
    let (admin, options) =
        (client.admin(&attempted)?, AdminOptions::new().request_timeout(Some(REQUEST_TIME)));
    let described =
        admin.get()?.describe_configs([&ResourceSpecifier::Topic(topic)], &options).await;
    let described =
        described.and_then(|mut all| all.pop().transpose().map_err(KafkaError::AdminOp));
    let entries = described
        .map_err(|cause| failed(&attempted, cause))?
        .into_iter()
        .flat_map(|one| one.entries);
    let settings: HashMap<_, _> = entries.filter_map(|one| Some((one.name, one.value?))).collect();
    match settings.is_empty() {
        true => Err(Error::new(ErrorKind::Denied, attempted, "it needs the right DescribeConfigs")),
        false => Ok(settings),
    }
}

fn judge(
    topic: &str,
    settings: &HashMap<String, String>,
    replicas: usize,
    is_own: bool,
    found: &mut Diagnosis,
) {
    let text = |name: &str| settings.get(name).map_or("", String::as_str);
    let number = |name| text(name).parse::<usize>().ok();
    let mut add = |code, name: &str, risk: &str, wanted: &str| {
        let risk = format!("the topic {topic:?} has {name}={}, so {risk}", text(name));
        found.add(code, risk, format!("set it to {wanted}"));
    };
    match number("min.insync.replicas") {
        Some(1) if replicas > 1 => {
            add("replicas", "min.insync.replicas", "an event can be confirmed on one disk", "2");
        }
        Some(least) if least > replicas => {
            add(
                "replicas",
                "min.insync.replicas",
                "it has too few replicas to take any event",
                "fewer",
            );
        }
        _ => {}
    }
    if text("unclean.leader.election.enable") == "true" {
        add(
            "durability",
            "unclean.leader.election.enable",
            "a failover can lose confirmed events",
            "false",
        );
    }
    if number("retention.bytes").is_some() {
        add(
            "retention",
            "retention.bytes",
            "a burst can delete events that are not handled yet",
            "-1",
        );
    }
    if is_own && text("cleanup.policy").contains("compact") {
        add(
            "retention",
            "cleanup.policy",
            "an event is deleted once its key has a later one",
            "delete",
        );
    }
    if is_own && number("max.message.bytes").is_some_and(|most| most < limits::MAX_MESSAGE_BYTES) {
        let wanted = "1048588, or refuse such events with `Outbox::max_message_bytes`";
        add("message-size", "max.message.bytes", "a larger event becomes a dead letter", wanted);
    }
}

fn measure_lag(
    visitor: &Visitor,
    (topic, partitions): (&str, usize),
    (group, kept): (&str, Option<Duration>),
    found: &mut Diagnosis,
) -> KafkaResult<()> {
    let every = |offset| positions(topic, 0..partitions, offset);
    let numbers = |list: rdkafka::TopicPartitionList| -> Vec<Option<i64>> {
        list.elements().iter().map(|one| one.offset().to_raw().filter(|raw| *raw >= 0)).collect()
    };
    let first_at =
        |time| KafkaResult::Ok(numbers(visitor.offsets_for_times(every(time)?, REQUEST_TIME)?));
    let committed = numbers(groups::committed(visitor, (topic, partitions))?);
    let is_before = |others: &[Option<i64>]| {
        committed.iter().zip(others).any(|(next, other)| next.is_some() && next < other)
    };
    if is_before(&first_at(Offset::Beginning)?) {
        let risk = format!("the topic {topic:?} has deleted events that {group} had not settled");
        found.add(
            "retention",
            risk,
            "publish them again from their source, and keep events for longer",
        );
    } else if let Some(kept) = kept {
        let halfway = Timestamp::now().as_millisecond() - (kept / 2).as_millis() as i64;
        let (young, ends) = (first_at(Offset::Offset(halfway.max(0)))?, first_at(Offset::End)?);
        let after_old: Vec<_> =
            young.into_iter().zip(ends).map(|(young, end)| young.or(end)).collect();
        if is_before(&after_old) {
            found.add_lag(group, kept);
        }
    }
    Ok(())
}
