//! One message in one state, and how it is read.

use std::fmt;
use std::str::FromStr;

use ferrybox_core::internal::MASK;
use ferrybox_core::{Error, ErrorKind, EventId, Message, attribute};
use ferrybox_diesel::internal::{FromRow, Row};
use jiff::Timestamp;
use serde::Serialize;
use uuid::Uuid;

use crate::{Kind, State};

/// One message in one state.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Entry {
    /// Where it is.
    pub state: State,
    /// Its id.
    pub id: EventId,
    /// When it entered the state; if it is scheduled, when it is due.
    pub at: Timestamp,
    /// Its kind; unknown for a processed id.
    pub kind: Option<Kind>,
    /// The event's name; unknown for a processed id.
    #[serde(rename = "type")]
    pub event_type: Option<String>,
    /// Its tenant.
    pub tenant: Option<String>,
    /// Its key.
    pub key: Option<String>,
    /// Its correlation id.
    pub correlation_id: Option<String>,
    /// The subscription that this state is for.
    pub subscription: Option<String>,
    /// Failed attempts.
    pub attempts: u32,
    /// The last failure, with its causes. On a processed id, what an operator did to it.
    pub error: Option<String>,
    /// When it is next tried.
    pub due_at: Option<Timestamp>,
    /// Its number within its state, to pick it by. A sent or processed one has none.
    pub row: Option<i64>,
    /// Why it is not finished.
    pub wait: Option<Wait>,
}

/// Why a message is not finished.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "reason", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Wait {
    /// A handler has it, as of its node's last lease renewal.
    #[non_exhaustive]
    Running {
        /// Whose handler.
        subscription: String,
        /// When the call began.
        since: Timestamp,
        /// The node's id.
        node: Uuid,
        /// The node's machine and process.
        place: String,
    },
    /// An earlier message holds its key.
    #[non_exhaustive]
    Behind {
        /// That message.
        id: EventId,
    },
    /// Its time has not come.
    #[non_exhaustive]
    Due {
        /// When it does.
        at: Timestamp,
    },
    /// Its subscription is paused.
    Paused,
    /// Its tenant is paused.
    TenantPaused,
    /// No instance of its subscription runs.
    NoInstance,
    /// No relay runs.
    NoRelay,
    /// Nothing holds it back, and its turn is to come.
    InLine,
}

/// Where a page ended. It can be printed and parsed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor {
    pub(crate) order: i64,
    /// `None` passes every row that has this value.
    pub(crate) tiebreak: Option<String>,
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.order)?;
        self.tiebreak.iter().try_for_each(|tiebreak| write!(f, "~{tiebreak}"))
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (order, tiebreak) = text
            .split_once('~')
            .map_or((text, None), |(order, rest)| (order, Some(rest.to_owned())));
        match order.parse() {
            Ok(order) if !text.contains('\0') => Ok(Self { order, tiebreak }),
            _ => Err(Error::new(
                ErrorKind::Invalid,
                format!("go on from {text:?}"),
                "no page ended there",
            )),
        }
    }
}

impl Serialize for Cursor {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// A page as it is read.
pub(crate) struct Stretch {
    pub(crate) found: Vec<Found>,
    pub(crate) next: Option<Cursor>,
    pub(crate) is_cut_short: bool,
}

pub(crate) struct Found {
    pub(crate) cursor: Cursor,
    pub(crate) entry: Entry,
    /// Not masked, and with no payload unless that was asked for.
    pub(crate) message: Message,
}

impl FromRow for Found {
    fn read(row: &mut Row) -> Option<Self> {
        let (order, tiebreak, state, number, at, kind): (_, _, String, _, _, Option<usize>) =
            row.take()?;
        let (subscription, attempts, error, due_at): (_, _, Option<String>, Option<Timestamp>) =
            row.take()?;
        let (is_early, holder, sensitive, mut message): (bool, Option<_>, Option<String>, Message) =
            row.take()?;
        message.mark_sensitive(&sensitive.unwrap_or_default());
        let (state, secrets) = (state.parse().ok()?, message.secrets());
        let is_unread =
            message.payload().is_empty() && message.attribute(attribute::MASKED).is_some();
        let key = |key| if is_unread { MASK.to_owned() } else { secrets.hide_in_key(key) };
        let kept = |text: &str| (state != State::Processed).then(|| text.to_owned());
        let behind = holder.filter(|id| *id != message.id()).map(|id| Wait::Behind { id });
        let entry = Entry {
            state,
            id: message.id(),
            at,
            kind: kind.and_then(|kind| KINDS.get(kind).copied()),
            event_type: kept(message.event_type()),
            tenant: message.tenant().map(ToString::to_string),
            key: message.key().map(key),
            correlation_id: kept(message.correlation_id().as_str()),
            subscription,
            attempts,
            error: error.map(|error| secrets.hide(&error)),
            due_at,
            row: number,
            wait: behind.or(due_at.filter(|_| is_early).map(|at| Wait::Due { at })),
        };
        Some(Self { cursor: Cursor { order, tiebreak: Some(tiebreak) }, entry, message })
    }
}

const KINDS: [Kind; 3] = [Kind::Immediate, Kind::Delayed, Kind::Recurring];
