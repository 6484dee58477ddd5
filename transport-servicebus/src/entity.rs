use std::fmt;

use ferrybox_core::{Error, ErrorKind};

const SUBSCRIPTIONS: &str = "/subscriptions/";
const NATIVE_DEAD_LETTERS: &str = "/$deadletterqueue";

/// The path of a queue, a topic, or a topic's subscription. It is safe in a URL.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Entity(String);

impl Entity {
    pub(crate) fn new(path: &str) -> Result<Self, Error> {
        let lower = path.to_ascii_lowercase();
        let plain = lower.strip_suffix(NATIVE_DEAD_LETTERS).unwrap_or(&lower);
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
        let is_name = |part: &str| {
            part.chars().all(is_allowed) && part.contains(|c: char| c.is_ascii_alphanumeric())
        };
        match plain.split('/').all(is_name) {
            true => Ok(Self(path.to_owned())),
            false => Err(Error::new(
                ErrorKind::Setup,
                format!("use {path:?} on Service Bus"),
                "a name there has only letters, digits, '.', '-', '_' and inner '/'",
            )),
        }
    }

    /// `name` must be one that [`new`](Self::new) would take.
    pub(crate) fn subscription(&self, name: &str) -> Self {
        Self(format!("{self}{SUBSCRIPTIONS}{name}"))
    }

    pub(crate) fn is_native_dead_letters(&self) -> bool {
        self.0.contains('$')
    }
}

impl fmt::Display for Entity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
