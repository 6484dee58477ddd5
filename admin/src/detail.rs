//! Everything that is known about one message.

use ferrybox_core::internal::reformat_json;
use ferrybox_core::{Error, EventId, Message};
use jiff::Timestamp;
use serde::ser::{Serialize, SerializeStruct, Serializer};
use serde_json::value::RawValue;

use crate::sql::{detail, listing};
use crate::{Admin, Entry, Filter, LoggedAction, State};

const MOST_RELATED: usize = 100;

/// One message, wherever it is.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Detail {
    /// The message, with its sensitive fields masked. `None` if only its id is still kept.
    pub message: Option<Message>,
    /// Each state that it is in, for each subscription.
    pub states: Vec<Entry>,
    /// The message whose handler published it, if that is still kept.
    pub cause: Option<Entry>,
    /// What its handlers published: up to 100 that are sent, and those near the start of the
    /// other lists.
    pub effects: Vec<Entry>,
    /// For each subscription, its first failed attempt and its latest nine, from the last seven days.
    pub failures: Vec<FailedAttempt>,
    /// What operators have done to it, newest first.
    pub actions: Vec<LoggedAction>,
    /// What its payload was before each of its latest ten edits.
    pub originals: Vec<Original>,
}

/// One attempt that failed.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct FailedAttempt {
    /// Whose it was; `None` for the relay's.
    pub subscription: Option<String>,
    /// Which of its failures there it was, counting on through replays.
    pub number: u64,
    /// When it ended.
    pub at: Timestamp,
    /// Its error.
    pub error: String,
}

/// A payload that an operator replaced.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Original {
    /// Whose dead letter it was.
    pub subscription: Option<String>,
    /// When it was replaced.
    pub at: Timestamp,
    /// Its text, masked.
    pub payload: String,
    /// What it was replaced by, masked.
    pub edited: String,
}

impl Detail {
    /// The payload for a person to read: JSON is indented, with every digit as it was written, and
    /// bytes that are not text are escaped.
    pub fn payload_text(&self) -> Option<String> {
        self.message.as_ref().map(payload_text)
    }
}

pub(crate) fn payload_text(message: &Message) -> String {
    match str::from_utf8(message.payload()) {
        Ok(text) => reformat_json(text, true).unwrap_or_else(|| text.to_owned()),
        Err(_) => message.payload().escape_ascii().to_string(),
    }
}

/// `event` is the message in the CloudEvents JSON format, and `payload` is [`Detail::payload_text`].
impl Serialize for Detail {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut detail = serializer.serialize_struct("Detail", 8)?;
        detail.serialize_field("event", &self.message.as_ref().and_then(event_json))?;
        detail.serialize_field("payload", &self.payload_text())?;
        detail.serialize_field("states", &self.states)?;
        detail.serialize_field("cause", &self.cause)?;
        detail.serialize_field("effects", &self.effects)?;
        detail.serialize_field("failures", &self.failures)?;
        detail.serialize_field("actions", &self.actions)?;
        detail.serialize_field("originals", &self.originals)?;
        detail.end()
    }
}

pub(crate) fn event_json(message: &Message) -> Option<Box<RawValue>> {
    RawValue::from_string(ferrybox_core::cloudevents::to_json(message)).ok()
}

impl Admin {
    /// The message with this id. The outbox has no index for it, so only its oldest 20,000 rows
    /// are searched.
    pub async fn show(&self, id: EventId) -> Result<Option<Detail>, Error> {
        let mut states = self.states_of(id).await?;
        let mut message = None;
        // It may have moved on since.
        for state in states.iter().map(|entry| entry.state).chain([State::Sent]) {
            if message.is_none() {
                let found = listing::whole(&self.database, &Filter::new(state).id(id), None, 1)
                    .await?
                    .found;
                message = found.into_iter().next().map(|found| found.message);
            }
        }
        states.extend(self.entries(&Filter::new(State::Processed).id(id)).await?);
        if states.is_empty() {
            return Ok(None);
        }
        let mut cause = match message.as_ref().and_then(|one| one.causation_id()?.parse().ok()) {
            Some(cause) => self.states_of(cause).await?.pop(),
            None => None,
        };
        let mut effects: Vec<Entry> = Vec::new();
        for state in State::WITH_MESSAGE {
            let caused = Filter { causation_id: Some(id.to_string()), ..Filter::new(state) };
            for entry in self.entries(&caused).await? {
                if !effects.iter().any(|known| known.id == entry.id) {
                    effects.push(entry);
                }
            }
        }
        effects.sort_by_key(|entry| entry.id);
        self.explain(states.iter_mut().chain(&mut cause).chain(&mut effects).collect()).await?;
        Ok(Some(Detail {
            failures: self.failures(id).await?,
            actions: self.actions_on(id).await?,
            originals: self.originals(id).await?,
            message: message.map(|message| message.masked()),
            states,
            cause,
            effects,
        }))
    }

    /// Those of `ids` that some subscription would skip as copies, and whether each is dead there.
    #[doc(hidden)]
    pub async fn already_known(&self, ids: Vec<EventId>) -> Result<Vec<(EventId, bool)>, Error> {
        detail::known_ids(&self.database, ids).await
    }

    async fn entries(&self, filter: &Filter) -> Result<Vec<Entry>, Error> {
        let found = self.find(filter, None, MOST_RELATED).await?.found;
        Ok(found.into_iter().map(|found| found.entry).collect())
    }

    async fn states_of(&self, id: EventId) -> Result<Vec<Entry>, Error> {
        let mut states = Vec::new();
        for state in State::WITH_MESSAGE {
            states.extend(self.entries(&Filter::new(state).id(id)).await?);
        }
        Ok(states)
    }

    async fn failures(&self, id: EventId) -> Result<Vec<FailedAttempt>, Error> {
        let found = detail::failures(&self.database, id).await?;
        let failure =
            |(subscription, number, at, error)| FailedAttempt { subscription, number, at, error };
        Ok(found.into_iter().map(failure).collect())
    }

    async fn originals(&self, id: EventId) -> Result<Vec<Original>, Error> {
        let edits = detail::originals(&self.database, id).await?;
        if edits.is_empty() {
            return Ok(Vec::new());
        }
        let fields = self.sensitive_fields().await?;
        let mut originals = Vec::new();
        for (subscription, at, event_type, masked, payload, edited) in edits {
            let mut message = fields.mark(Message::raw(event_type, payload));
            if let Some(names) = &masked {
                message.mark_sensitive(names);
            }
            let payload = payload_text(&message.masked());
            let edited = payload_text(&message.with_payload(edited).masked());
            originals.push(Original { subscription, at, payload, edited });
        }
        Ok(originals)
    }
}
