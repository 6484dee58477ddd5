//! A message as ten columns.

use std::collections::BTreeMap;

use ferrybox_core::internal::Metadata;
use ferrybox_core::{Message, attribute};

use crate::dialect::MESSAGE_COLUMNS;
use crate::statement::{FromRow, Row, Rows, Value};

const MAX_ROWS: usize = 1000;
const MAX_BYTES: usize = 8 << 20;

/// How a message came to be published. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// At once.
    Immediate = 0,
    /// After a delay.
    Delayed = 1,
    /// By a schedule.
    Recurring = 2,
}

impl Kind {
    /// Every kind, in the order of their numbers.
    pub const ALL: [Self; 3] = [Self::Immediate, Self::Delayed, Self::Recurring];

    /// The kind of `message`.
    pub fn of(message: &Message) -> Self {
        match (message.schedule_name(), message.attribute(attribute::DUE)) {
            (Some(_), _) => Self::Recurring,
            (None, Some(_)) => Self::Delayed,
            (None, None) => Self::Immediate,
        }
    }
}

/// Messages as rows, each with the values for the columns named in `extra`, in groups that are
/// small enough for one statement.
pub fn message_rows<'m, const N: usize>(
    extra: &'static str,
    messages: impl IntoIterator<Item = (&'m Message, [Value; N])>,
) -> Vec<Rows> {
    let (mut groups, mut bytes) = (Vec::<Rows>::new(), 0);
    for (message, values) in messages {
        bytes += message.payload().len();
        if groups.last().is_none_or(|last| last.len() == MAX_ROWS || bytes > MAX_BYTES) {
            groups.push(Rows::new(MESSAGE_COLUMNS).and_columns(extra));
            bytes = message.payload().len();
        }
        if let Some(group) = groups.last_mut() {
            group.push(columns(message).into_iter().chain(values));
        }
    }
    groups
}

fn columns(message: &Message) -> [Value; 10] {
    let attributes = Some(&message.metadata().attributes).filter(|all| !all.is_empty());
    [
        message.id().into(),
        message.time().as_microsecond().into(),
        message.event_type().into(),
        message.source().into(),
        message.key().into(),
        message.tenant().map(|tenant| tenant.as_str()).into(),
        message.correlation_id().as_str().into(),
        message.causation_id().into(),
        attributes.and_then(|all| serde_json::to_string(all).ok()).into(),
        message.payload().clone().into(),
    ]
}

impl FromRow for Message {
    fn read(row: &mut Row) -> Option<Self> {
        let (id, time, event_type, source, key) = row.take()?;
        let (tenant, correlation_id): (Option<String>, String) = row.take()?;
        let mut metadata = Metadata::new(id, event_type, time, correlation_id.into());
        (metadata.source, metadata.key) = (source, key);
        (metadata.tenant, metadata.causation_id) = (tenant.map(Into::into), row.take()?);
        if let Some(json) = row.take::<Option<String>>()? {
            // A row that was edited by hand must not stop the rest. No header can have this name,
            // so the relay makes a dead letter of it.
            let damaged =
                |_| BTreeMap::from([("attributes that are not JSON".to_owned(), json.clone())]);
            metadata.attributes = serde_json::from_str(&json).unwrap_or_else(damaged);
        }
        Some(Self::from_parts(metadata, row.take()?))
    }
}
