use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::{WireMessage, attributes};
use crate::{BoxError, Message, limits};

/// Where a message that is no CloudEvent has its type or its id.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Place {
    /// Nowhere: it is always this.
    Fixed(String),
    /// The string or number at a JSON pointer, such as `/order/id`.
    Body(String),
    /// The header of this name.
    Header(String),
    /// One of the broker's [properties](WireMessage::property), such as `subject`.
    Property(String),
}

impl Place {
    fn find(&self, wire: &WireMessage) -> Result<String, BoxError> {
        let (found, what, name) = match self {
            Self::Fixed(text) => return Ok(text.clone()),
            Self::Body(pointer) => return in_body(wire, pointer),
            Self::Header(name) => (wire.header(name), "header", name),
            Self::Property(name) => (wire.property(name), "property", name),
        };
        Ok(found.ok_or_else(|| format!("it has no {what} {name:?}"))?.to_owned())
    }
}

fn in_body(wire: &WireMessage, pointer: &str) -> Result<String, BoxError> {
    let mut value: &RawValue = serde_json::from_slice(wire.body())
        .map_err(|error| format!("the body is not JSON ({error})"))?;
    let missing = || format!("the body has no string or number at {pointer:?}");
    for step in pointer.strip_prefix('/').unwrap_or(pointer).split('/') {
        value = child(value, &step.replace("~1", "/").replace("~0", "~")).ok_or_else(missing)?;
    }
    // A number is taken as written: through `f64`, two long ids could become one.
    match value.get().as_bytes().first() {
        Some(b'"') => Ok(serde_json::from_str(value.get())?),
        Some(b'-' | b'0'..=b'9') => Ok(value.get().to_owned()),
        _ => Err(missing().into()),
    }
}

/// Reads a body of plain JSON as an event.
pub(crate) fn from_plain_json(
    wire: &WireMessage,
    event_type: &Place,
    id: &Place,
) -> Result<Message, BoxError> {
    let (event_type, id) = (&*event_type.find(wire)?, id.find(wire)?);
    let mut found: BTreeMap<_, _> = wire
        .headers()
        .filter_map(|(name, value)| Some((name.to_ascii_lowercase(), str::from_utf8(value).ok()?)))
        .filter(|(name, _)| crate::header_names::is_attribute(name) && name != "time")
        .filter(|(name, value)| {
            limits::check_text(value, usize::MAX).is_ok() && attributes::is_usable(name, value)
        })
        .map(|(name, value)| (name, value.to_owned()))
        .collect();
    let fixed = [("specversion", "1.0"), ("id", &id), ("source", event_type), ("type", event_type)];
    found.extend(fixed.map(|(name, value)| (name.to_owned(), value.to_owned())));
    Ok(attributes::read(found, wire.body().clone())?)
}

fn child<'a>(parent: &'a RawValue, step: &str) -> Option<&'a RawValue> {
    if let Ok(mut members) = serde_json::from_str::<BTreeMap<String, &RawValue>>(parent.get()) {
        return members.remove(step);
    }
    let items: Vec<&RawValue> = serde_json::from_str(parent.get()).ok()?;
    items.get(step.parse::<usize>().ok()?).copied()
}
