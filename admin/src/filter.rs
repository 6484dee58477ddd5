use std::fmt;
use std::str::FromStr;

use ferrybox_core::{Error, ErrorKind, EventId};
use ferrybox_diesel::internal::{Cause, Statement};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::sources::Source;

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

    /// Has a replay include requests whose callers were told that they failed.
    #[must_use]
    pub fn with_requests(mut self) -> Self {
        self.with_requests = true;
        self
    }

    fn texts(&self) -> [(&'static str, &Option<String>); 8] {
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

    fn listed(&self) -> Option<&(Vec<i64>, Vec<EventId>)> {
        self.counted.as_ref()?.listed.as_ref()
    }

    /// Conditions on what [`bind`](Self::bind) binds, each starting with ` and`.
    pub(crate) fn conditions(&self, source: &Source) -> Result<String, Error> {
        let refused = |reason: &str| {
            Err(Error::new(ErrorKind::Invalid, format!("filter {} messages", self.state), reason))
        };
        if !source.has_message
            && (self.kind.is_some() || self.texts()[..5].iter().any(|(_, text)| text.is_some()))
        {
            return refused(
                "only their id, subscription and time are kept; look among the sent ones",
            );
        }
        if self.subscription.is_some() && source.subscription == "null" {
            return refused("they belong to no subscription yet");
        }
        if self.texts().iter().flat_map(|(_, text)| *text).any(|text| text.contains('\0')) {
            return refused("no stored text has a NUL");
        }
        if (self.rows.is_some() || self.counted.is_some()) && !source.has_rows {
            return refused("they have no row numbers");
        }
        if self.rows.as_ref().is_some_and(|rows| rows.len() > MOST_ROWS) {
            return refused("it names more than 1,000 rows");
        }
        let Source { subscription, error, kind, at, .. } = source;
        let plain = self.texts().into_iter().take(5);
        let plain = plain.map(|(name, text)| (text.is_some(), format!("m.{name} = ${name}")));
        let others = [
            (self.subscription.is_some(), format!("{subscription} = $subscription")),
            (self.unsent, format!("{subscription} is null")),
            (self.error.is_some(), format!("{error} = $error")),
            (self.cause.is_some(), source.has_cause.replace("ERROR", error)),
            (self.id.is_some(), "m.id = $id".to_owned()),
            (self.kind.is_some(), format!("{kind} = $kind")),
            (self.since.is_some(), format!("{at} >= $since")),
            (self.until.is_some(), format!("{at} < $until")),
            (self.rows.is_some(), "m.seq {in $rows}".to_owned()),
            (self.counted.is_some(), "m.seq <= $last_row".to_owned()),
            (
                self.listed().is_some(),
                "m.seq {in $listed_rows} and m.id {in $listed_ids}".to_owned(),
            ),
        ];
        let used = plain.chain(others).filter(|(is_used, _)| *is_used);
        Ok(used.map(|(_, condition)| format!(" and {condition}")).collect())
    }

    pub(crate) fn bind(&self, mut statement: Statement) -> Statement {
        for (name, text) in self.texts() {
            statement = statement.with(name, text.clone());
        }
        let (rows, ids) = self.listed().cloned().unwrap_or_default();
        statement
            .with("cause_pattern", self.cause.as_deref().map(|cause| Cause::new(cause).pattern()))
            .with("id", self.id)
            .with("kind", self.kind.map(|kind| kind as i64))
            .with("since", self.since.map(Timestamp::as_microsecond))
            .with("until", self.until.map(Timestamp::as_microsecond))
            .with("rows", self.rows.clone().unwrap_or_default())
            .with("last_row", self.counted.as_ref().map(|counted| counted.last_row))
            .with("listed_rows", rows)
            .with("listed_ids", ids)
    }

    /// What narrows it beyond its state, as in `tenant="acme" type="shop.paid"`.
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
