use std::fmt;
use std::str::FromStr;

use ferrybox_core::{Error, ErrorKind, EventId};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

pub(crate) const MOST_ROWS: usize = 1000;

macro_rules! named {
    ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$about])* #[serde(rename = $text)] $variant,)*
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self { $(Self::$variant => $text,)* })
            }
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self, Error> {
                match text {
                    $($text => Ok(Self::$variant),)*
                    _ => {
                        let reason = format!("it is one of {}", [$($text),*].join(", "));
                        Err(Error::new(ErrorKind::Invalid, format!("use {text:?}"), reason))
                    }
                }
            }
        }
    };
}

pub(crate) use named;

named! {
    /// Where a message is.
    State {
        /// In the outbox, not yet confirmed.
        Pending = "pending",
        /// Delayed, and not yet due.
        Scheduled = "scheduled",
        /// In the inbox, for a later attempt or behind another of its key.
        Waiting = "waiting",
        /// Confirmed by the transport.
        Sent = "sent",
        /// Recorded as done for a subscription. Only its id is kept.
        Processed = "processed",
        /// Matched by no subscription.
        Unrouted = "unrouted",
        /// Out of attempts.
        Dead = "dead",
    }
}

impl State {
    /// Those that keep a whole message, with the ones that need attention first.
    pub(crate) const WITH_MESSAGE: [Self; 6] =
        [Self::Dead, Self::Waiting, Self::Scheduled, Self::Unrouted, Self::Sent, Self::Pending];
}

named! {
    /// How a message came to be published.
    Kind {
        /// At once.
        Immediate = "immediate",
        /// After a delay.
        Delayed = "delayed",
        /// By a schedule.
        Recurring = "recurring",
    }
}

/// Which messages to list or act on: those in one state that match every field that is set.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Filter {
    /// The state.
    pub state: State,
    /// One message.
    pub id: Option<EventId>,
    /// The kind.
    pub kind: Option<Kind>,
    /// The event's name.
    #[serde(rename = "type")]
    pub event_type: Option<String>,
    /// The subscription.
    pub subscription: Option<String>,
    /// The tenant.
    pub tenant: Option<String>,
    /// The key.
    pub key: Option<String>,
    /// The correlation id.
    pub correlation_id: Option<String>,
    /// The id of the message that caused it.
    pub causation_id: Option<String>,
    /// The whole text of the last error.
    pub error: Option<String>,
    /// The last error, in which `N` stands for any word that has a digit, as in `503 for order N`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
    /// Only those that belong to no subscription, as a dead letter that could not be sent.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unsent: bool,
    /// Only these [rows](crate::Entry::row); at most 1,000.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rows: Option<Vec<i64>>,
    /// The earliest time of entering the state; for a scheduled message, of being due.
    pub since: Option<Timestamp>,
    /// That time must be before this.
    pub until: Option<Timestamp>,
    /// Whether a replay of many dead letters includes the requests among them. Their callers were
    /// told that they failed, so it does not unless this is set. It narrows nothing.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub with_requests: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) counted: Option<Counted>,
}

/// What a preview found. Its filter matches nothing else.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Counted {
    /// How many matched up to `last_row`.
    pub(crate) matching: u64,
    /// How many of those it takes.
    pub(crate) taken: u64,
    pub(crate) last_row: i64,
    /// Their rows and ids, unless they are too many to list. SQLite reuses a delayed message's row.
    pub(crate) listed: Option<(Vec<i64>, Vec<EventId>)>,
}

impl Filter {
    /// Every message in `state`.
    pub fn new(state: State) -> Self {
        Self {
            state,
            id: None,
            kind: None,
            event_type: None,
            subscription: None,
            tenant: None,
            key: None,
            correlation_id: None,
            causation_id: None,
            error: None,
            cause: None,
            unsent: false,
            rows: None,
            since: None,
            until: None,
            with_requests: false,
            counted: None,
        }
    }

    /// Narrows it to one message.
    #[must_use]
    pub fn id(mut self, id: EventId) -> Self {
        self.id = Some(id);
        self
    }

    /// Narrows it to one subscription.
    #[must_use]
    pub fn subscription(mut self, name: &str) -> Self {
        self.subscription = Some(name.to_owned());
        self
    }

    /// Narrows it to one tenant.
    #[must_use]
    pub fn tenant(mut self, tenant: &str) -> Self {
        self.tenant = Some(tenant.to_owned());
        self
    }

    /// Narrows it to one type of event.
    #[must_use]
    pub fn event_type(mut self, event_type: &str) -> Self {
        self.event_type = Some(event_type.to_owned());
        self
    }

    /// Narrows it to one key.
    #[must_use]
    pub fn key(mut self, key: &str) -> Self {
        self.key = Some(key.to_owned());
        self
    }

    /// Narrows it to what follows from one request.
    #[must_use]
    pub fn correlation_id(mut self, correlation_id: &str) -> Self {
        self.correlation_id = Some(correlation_id.to_owned());
        self
    }

    /// Narrows it to what one message caused.
    #[must_use]
    pub fn causation_id(mut self, causation_id: &str) -> Self {
        self.causation_id = Some(causation_id.to_owned());
        self
    }

    /// Narrows it to those whose last error has this whole text.
    #[must_use]
    pub fn error(mut self, error: &str) -> Self {
        self.error = Some(error.to_owned());
        self
    }

    /// The same, where `N` stands for any word that has a digit.
    #[must_use]
    pub fn cause(mut self, cause: &str) -> Self {
        self.cause = Some(cause.to_owned());
        self
    }

    /// Narrows it to one kind.
    #[must_use]
    pub fn kind(mut self, kind: Kind) -> Self {
        self.kind = Some(kind);
        self
    }

    /// Narrows it to those that entered the state at this time or later.
    #[must_use]
    pub fn since(mut self, since: Timestamp) -> Self {
        self.since = Some(since);
        self
    }

    /// Narrows it to those that entered the state before this time.
    #[must_use]
    pub fn until(mut self, until: Timestamp) -> Self {
        self.until = Some(until);
        self
    }

    /// Narrows it to these [rows](crate::Entry::row).
    #[must_use]
    pub fn rows(mut self, rows: impl IntoIterator<Item = i64>) -> Self {
        self.rows = Some(rows.into_iter().collect());
        self
    }

    /// Narrows it to those that belong to no subscription.
    #[must_use]
    pub fn unsent(mut self) -> Self {
        self.unsent = true;
        self
    }

    /// Has a replay include requests whose callers were told that they failed.
    #[must_use]
    pub fn with_requests(mut self) -> Self {
        self.with_requests = true;
        self
    }

    pub(crate) fn texts(&self) -> [(&'static str, &Option<String>); 8] {
        [
            ("type", &self.event_type),
            ("tenant", &self.tenant),
            ("key", &self.key),
            ("correlation_id", &self.correlation_id),
            ("causation_id", &self.causation_id),
            ("subscription", &self.subscription),
            ("error", &self.error),
            ("cause", &self.cause),
        ]
    }

    /// Whether it names its rows.
    pub(crate) fn has_rows(&self) -> bool {
        self.rows.is_some() || self.listed().is_some()
    }

    pub(crate) fn leaves_out_requests(&self) -> bool {
        self.state == State::Dead && self.id.is_none() && !self.with_requests
    }

    pub(crate) fn listed(&self) -> Option<&(Vec<i64>, Vec<EventId>)> {
        self.counted.as_ref()?.listed.as_ref()
    }

    /// What narrows it beyond its state, as in `tenant="acme" type="shop.paid"`.
    #[doc(hidden)]
    pub fn criteria(&self) -> String {
        let plain = Self { rows: None, counted: None, ..self.clone() };
        let Ok(serde_json::Value::Object(fields)) = serde_json::to_value(plain) else {
            return String::new();
        };
        let set = fields.iter().filter(|(name, value)| *name != "state" && !value.is_null());
        let written = set.map(|(name, value)| format!("{name}={value}"));
        let picked = self.rows.as_ref().map(|_| "(picked one by one)".to_owned());
        written.chain(picked).collect::<Vec<_>>().join(" ")
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(format!("{} messages {}", self.state, self.criteria()).trim_end())
    }
}
