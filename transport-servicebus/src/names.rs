//! What things are called on the namespace. Messages wait under these names, so none can change.

use ferrybox_core::transport::SubscriptionSpec;
use ferrybox_core::{Error, EventId};

use crate::config::Config;
use crate::entity::Entity;

/// 32 hexadecimal digits that stand for `text`.
pub(crate) fn digest(text: &str) -> String {
    EventId::derive("servicebus", text).as_uuid().simple().to_string()
}

/// The service ignores case, and takes few characters. What it could confuse gets a digest.
fn fitted(name: &str, longest: usize) -> String {
    let is_inner = |c: char| matches!(c, '.' | '-' | '_');
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || is_inner(c);
    if name.len() <= longest && name.chars().all(is_plain) && name.trim_matches(is_inner) == name {
        return name.to_owned();
    }
    let lower = name.to_ascii_lowercase();
    let plain = lower.chars().map(|c| if is_plain(c) { c } else { '-' });
    let start: String = plain.take(longest - 17).collect();
    format!("{start}-{}", &digest(name)[..16]).trim_start_matches(is_inner).to_owned()
}

/// Commands always have sessions, since their senders set up the same subscription.
pub(crate) fn has_sessions(spec: &SubscriptionSpec) -> bool {
    spec.durable && (spec.ordered || spec.takes_commands())
}

/// A subscription cannot change its mind about sessions, so there is a name for each choice.
pub(crate) fn subscription(config: &Config, spec: &SubscriptionSpec, sessions: bool) -> Entity {
    let mut name = spec.group.clone();
    if config.events.to_string() != format!("{}.events", config.prefix) {
        name = format!("{}.{name}", config.prefix);
    }
    if !sessions && spec.durable {
        name.push_str(":all");
    }
    config.events.subscription(&fitted(&name, 50))
}

/// Its subscription of the events' topic.
pub(crate) fn own(config: &Config, spec: &SubscriptionSpec) -> Entity {
    subscription(config, spec, has_sessions(spec))
}

/// Where its backlog is.
pub(crate) fn main_entity(config: &Config, spec: &SubscriptionSpec) -> Result<Entity, Error> {
    spec.source.as_deref().map_or_else(|| Ok(own(config, spec)), Entity::new)
}

pub(crate) fn dead_letters(config: &Config, subscription: &str) -> Result<Entity, Error> {
    Entity::new(&format!("{}.dead.{}", config.prefix, fitted(subscription, 120)))
}

/// A subscription with an inbox keeps its dead letters there.
pub(crate) fn needed_dead_letters(config: &Config, spec: &SubscriptionSpec) -> Option<Entity> {
    let has_inbox = spec.keeps_earlier_patterns;
    dead_letters(config, &spec.name).ok().filter(|_| spec.durable && !has_inbox)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_the_service_would_confuse_stay_apart() {
        assert_eq!(fitted("command.shop.pay", 50), "command.shop.pay");
        assert_eq!(fitted("Bill", 50), format!("bill-{}", &digest("Bill")[..16]));
        let long = "a".repeat(60);
        let names = ["bill", "Bill", "bill+tail", "bill-tail", "_bill", &long, &long[1..]];
        let all: std::collections::HashSet<_> = names.map(|name| fitted(name, 50)).into();
        assert_eq!(all.len(), names.len());
        assert!(all.iter().all(|name| name.len() <= 50 && name.starts_with(['a', 'b'])));
    }
}
