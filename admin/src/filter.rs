use std::fmt;
use std::str::FromStr;

use ferrybox_core::{Error, ErrorKind, EventId};
use ferrybox_diesel::internal::Statement;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::sources::Source;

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
    /// The earliest time of entering the state; for a scheduled message, of being due.
    pub since: Option<Timestamp>,
    /// That time must be before this.
    pub until: Option<Timestamp>,
    /// Whether a replay of many dead letters includes the requests among them. Their callers were
    /// told that they failed, so it does not unless this is set. It narrows nothing.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub with_requests: bool,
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
            since: None,
            until: None,
            with_requests: false,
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

    fn texts(&self) -> [&Option<String>; 7] {
        [
            &self.event_type,
            &self.tenant,
            &self.key,
            &self.correlation_id,
            &self.causation_id,
            &self.subscription,
            &self.error,
        ]
    }

    /// Conditions on `$1` to `$11`, each starting with ` and`.
    pub(crate) fn conditions(&self, source: &Source) -> Result<String, Error> {
        let refused = |reason: &str| {
            Err(Error::new(ErrorKind::Invalid, format!("filter {} messages", self.state), reason))
        };
        if !source.has_message
            && (self.kind.is_some() || self.texts()[..5].iter().any(|text| text.is_some()))
        {
            return refused(
                "only their id, subscription and time are kept; look among the sent ones",
            );
        }
        if self.subscription.is_some() && source.subscription == "null" {
            return refused("they belong to no subscription yet");
        }
        if self.texts().into_iter().flatten().any(|text| text.contains('\0')) {
            return refused("no stored text has a NUL");
        }
        let columns = [
            "m.type",
            "m.tenant",
            "m.key",
            "m.correlation_id",
            "m.causation_id",
            source.subscription,
            source.error,
        ];
        let texts =
            columns.into_iter().zip(self.texts()).zip(1..).filter(|((_, text), _)| text.is_some());
        let mut sql: String =
            texts.map(|((column, _), number)| format!(" and {column} = ${number}")).collect();
        let others = [
            (self.id.is_some(), "m.id", "= $8"),
            (self.kind.is_some(), source.kind, "= $9"),
            (self.since.is_some(), source.at, ">= $10"),
            (self.until.is_some(), source.at, "< $11"),
        ];
        sql.extend(
            others
                .into_iter()
                .filter(|(used, ..)| *used)
                .map(|(_, column, test)| format!(" and {column} {test}")),
        );
        Ok(sql)
    }

    pub(crate) fn bind(&self, statement: Statement) -> Statement {
        let statement = self
            .texts()
            .into_iter()
            .fold(statement, |statement, text| statement.bind(text.clone()));
        let [since, until] =
            [self.since, self.until].map(|time| time.map(|time| time.as_microsecond()));
        statement.bind(self.id).bind(self.kind.map(|kind| kind as i64)).bind(since).bind(until)
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Ok(serde_json::Value::Object(fields)) = serde_json::to_value(self) else {
            return Ok(());
        };
        write!(f, "{} messages", self.state)?;
        let mut set = fields.iter().filter(|(name, value)| *name != "state" && !value.is_null());
        set.try_for_each(|(name, value)| write!(f, " {name}={value}"))
    }
}
