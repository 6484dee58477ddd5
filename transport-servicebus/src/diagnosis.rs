//! Looks for settings of the topic and its subscriptions that weaken the guarantees.

use std::time::Duration;

use ferrybox_core::transport::SubscriptionSpec;
use ferrybox_core::{Diagnosis, Error, ErrorKind};

use crate::atom::{Description, MOST_DELIVERIES};
use crate::client::Client;
use crate::entity::Entity;
use crate::failure::is_missing;
use crate::publisher::{Line, Publisher, ROOM_FOR_A_REASON};
use crate::rules::{Found, Rule};
use crate::{consumer, names, topology};

const GRANT: &str =
    "check that the login is right and has not expired, and grant what docs/rights.md lists";
/// ferrybox's default for `max_message_bytes`.
const USUAL_LARGEST: u64 = 950_000;
/// A longer time is as good as never.
const LONG: Duration = Duration::from_secs(365 * 86_400);

pub(crate) async fn diagnose(
    publisher: &Publisher,
    specs: &[SubscriptionSpec],
) -> Result<Diagnosis, Error> {
    let (client, line, mut found) =
        (&publisher.client, publisher.line().await?, Diagnosis::default());
    let events = &client.config.events;
    match line.largest_message(events).await {
        // The Standard tier always has this limit, and only the publishers know their own.
        Ok(Some(largest)) if largest < USUAL_LARGEST => found.unchecked.push(format!(
            "that each outbox and bus has a `max_message_bytes` below the {} that {events} takes",
            largest.saturating_sub(ROOM_FOR_A_REASON + 2048)
        )),
        Ok(_) => {}
        Err(error) => note_unusable(client, events, error, &mut found)?,
    }
    for spec in specs {
        try_reading(client, &line, spec, &mut found).await?;
        let queue = names::needed_dead_letters(&client.config, spec);
        if let Some(queue) = queue.filter(|_| !client.config.declare)
            && line.largest_message(&queue).await.is_err_and(|error| is_missing(&error))
        {
            let risk =
                format!("{queue} does not exist, so with no inbox a dead letter holds its key");
            found.add("missing", risk, "start the service once with a login that may declare");
        }
    }
    match read_settings(client, specs, &mut found).await {
        Err(error) if error.kind() == ErrorKind::Denied => {
            let risk = "the login may not read the topic's rules, so an event that no subscription \
                        takes is dropped, and not kept as unrouted";
            found.add("rights", risk, GRANT);
            found
                .unchecked
                .push("the settings and dead letters of Service Bus's entities".to_owned());
        }
        read => read?,
    }
    Ok(found)
}

fn note_unusable(
    client: &Client,
    entity: &Entity,
    error: Error,
    found: &mut Diagnosis,
) -> Result<(), Error> {
    let is_ours = entity.to_string().starts_with(&client.config.events.to_string());
    match (is_missing(&error), error.kind()) {
        (true, _) if is_ours && client.config.declare => {
            found.unchecked.push(format!("{entity} does not exist yet"));
        }
        (true, _) => found.add("missing", format!("{entity} does not exist"), "create it"),
        (_, ErrorKind::Denied) => found.add("rights", error.to_string(), GRANT),
        _ => return Err(error),
    }
    Ok(())
}

async fn try_reading(
    client: &Client,
    line: &Line,
    spec: &SubscriptionSpec,
    found: &mut Diagnosis,
) -> Result<(), Error> {
    let entity = names::main_entity(&client.config, spec)?;
    match consumer::has_sessions(&line.connection, &entity).await {
        Ok(false) if spec.ordered && spec.durable => found.add(
            "order",
            format!(
                "{entity} has no sessions, so a second instance or a crash can swap a key's events"
            ),
            "have it made with sessions, or call `unordered`",
        ),
        Ok(_) => {}
        Err(error) => note_unusable(client, &entity, error, found)?,
    }
    Ok(())
}

async fn read_settings(
    client: &Client,
    specs: &[SubscriptionSpec],
    found: &mut Diagnosis,
) -> Result<(), Error> {
    let (management, events) = (&client.management, &client.config.events);
    let Some(topic) = management.describe(events).await? else { return Ok(()) };
    topology::refuse_queue(client).await?;
    check_entity(events, &topic, found);
    if specs.is_empty() {
        for description in management.subscriptions(events).await? {
            let entity = events.subscription(description.name());
            let rules = management.rules(&entity).await?;
            let is_temporary = description.name().contains("temporary-");
            if !is_temporary && rules.iter().any(|rule| *rule != Found::Foreign) {
                check_entity(&entity, &description, found);
            }
        }
    }
    for spec in specs {
        let entity = names::main_entity(&client.config, spec)?;
        let Some(description) = management.describe(&entity).await? else { continue };
        check_entity(&entity, &description, found);
        if spec.source.is_none() {
            check_rules(&entity, spec, &management.rules(&entity).await?, found);
        }
    }
    Ok(())
}

fn check_rules(entity: &Entity, spec: &SubscriptionSpec, present: &[Found], found: &mut Diagnosis) {
    if present.contains(&Found::Foreign) {
        return found.unchecked.push(format!("the rules of {entity} that ferrybox did not make"));
    }
    for rule in topology::wanted_rules(spec) {
        if let Rule::Types(pattern) = &rule
            && !present.contains(&Found::Ours(rule.clone()))
        {
            let risk = format!("{entity} has no rule for {pattern}, and so gets none of those");
            found.add("missing", risk, "start the service once with a login that may declare");
        }
    }
}

fn check_entity(entity: &Entity, description: &Description, found: &mut Diagnosis) {
    if let dead @ 1.. = description.native_dead_letters() {
        found.add(
            "dead-letters",
            format!(
                "Service Bus has put messages of {entity} in its own dead-letter queue: {dead}"
            ),
            format!("handle them with `read_from(\"{entity}/$DeadLetterQueue\")`, or remove them"),
        );
    }
    let deliveries = description.number("MaxDeliveryCount");
    if let Some(most) = deliveries.filter(|most| *most < u64::from(MOST_DELIVERIES) / 2) {
        found.add(
            "delivery-limit",
            format!(
                "{entity} gives a message up after {most} deliveries, which crashes use up too"
            ),
            format!("set its MaxDeliveryCount to {MOST_DELIVERIES}"),
        );
    }
    if let Some(kept) = description.duration("DefaultMessageTimeToLive") {
        found.check_retention(&entity.to_string(), kept);
    }
    if let Some(idle) = description.duration("AutoDeleteOnIdle").filter(|idle| *idle < LONG) {
        let risk =
            format!("{entity} is deleted with its messages after {} s unused", idle.as_secs());
        found.add("retention", risk, "turn its AutoDeleteOnIdle off");
    }
    let room = description.number("MaxSizeInMegabytes").map(|megabytes| megabytes << 20);
    if room.zip(description.number("SizeInBytes")).is_some_and(|(room, used)| used > room / 10 * 9)
    {
        let risk = format!("{entity} is nearly full, and takes no event once it is");
        found.add("resources", risk, "drain or delete its subscriptions, or raise its size");
    }
    if !["", "Active"].contains(&description.text("Status")) {
        found.add("unreachable", format!("{entity} is disabled"), "enable it");
    }
}
