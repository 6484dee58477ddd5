use crate::{Message, Pattern};

const COMMAND_GROUPS: &str = "command.";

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
    /// The commands that it is the one subscription of. The first names its group.
    pub commands: Vec<String>,
    /// Whether it must go on getting the types that its other versions have asked for, but for those
    /// that match [`dropped`](Self::dropped). It keeps them for those versions.
    pub keeps_earlier_patterns: bool,
    /// The types that it has given up.
    pub dropped: Vec<Pattern>,
    /// Whether order per key must hold across instances.
    pub ordered: bool,
    /// Whether equal keys of different tenants are unrelated. A transport may still keep their order.
    #[doc(hidden)]
    pub orders_within_tenant: bool,
    /// Whether it outlives its consumers. A temporary one gets only what is sent once it is
    /// ready, and leaves nothing behind.
    pub durable: bool,
    /// The queue, topic or stream to read in place of the transport's own. Someone else owns it.
    pub source: Option<String>,
    /// How many deliveries may be unsettled at once.
    pub prefetch: usize,
    /// On a log, the group at whose position it starts if it is new. That group is not changed.
    #[doc(hidden)]
    pub starts_at: Option<String>,
}

impl SubscriptionSpec {
    /// A durable, ordered subscription.
    pub fn new(name: &str, patterns: Vec<Pattern>) -> Self {
        Self {
            name: name.to_owned(),
            group: name.to_owned(),
            patterns,
            commands: Vec::new(),
            keeps_earlier_patterns: false,
            dropped: Vec::new(),
            ordered: true,
            orders_within_tenant: false,
            durable: true,
            source: None,
            prefetch: 2048,
            starts_at: None,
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
            format!("{COMMAND_GROUPS}{command_type}")
        } else {
            format!("{COMMAND_GROUPS}{}", crate::EventId::derive("command", command_type))
        };
        Self::new(&group, command_type.parse().into_iter().collect())
    }

    /// What a sender may have set up for its commands after the first. It must empty those.
    pub fn joined_commands(&self) -> impl Iterator<Item = Self> {
        self.commands.iter().skip(1).map(|command| Self::for_command(command))
    }

    /// Whether it is the one subscription of some command.
    pub fn takes_commands(&self) -> bool {
        self.group.starts_with(COMMAND_GROUPS)
    }

    /// Whether any of its patterns matches `event_type`.
    pub fn matches(&self, event_type: &str) -> bool {
        self.patterns.iter().any(|pattern| pattern.matches(event_type))
    }

    /// Whether it has given up a type, or a whole pattern.
    pub fn has_dropped(&self, pattern: &str) -> bool {
        self.dropped.iter().any(|dropped| dropped.matches(pattern))
    }

    /// Whether `message` goes to it, where there is no broker to decide.
    #[doc(hidden)]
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
