use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::{WireMessage, attributes};
use crate::{BoxError, Message, limits};

/// Reads a body of plain JSON as an event of the given type, whose id is inside it.
pub(crate) fn from_plain_json(
    wire: &WireMessage,
    event_type: &str,
    id_pointer: &str,
) -> Result<Message, BoxError> {
    let mut value: &RawValue = serde_json::from_slice(wire.body())
        .map_err(|error| format!("the body is not JSON ({error})"))?;
    let missing = || format!("the body has no string or number at {id_pointer:?}");
    for step in id_pointer.strip_prefix('/').unwrap_or(id_pointer).split('/') {
        value = child(value, &step.replace("~1", "/").replace("~0", "~")).ok_or_else(missing)?;
    }
    // A number is taken as written: through `f64`, two long ids could become one.
    let id = match value.get().as_bytes().first() {
        Some(b'"') => serde_json::from_str(value.get())?,
        Some(b'-' | b'0'..=b'9') => value.get().to_owned(),
        _ => return Err(missing().into()),
    };
    let mut found: BTreeMap<_, _> = wire
        .headers()
        .filter_map(|(name, value)| Some((name.to_ascii_lowercase(), str::from_utf8(value).ok()?)))
        .filter(|(name, _)| limits::is_attribute_name(name) && name != "time")
        .map(|(name, value)| (name, value.to_owned()))
        .collect();
    let fixed = [("specversion", "1.0"), ("id", &id), ("source", event_type), ("type", event_type)];
    found.extend(fixed.map(|(name, value)| (name.to_owned(), value.to_owned())));
    Ok(wire.with_own_key(attributes::read(found, wire.body().clone())?))
}

fn child<'a>(parent: &'a RawValue, step: &str) -> Option<&'a RawValue> {
    if let Ok(mut members) = serde_json::from_str::<BTreeMap<String, &RawValue>>(parent.get()) {
        return members.remove(step);
    }
    let items: Vec<&RawValue> = serde_json::from_str(parent.get()).ok()?;
    items.get(step.parse::<usize>().ok()?).copied()
}
