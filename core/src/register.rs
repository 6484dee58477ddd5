use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Message, Pattern};

/// What one handler takes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Handles {
    /// An event's name, or a raw handler's pattern.
    pub pattern: String,
    /// The newest version that it can read.
    pub version: u32,
}

impl Handles {
    /// The version of a raw handler, which reads them all.
    pub const ANY_VERSION: u32 = i32::MAX as u32;

    /// Whether it takes some version of this type.
    pub fn takes(&self, event_type: &str) -> bool {
        Pattern::text_matches(&self.pattern, event_type)
    }

    /// Whether it can handle `message`.
    pub fn covers(&self, message: &Message) -> bool {
        message.version().min(Self::ANY_VERSION) <= self.version && self.takes(message.event_type())
    }

    /// Whether a node with these handlers can handle `message`. Its raw handler gets no type that
    /// has a handler of its own.
    pub fn node_covers(all: &[Self], message: &Message) -> bool {
        let is_typed = |one: &&Self| one.version != Self::ANY_VERSION;
        match all.iter().filter(is_typed).find(|one| one.takes(message.event_type())) {
            Some(typed) => typed.covers(message),
            None => all.iter().any(|one| one.covers(message)),
        }
    }
}

/// A handler that a subscription has, or has had, on some node.
#[derive(Clone, Debug)]
pub struct HandledType {
    /// The subscription.
    pub subscription: String,
    /// What it takes.
    pub handles: Handles,
    /// How long ago a node last had it.
    pub unseen_for: Duration,
    /// Whether the program or an operator has given it up.
    pub dropped: bool,
}

impl HandledType {
    /// For how long the messages of a handler that has gone are kept, as waiting or dead.
    pub const FORGOTTEN_AFTER: Duration = Duration::from_secs(7 * 86_400);
}

/// The handlers of this node's subscriptions, across all nodes.
#[derive(Clone, Debug)]
pub struct Register {
    /// Each of them.
    pub types: Vec<HandledType>,
    /// How long this node has been registered.
    pub up_for: Duration,
}
