//! Everything that is known about one message.

use ferrybox_core::{Error, EventId, Message};
use serde::ser::{Serialize, SerializeStruct, Serializer};
use serde_json::value::RawValue;

use crate::listing::SEARCH_WINDOW;
use crate::sources::Source;
use crate::{Admin, Entry, Filter, State};

const WITH_MESSAGE: [State; 6] =
    [State::Dead, State::Waiting, State::Scheduled, State::Unrouted, State::Sent, State::Pending];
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
}

impl Detail {
    /// The payload for a person to read: JSON is indented, with every digit as it was written, and
    /// bytes that are not text are escaped.
    pub fn payload_text(&self) -> Option<String> {
        let payload = self.message.as_ref()?.payload();
        Some(match str::from_utf8(payload) {
            Ok(text) => ferrybox_core::internal::reformat_json(text, true)
                .unwrap_or_else(|| text.to_owned()),
            Err(_) => payload.escape_ascii().to_string(),
        })
    }
}

/// `event` is the message in the CloudEvents JSON format, and `payload` is [`Detail::payload_text`].
impl Serialize for Detail {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut detail = serializer.serialize_struct("Detail", 5)?;
        detail.serialize_field("event", &self.message.as_ref().and_then(event_json))?;
        detail.serialize_field("payload", &self.payload_text())?;
        detail.serialize_field("states", &self.states)?;
        detail.serialize_field("cause", &self.cause)?;
        detail.serialize_field("effects", &self.effects)?;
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
        let message = match states.first() {
            Some(entry) => self.message(entry.state, id).await?,
            None => None,
        };
        states.extend(
            self.list(&Filter::new(State::Processed).id(id), None, MOST_RELATED).await?.entries,
        );
        if states.is_empty() {
            return Ok(None);
        }
        let cause = match message.as_ref().and_then(|message| message.causation_id()?.parse().ok())
        {
            Some(cause) => self.states_of(cause).await?.pop(),
            None => None,
        };
        let mut effects: Vec<Entry> = Vec::new();
        for state in WITH_MESSAGE {
            let caused = Filter { causation_id: Some(id.to_string()), ..Filter::new(state) };
            for entry in self.list(&caused, None, MOST_RELATED).await?.entries {
                if !effects.iter().any(|known| known.id == entry.id) {
                    effects.push(entry);
                }
            }
        }
        effects.sort_by_key(|entry| entry.id);
        Ok(Some(Detail {
            message: message.map(|message| message.masked()),
            states,
            cause,
            effects,
        }))
    }

    async fn states_of(&self, id: EventId) -> Result<Vec<Entry>, Error> {
        let mut states = Vec::new();
        for state in WITH_MESSAGE {
            states.extend(self.list(&Filter::new(state).id(id), None, MOST_RELATED).await?.entries);
        }
        Ok(states)
    }

    async fn message(&self, state: State, id: EventId) -> Result<Option<Message>, Error> {
        let Source { table, finds_ids, .. } = Source::of(state, &self.database);
        let from = match finds_ids {
            true => format!("@{table}"),
            false => {
                format!("(select * from @{table} order by seq limit {}) oldest", SEARCH_WINDOW + 1)
            }
        };
        let select = self.database.sql(
            "read the message",
            format!("select {{message}} from {from} where id = $1 limit 1"),
        );
        Ok(self.database.read(select.bind(id)).await?.pop())
    }
}
