//! Creates the topic, the subscriptions and their rules.

use ferrybox_core::transport::SubscriptionSpec;
use ferrybox_core::{Error, ErrorKind};

use crate::atom::{self, NewSubscription};
use crate::client::Client;
use crate::entity::Entity;
use crate::failure::{is_missing, unavailable};
use crate::names;
use crate::rules::{Found, Rule};

pub(crate) async fn ensure_topic(client: &Client) -> Result<(), Error> {
    client.management.ensure(&client.config.events, |_| atom::topic()).await?;
    refuse_queue(client).await
}

/// The connection string of a queue's policy names that queue, where the topic's name belongs.
pub(crate) async fn refuse_queue(client: &Client) -> Result<(), Error> {
    let events = &client.config.events;
    let found = client.management.describe(events).await?;
    if found.is_some_and(|found| found.duration("LockDuration").is_some()) {
        let reason = "it is a queue; leave `EntityPath` out, and use `read_from` or a destination";
        return Err(Error::new(ErrorKind::Setup, format!("use {events} as the topic"), reason));
    }
    Ok(())
}

async fn ensure_subscription(
    client: &Client,
    spec: &SubscriptionSpec,
    first_rule: &Rule,
) -> Result<Entity, Error> {
    let own = names::own(&client.config, spec);
    let new = NewSubscription {
        lock: client.config.lock,
        has_sessions: names::has_sessions(spec),
        is_temporary: !spec.durable,
        first_rule,
    };
    client.management.ensure(&own, |deliveries| atom::subscription(&new, deliveries)).await?;
    Ok(own)
}

/// Gives a command somewhere to wait. A subscription that exists is its receiver's to change.
pub(crate) async fn set_up_to_send(
    client: &Client,
    command: &SubscriptionSpec,
) -> Result<(), Error> {
    let rule = command.patterns.first().cloned().map_or(Rule::Nothing, Rule::Types);
    ensure_subscription(client, command, &rule).await.map(drop)
}

/// The rules that a subscription asks for. Beside someone else's queue, its own has only replays.
pub(crate) fn wanted_rules(spec: &SubscriptionSpec) -> Vec<Rule> {
    let patterns = spec.patterns.iter().filter(|_| spec.source.is_none());
    let replays = spec.durable.then(|| Rule::Replays(spec.name.clone()));
    patterns.cloned().map(Rule::Types).chain(replays).collect()
}

/// Subscriptions that may still hold messages for it: the one for the other choice of order, and those
/// that senders have made for its further commands.
pub(crate) fn leftovers(client: &Client, spec: &SubscriptionSpec) -> Vec<Entity> {
    let config = &client.config;
    let joined = spec.joined_commands().map(|command| names::own(config, &command));
    let can_switch = spec.durable && !spec.takes_commands();
    let other = can_switch.then(|| names::subscription(config, spec, !names::has_sessions(spec)));
    joined.chain(other).collect()
}

/// Declares what the subscription needs, as far as the URL allows.
pub(crate) async fn set_up(client: &Client, spec: &SubscriptionSpec) -> Result<(), Error> {
    let is_needed = match spec.durable {
        true => client.config.declare,
        false => spec.source.is_none(),
    };
    match if is_needed { declare(client, spec).await } else { Ok(()) } {
        Err(error) if error.kind() == ErrorKind::Denied && spec.source.is_some() => {
            tracing::warn!(%error, "dead letters on the broker cannot be replayed");
            Ok(())
        }
        Err(error) if error.kind() == ErrorKind::Denied && spec.durable => Err(Error::new(
            ErrorKind::Denied,
            format!(
                "set up {:?}, which takes the right to manage or else `declare=false`",
                spec.name
            ),
            error,
        )),
        // It was deleted just now.
        Err(error) if is_missing(&error) && client.config.declare => {
            Err(unavailable("set up the subscription", error))
        }
        done => done,
    }
}

async fn declare(client: &Client, spec: &SubscriptionSpec) -> Result<(), Error> {
    let management = &client.management;
    if client.config.declare {
        ensure_topic(client).await?;
    }
    let mut wanted = wanted_rules(spec);
    let own = ensure_subscription(client, spec, wanted.first().unwrap_or(&Rule::Nothing)).await?;
    // A later login may have no right to make it.
    if let Some(queue) = names::needed_dead_letters(&client.config, spec) {
        management.ensure(&queue, atom::queue).await?;
    }
    for command in spec.joined_commands() {
        ensure_subscription(client, &command, &Rule::Nothing).await?;
    }
    // Only at start-up: an old instance that reconnects must not undo a new one's patterns.
    let tidies = spec.durable && !client.tidied.lock().contains(&spec.group);
    let present = management.rules(&own).await?;
    let mut stale = Vec::new();
    if tidies {
        let mut all = vec![(own.clone(), present.clone())];
        for leftover in leftovers(client, spec) {
            all.push((leftover.clone(), management.rules(&leftover).await?));
        }
        for (entity, found) in all {
            for rule in found.into_iter().filter_map(Found::into_ours) {
                if is_kept(spec, &rule) && !wanted.contains(&rule) {
                    wanted.push(rule.clone());
                }
                if entity != own || !wanted.contains(&rule) {
                    stale.push((entity.clone(), rule));
                }
            }
        }
    }
    // New rules come first, so that a crash in between makes copies and loses nothing.
    for rule in wanted.iter().filter(|rule| !present.contains(&Found::Ours((*rule).clone()))) {
        management.add_rule(&own, rule).await?;
    }
    for (entity, rule) in &stale {
        management.remove_rule(entity, rule).await?;
    }
    client.tidied.lock().extend(tidies.then(|| spec.group.clone()));
    Ok(())
}

/// Whether another version of the subscription may still need it.
fn is_kept(spec: &SubscriptionSpec, rule: &Rule) -> bool {
    match rule {
        Rule::Types(pattern) => {
            spec.keeps_earlier_patterns
                && spec.source.is_none()
                && !spec.has_dropped(pattern.as_str())
        }
        Rule::Replays(_) => true,
        Rule::Nothing => false,
    }
}
