//! Looks for policies and arguments of the queues that weaken the guarantees.

use ferrybox_core::transport::SubscriptionSpec;
use ferrybox_core::{Diagnosis, Error, ErrorKind};
use serde_json::Value;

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
    if link.connection.status().blocked() {
        found.add(
            "resources",
            "RabbitMQ is short of memory or disk space, and takes no event",
            "free some",
        );
        return Ok(found);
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
