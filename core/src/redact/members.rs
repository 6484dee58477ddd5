//! Goes through JSON without parsing its values, so that no number loses a digit.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;

use super::names::Names;

pub(super) const MAX_DEPTH: usize = 64;

/// What becomes of a value that is found.
pub(super) enum Member<'a> {
    Replaced(&'a str),
    Dropped,
}

type Visit<'v, 'a> = &'v mut dyn FnMut(&RawValue) -> Member<'a>;

/// Writes `json` anew, with what `visit` says in place of each value that has one of `names`.
pub(super) fn walk(
    json: &RawValue,
    names: &Names,
    visit: Visit<'_, '_>,
) -> serde_json::Result<String> {
    if names.hides_unnamed() && !json.get().starts_with('{') {
        return Ok(match visit(json) {
            Member::Replaced(text) => text.to_owned(),
            Member::Dropped => "null".to_owned(),
        });
    }
    walk_at(0, json, names, visit)
}

fn walk_at(
    depth: usize,
    json: &RawValue,
    names: &Names,
    visit: Visit<'_, '_>,
) -> serde_json::Result<String> {
    if depth > MAX_DEPTH {
        return Err(serde::de::Error::custom(format!("it nests deeper than {MAX_DEPTH}")));
    }
    let text = json.get();
    if text.starts_with('[') {
        let items = serde_json::from_str::<Vec<&RawValue>>(text)?.into_iter();
        let items = items.map(|item| walk_at(depth + 1, item, names, visit));
        return Ok(format!("[{}]", items.collect::<Result<Vec<_>, _>>()?.join(",")));
    }
    if !text.starts_with('{') {
        return Ok(text.to_owned());
    }
    let mut members = Vec::new();
    for (name, value) in serde_json::from_str::<Members<'_>>(text)?.0 {
        let value = match names.hides(&name).then(|| visit(value)) {
            None => walk_at(depth + 1, value, names, visit)?,
            Some(Member::Replaced(text)) => text.to_owned(),
            Some(Member::Dropped) => continue,
        };
        members.push(format!("{}:{value}", Value::from(name)));
    }
    Ok(format!("{{{}}}", members.join(",")))
}

/// An object's members in their written order.
pub(super) struct Members<'a>(pub(super) Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
