//! Masks or drops fields of a JSON payload, leaving every other byte of a value as it is.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::{Error, ErrorKind, Message, attribute};

const MASK: &str = "\"***\"";
const MAX_DEPTH: usize = 64;

impl Message {
    /// Replaces the value of every JSON field with one of these names, at any depth, by `"***"`.
    /// Names match in any case, with or without `_` and `-`.
    pub fn mask_fields(self, names: &[&str]) -> Result<Self, Error> {
        self.rewrite(names, Some(MASK))
    }

    /// Removes the fields that [`mask_fields`](Self::mask_fields) would mask.
    pub fn drop_fields(self, names: &[&str]) -> Result<Self, Error> {
        self.rewrite(names, None)
    }

    /// The message as an operator may see it: with the fields that its event marks as sensitive
    /// masked. If the payload is not JSON, all of it is masked.
    #[must_use]
    pub fn masked(&self) -> Self {
        let Some(names) = self.attribute(attribute::MASKED) else { return self.clone() };
        let names: Vec<_> = names.split(',').collect();
        self.clone().mask_fields(&names).unwrap_or_else(|_| self.clone().with_payload(MASK))
    }

    fn rewrite(self, names: &[&str], replacement: Option<&str>) -> Result<Self, Error> {
        let names: Vec<_> = names.iter().map(|name| normal(name)).collect();
        let rewritten = serde_json::from_slice(self.payload())
            .and_then(|json| rewrite(json, &names, replacement, 0))
            .map_err(|cause| {
                let attempted = format!("rewrite the payload of {}", self.event_type());
                Error::new(ErrorKind::Invalid, attempted, cause)
            })?;
        Ok(self.with_payload(rewritten))
    }
}

fn normal(name: &str) -> String {
    name.replace(['_', '-'], "").to_lowercase()
}

fn rewrite(
    json: &RawValue,
    names: &[String],
    replacement: Option<&str>,
    depth: usize,
) -> serde_json::Result<String> {
    if depth > MAX_DEPTH {
        return Err(serde::de::Error::custom(format!("it nests deeper than {MAX_DEPTH}")));
    }
    let inner = |value| rewrite(value, names, replacement, depth + 1);
    let text = json.get();
    if text.starts_with('[') {
        let items = serde_json::from_str::<Vec<&RawValue>>(text)?.into_iter().map(inner);
        return Ok(format!("[{}]", items.collect::<Result<Vec<_>, _>>()?.join(",")));
    }
    if !text.starts_with('{') {
        return Ok(text.to_owned());
    }
    let mut members = Vec::new();
    for (name, value) in serde_json::from_str::<Members<'_>>(text)?.0 {
        let value = match (names.contains(&normal(&name)), replacement) {
            (false, _) => inner(value)?,
            (true, Some(replacement)) => replacement.to_owned(),
            (true, None) => continue,
        };
        members.push(format!("{}:{value}", Value::from(name)));
    }
    Ok(format!("{{{}}}", members.join(",")))
}

/// An object's members in their written order.
struct Members<'a>(Vec<(String, &'a RawValue)>);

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

#[cfg(test)]
mod tests {
    use super::*;

    const PAYLOAD: &str = r#"{"z":18446744073709551617,"cards":[{"cardNumber":"4111"}]}"#;

    #[test]
    fn nested_fields_go_and_other_values_keep_their_digits() {
        let message = Message::raw("t", PAYLOAD);
        let masked = message.clone().mask_fields(&["card_number"]).unwrap();
        assert_eq!(masked.payload(), &PAYLOAD.replace("4111", "***"));
        let dropped = message.drop_fields(&["card_number"]).unwrap();
        assert_eq!(dropped.payload(), r#"{"z":18446744073709551617,"cards":[{}]}"#);
    }

    #[test]
    fn a_sensitive_payload_that_is_not_json_is_masked_whole() {
        let mut message = Message::raw("t", "card=4111");
        message.metadata_mut().set(attribute::MASKED, "card");
        assert_eq!(message.masked().payload(), MASK);
    }
}
