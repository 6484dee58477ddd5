//! Looks for policies and arguments of the queues that weaken the guarantees.

use ferrybox_core::transport::{SubscriptionSpec, within};
use ferrybox_core::{Diagnosis, Error, ErrorKind};
use lapin::options::ExchangeDeclareOptions;
use lapin::protocol::AMQPSoftError;
use lapin::{Connection, ExchangeKind};
use serde_json::Value;

use crate::connect::{Config, REQUEST_TIME, failed, short, soft_error};
use crate::management::{escape, get};
use crate::publisher::Publisher;
use crate::topology;

/// What RabbitMQ 4 gives a quorum queue that has no delivery limit.
const USUAL_DELIVERY_LIMIT: i64 = 20;
const COLUMNS: &str = "name,type,durable,exclusive,arguments,effective_policy_definition,members";

pub(crate) async fn diagnose(
    publisher: &Publisher,
    specs: &[SubscriptionSpec],
) -> Result<Diagnosis, Error> {
    let (config, link, mut found) =
        (&publisher.config, publisher.link().await?, Diagnosis::default());
    // The broker says that it blocks a connection only once that has sent something.
    let tried = within(
        REQUEST_TIME / 2,
        "try the user's rights",
        try_rights(&link.connection, config, specs),
    )
    .await;
    if link.connection.status().blocked() {
        let risk = "RabbitMQ is short of memory or disk space, and takes no event";
        found.add("resources", risk, "free some, or let consumers drain its queues");
        return Ok(found);
    }
    if let Err(cause) = tried? {
        let exchange = format!("the exchange {:?} does not exist", config.events);
        match soft_error(&cause) {
            Some(AMQPSoftError::NOTFOUND) if config.url.declare => {
                found.unchecked.push(exchange + " yet")
            }
            Some(AMQPSoftError::NOTFOUND) => found.add("missing", exchange, "declare it"),
            // The reason is lost if the channel closes before the rollback is sent.
            Some(AMQPSoftError::ACCESSREFUSED) | None if link.connection.status().connected() => {
                let risk = format!("the user may not use the exchange {:?}", config.events);
                found.add("rights", risk, "grant the rights that docs/rights.md lists");
            }
            _ => return Err(failed("try the user's rights", cause)),
        }
    }
    for source in specs.iter().flat_map(|spec| &spec.source) {
        match topology::length(&link.connection, source).await {
            Ok(Some(_)) => {}
            Ok(None) => {
                found.add("missing", format!("the queue {source:?} does not exist"), "create it")
            }
            Err(error) if error.kind() == ErrorKind::Denied => {
                found.add(
                    "rights",
                    error.to_string(),
                    "grant the rights that docs/rights.md lists",
                );
            }
            Err(error) => return Err(error),
        }
    }
    let Some(base) = &config.management else {
        let unseen = "RabbitMQ's policies, such as a delivery limit; add ?management=http://host:15672 to its URL";
        found.unchecked.push(unseen.to_owned());
        return Ok(found);
    };
    let host = escape(Some(&*config.url.path).filter(|path| !path.is_empty()).unwrap_or("/"));
    let overview = get(config, base, "overview").await?;
    let queues = get(config, base, &format!("queues/{host}?columns={COLUMNS}")).await?;
    let mut nodes: Vec<_> = items(&overview["listeners"]).map(|one| &one["node"]).collect();
    nodes.sort_by_key(|node| node.as_str());
    nodes.dedup();
    let server = Server {
        nodes: nodes.len(),
        has_usual_limit: !overview["rabbitmq_version"]
            .as_str()
            .unwrap_or_default()
            .starts_with("3."),
    };
    let own = format!("{}.", config.url.prefix);
    for queue in items(&queues).filter(|queue| queue["exclusive"] != true) {
        let name = queue["name"].as_str().unwrap_or_default();
        let (group, part) =
            name.strip_prefix(&own).and_then(|rest| rest.split_once(':')).unwrap_or_default();
        let is_wanted = specs.is_empty()
            || specs.iter().any(|spec| [&*spec.group, &*spec.name].contains(&group));
        let mut one = Diagnosis::default();
        if specs.iter().any(|spec| spec.source.as_deref() == Some(name)) {
            server.judge(queue, &format!("the queue {name:?}"), &mut one);
        } else if is_wanted && !["", "members", "patterns"].contains(&part) {
            server.judge(queue, &format!("a queue of {group:?}"), &mut one);
        }
        found.merge(one);
    }
    Ok(found)
}

/// Sends in a transaction that it rolls back, and for a reader removes a binding that nothing has.
async fn try_rights(
    connection: &Connection,
    config: &Config,
    specs: &[SubscriptionSpec],
) -> Result<lapin::Result<()>, Error> {
    let (channel, events) = (topology::open(connection).await?, short(&config.events)?);
    let trying = async {
        let passive = ExchangeDeclareOptions { passive: true, ..Default::default() };
        channel
            .exchange_declare(events.clone(), ExchangeKind::Topic, passive, Default::default())
            .await?;
        if config.url.declare && specs.iter().any(|spec| spec.source.is_none()) {
            let (options, arguments) = Default::default();
            channel
                .exchange_unbind(
                    events.clone(),
                    events.clone(),
                    "ferrybox.probe".into(),
                    options,
                    arguments,
                )
                .await?;
        } else if specs.is_empty() {
            channel.tx_select().await?;
            channel
                .basic_publish(events, "".into(), Default::default(), &[], Default::default())
                .await?;
            channel.tx_rollback().await?;
        }
        Ok(())
    };
    Ok(trying.await)
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

struct Server {
    nodes: usize,
    has_usual_limit: bool,
}

impl Server {
    fn judge(&self, queue: &Value, name: &str, found: &mut Diagnosis) {
        let both = |setting: &str| {
            [
                &queue["arguments"][format!("x-{setting}")],
                &queue["effective_policy_definition"][setting],
            ]
        };
        // Of an argument and a policy, the smaller counts.
        let least = |setting| both(setting).into_iter().filter_map(Value::as_i64).min();
        let is_quorum = queue["type"] == "quorum";
        let usual = Some(USUAL_DELIVERY_LIMIT).filter(|_| self.has_usual_limit);
        if let Some(limit @ 0..1_000_000) = least("delivery-limit").or(usual).filter(|_| is_quorum)
        {
            let risk = format!(
                "{name} has a delivery limit of {limit}; each lost connection counts against all that \
                 was prefetched, and past the limit a message is dropped"
            );
            found.add("delivery-limit", risk, "give it a policy with delivery-limit 2147483647");
        }
        let refuses = both("overflow").iter().any(|overflow| *overflow == "reject-publish");
        if least("max-length").or(least("max-length-bytes")).is_some() && !refuses {
            let risk = format!("{name} drops its oldest messages when it is full");
            found.add("retention", risk, "add overflow: reject-publish to its policy");
        }
        for setting in ["message-ttl", "expires"] {
            if let Some(milliseconds) = least(setting) {
                let risk = format!(
                    "{name} has {setting} {milliseconds}, which deletes messages that wait"
                );
                found.add("retention", risk, "leave it out of that policy");
            }
        }
        if queue["durable"] == false {
            let risk = format!("{name} is not durable, so a restart loses it");
            found.add("durability", risk, "declare it as a quorum queue");
        }
        if self.nodes > 1 && items(&queue["members"]).count() < 2 {
            let risk = format!("{name} is on one node of {}, so one disk can lose it", self.nodes);
            found.add("replicas", risk, "make it a quorum queue, and run `rabbitmq-queues grow`");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_on_one_node_of_a_cluster_and_the_usual_limit_are_risks() {
        let codes = |nodes, has_usual_limit, members: &[&str]| {
            let (queue, mut found) =
                (serde_json::json!({ "type": "quorum", "members": members }), Diagnosis::default());
            Server { nodes, has_usual_limit }.judge(&queue, "it", &mut found);
            found.findings.iter().map(|one| one.code).collect::<Vec<_>>()
        };
        assert_eq!(codes(3, true, &["a"]), ["delivery-limit", "replicas"]);
        assert!(codes(3, false, &["a", "b", "c"]).is_empty() && codes(1, false, &["a"]).is_empty());
    }
}
