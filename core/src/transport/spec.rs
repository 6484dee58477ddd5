use crate::{Message, Pattern};

/// What a transport needs to know about a subscription.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SubscriptionSpec {
    /// The subscription's name, under which its dead letters are kept.
    pub name: String,
    /// The name of its queue or consumer group. Instances that share it share the work.
    pub group: String,
    /// The types that it wants.
    pub patterns: Vec<Pattern>,
    /// Whether order per key must hold across instances.
    pub ordered: bool,
    /// Whether it outlives its consumers. A temporary one gets only what is sent once it is
    /// ready, and leaves nothing behind.
    pub durable: bool,
    /// The queue, topic or stream to read in place of the transport's own. Someone else owns it.
    pub source: Option<String>,
    /// How many deliveries may be unsettled at once.
    pub prefetch: usize,
}

impl SubscriptionSpec {
    /// A durable, ordered subscription.
    pub fn new(name: &str, patterns: Vec<Pattern>) -> Self {
        Self {
            name: name.to_owned(),
            group: name.to_owned(),
            patterns,
            ordered: true,
            durable: true,
            source: None,
            prefetch: 2048,
        }
    }

    /// A temporary subscription with a name of its own.
    pub fn temporary(patterns: Vec<Pattern>) -> Self {
        let name = format!("temporary-{}", uuid::Uuid::now_v7().simple());
        Self { durable: false, ..Self::new(&name, patterns) }
    }

    /// The one subscription that gets commands of this type. Its group is named for the type, so
    /// a sender can set it up, and two receivers share the commands rather than double them.
    pub fn for_command(command_type: &str) -> Self {
        let safe = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
        let group = if command_type.len() <= 90 && command_type.chars().all(safe) {
            format!("command.{command_type}")
        } else {
            format!("command.{}", crate::EventId::derive("command", command_type))
        };
        Self::new(&group, command_type.parse().into_iter().collect())
    }

    /// Whether it is the one subscription of some command.
    pub fn takes_commands(&self) -> bool {
        self.group.starts_with("command.")
    }

    /// Whether any of its patterns matches `event_type`.
    pub fn matches(&self, event_type: &str) -> bool {
        self.patterns.iter().any(|pattern| pattern.matches(event_type))
    }

    /// Whether `message` goes to it, where there is no broker to decide.
    pub fn wants(&self, message: &Message) -> bool {
        match message.attribute(crate::attribute::REPLAY_FOR) {
            Some(subscription) => self.name == subscription,
            None if self.takes_commands()
                && message.attribute(crate::attribute::HANDED_OVER).is_some() =>
            {
                false
            }
            None => {
                self.source.as_deref() == message.destination()
                    && self.matches(message.event_type())
            }
        }
    }
}

/// Which of `shards` shards carries `message`: 32-bit FNV-1a of its key, or of its id's 16 bytes
/// if it has no key, with the upper half folded in by xor, modulo `shards`.
///
/// Messages in brokers depend on it, so it can never change.
pub fn shard_of(message: &Message, shards: u32) -> u32 {
    let id = message.id().as_uuid();
    let bytes = message.key().map_or(id.as_bytes().as_slice(), str::as_bytes);
    let mix = |hash: u32, byte: &u8| (hash ^ u32::from(*byte)).wrapping_mul(0x0100_0193);
    let hash = bytes.iter().fold(0x811c_9dc5, mix);
    (hash ^ (hash >> 16)) % shards.max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shard_of_a_key_never_changes() {
        // FNV-1a("a") is 0xe40c292c.
        let message = Message::raw("t", "").with_key("a");
        assert_eq!(shard_of(&message, 1 << 16), 0x292c ^ 0xe40c);
    }
}
