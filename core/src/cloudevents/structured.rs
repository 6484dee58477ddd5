use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use serde_json::Value;
use serde_json::value::RawValue;

use super::attributes;
use crate::codec::is_json;
use crate::json_text::escape_controls;
use crate::{Error, ErrorKind, Message, attribute, header_names};

/// Reads one event in the CloudEvents JSON format. JSON data keeps its exact text, so no number
/// loses a digit.
pub fn from_json(json: &[u8]) -> Result<Message, Error> {
    read(json, Strays::Refuse)
        .map_err(|reason| Error::new(ErrorKind::Invalid, "read a CloudEvent", reason))
}

/// What to do with a member that can be no attribute.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Strays {
    Refuse,
    /// Whoever wrote it cannot be told, and the event is whole without it.
    Skip,
}

pub(super) fn read(json: &[u8], strays: Strays) -> Result<Message, String> {
    let mut members: BTreeMap<String, &RawValue> =
        serde_json::from_slice(json).map_err(|error| match error.classify() {
            serde_json::error::Category::Data => "it is not a JSON object".to_owned(),
            _ => format!("it is not JSON ({error})"),
        })?;
    let data = members.remove("data");
    let data_base64 = members.remove("data_base64").filter(|raw| raw.get() != "null");

    let mut found = BTreeMap::new();
    // Capitals sort first, so a name that was written in lower case wins.
    for (name, raw) in members {
        let name = name.to_ascii_lowercase();
        let is_nested = raw.get().starts_with(['{', '[']) && !attribute::is_reserved(&name);
        let is_named_well = header_names::is_attribute(&name) || header_names::is_bare(&name);
        if strays == Strays::Skip && (is_nested || !header_names::is_attribute(&name)) {
            continue;
        }
        if !is_named_well {
            return Err(format!("the name {name:?} can be no attribute or header"));
        }
        let value = match raw.get().as_bytes().first() {
            Some(b'n') => continue,
            Some(b'{' | b'[') => return Err(format!("its {name:?} is not a plain value")),
            Some(b'"') => text(raw).ok_or_else(|| format!("its {name:?} is not valid text"))?,
            _ => raw.get().to_owned(),
        };
        found.insert(name, value);
    }

    let content_type = found.get(attribute::CONTENT_TYPE);
    let payload = match (data, data_base64) {
        (Some(data), Some(_)) if data.get() != "null" => {
            return Err("it has both data and data_base64".to_owned());
        }
        (_, Some(encoded)) => {
            let bytes = text(encoded).and_then(|encoded| STANDARD.decode(encoded).ok());
            if content_type.is_none() {
                let name = attribute::CONTENT_TYPE.to_owned();
                found.insert(name, "application/octet-stream".to_owned());
            }
            bytes.ok_or("its data_base64 is not Base64")?.into()
        }
        (Some(data), None) => match text(data) {
            Some(text) if content_type.is_some_and(|declared| !is_json(declared)) => text.into(),
            _ => Bytes::copy_from_slice(data.get().as_bytes()),
        },
        (None, None) => Bytes::new(),
    };
    attributes::read(found, payload)
}

fn text(raw: &RawValue) -> Option<String> {
    serde_json::from_str(raw.get()).ok()
}

/// Writes `message` in the CloudEvents JSON format, on one line that is safe to show in a terminal.
pub fn to_json(message: &Message) -> String {
    let mut json = String::from("{");
    let mut member = |name: &str, raw: &str| {
        json.push_str(&format!("{}:{raw},", Value::from(name)));
    };
    let quoted = |value: &str| Value::from(value).to_string();
    attributes::write(message, |name, value| member(name, &quoted(value)));
    member(attribute::CONTENT_TYPE, &quoted(message.content_type()));

    let payload = message.payload();
    let declared_json = is_json(message.content_type());
    match std::str::from_utf8(payload) {
        Ok("") => {}
        Ok(text) if declared_json && serde_json::from_str::<&RawValue>(text).is_ok() => {
            // Inside a JSON string these are always escaped, so only layout is touched.
            member("data", text.replace(['\n', '\r', '\t'], " ").trim());
        }
        Ok(text) if !declared_json && is_text(message.content_type()) => {
            member("data", &quoted(text));
        }
        _ => member("data_base64", &quoted(&STANDARD.encode(payload))),
    }
    json.pop();
    json.push('}');
    escape_controls(json)
}

fn is_text(content_type: &str) -> bool {
    content_type.starts_with("text/") || content_type.contains("xml")
}
