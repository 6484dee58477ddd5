//! Between an envelope and a flat list of attributes, for both content modes.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::io::Write;
use std::ops::Deref;

use bytes::Bytes;
use jiff::Timestamp;
use jiff::fmt::temporal::DateTimePrinter;
use uuid::Uuid;

use crate::envelope::{Metadata, now};
use crate::limits::{MAX_ATTRIBUTE_BYTES, MAX_FIELD_BYTES};
use crate::{EventId, Message, attribute};

/// Calls `emit` with every attribute that goes on the wire, but the content type.
pub(super) fn write(message: &Message, mut emit: impl FnMut(&str, &str)) {
    let metadata = message.metadata();
    emit("specversion", "1.0");
    match message.foreign_id() {
        Some(id) => emit("id", id),
        None => emit("id", metadata.id.as_uuid().as_hyphenated().encode_lower(&mut [0; 36])),
    }
    emit("source", &metadata.source);
    emit("type", &metadata.event_type);
    emit("time", rfc3339(metadata.time, &mut [0; 40]));
    emit("correlationid", metadata.correlation_id.as_str());
    let optional = [
        ("tenantid", message.tenant().map(|tenant| tenant.as_str())),
        ("causationid", message.causation_id()),
        ("partitionkey", message.key()),
    ];
    for (name, value) in optional {
        if let Some(value) = value {
            emit(name, value);
        }
    }
    for (name, value) in &metadata.attributes {
        use attribute::{CONTENT_TYPE, DESTINATION, FOREIGN_ID};
        if ![CONTENT_TYPE, DESTINATION, FOREIGN_ID].contains(&name.as_str()) {
            emit(name, value);
        }
    }
}

fn rfc3339(time: Timestamp, buffer: &mut [u8; 40]) -> &str {
    let mut rest = &mut buffer[..];
    let printed = DateTimePrinter::new()
        .print_timestamp(&time, jiff::fmt::StdIoWrite(rest.by_ref()))
        .map_or(0, |()| 40 - rest.len());
    std::str::from_utf8(&buffer[..printed]).unwrap_or_default()
}

/// Whether a header that was not meant as an attribute can stand as one.
pub(super) fn is_usable(name: &str, value: &str) -> bool {
    let is_field = attribute::is_reserved(name);
    let limit = if is_field { MAX_FIELD_BYTES } else { MAX_ATTRIBUTE_BYTES };
    value.len() <= limit
        && !(is_field && value.contains('\0'))
        && (name != "time" || parse_time(value).is_ok())
}

/// Builds a message from attributes that any producer may have written.
pub(super) fn read<T: Ord + Borrow<str> + Deref<Target = str> + Into<String>>(
    mut attributes: BTreeMap<T, T>,
    payload: Bytes,
) -> Result<Message, String> {
    let size: usize = attributes.iter().map(|(name, value)| name.len() + value.len()).sum();
    if size > 2 * MAX_ATTRIBUTE_BYTES {
        return Err(format!("its headers are {size} bytes; the limit is {MAX_ATTRIBUTE_BYTES}"));
    }
    let mut optional = |name: &str| match attributes.remove(name) {
        Some(value) if value.contains('\0') => Err(format!("its {name:?} has a NUL")),
        Some(value) if value.len() > MAX_FIELD_BYTES => {
            Err(format!("its {name:?} is {} bytes; the limit is {MAX_FIELD_BYTES}", value.len()))
        }
        value => Ok(value.filter(|value| !value.is_empty())),
    };
    let mut required =
        |name: &str| optional(name)?.ok_or_else(|| format!("it has no {name:?} attribute"));
    let (version, id) = (required("specversion")?, required("id")?);
    let (source, event_type) = (required("source")?, required("type")?);
    if *version != *"1.0" {
        return Err(format!("its specversion is {:?}, not \"1.0\"", &*version));
    }
    let time = match optional("time")? {
        Some(text) => parse_time(&text)?,
        None => now(),
    };
    let uuid = Uuid::try_parse(&id).ok();
    let event_id = uuid.map_or_else(|| EventId::derive(&source, &id), EventId::from);
    let correlation_id = optional("correlationid")?.map_or_else(|| event_id.to_string(), T::into);

    let mut metadata = Metadata::new(event_id, event_type.into(), time, correlation_id.into());
    metadata.source = source.into();
    metadata.tenant = optional("tenantid")?.map(|tenant| T::into(tenant).into());
    metadata.causation_id = optional("causationid")?.map(T::into);
    metadata.key = optional("partitionkey")?.map(T::into);
    let content_type = optional(attribute::CONTENT_TYPE)?;
    if let Some(version) = attributes.get(attribute::VERSION)
        && version.parse::<u32>().is_err()
    {
        // Other producers use this name for free text, which says nothing about our versions.
        attributes.remove(attribute::VERSION);
    }
    for local in ["data", attribute::DESTINATION, attribute::FOREIGN_ID, attribute::REUSED] {
        attributes.remove(local);
    }
    metadata
        .attributes
        .extend(attributes.into_iter().map(|(name, value)| (name.into(), value.into())));
    if let Some(content_type) = content_type {
        metadata.set_content_type(&content_type);
    }
    if uuid.is_none_or(|uuid| *uuid.as_hyphenated().encode_lower(&mut [0; 36]) != *id) {
        metadata.set(attribute::FOREIGN_ID, id);
    }
    Ok(Message::from_parts(metadata, payload))
}

fn parse_time(text: &str) -> Result<Timestamp, String> {
    text.parse::<Timestamp>()
        .and_then(|time| Timestamp::from_microsecond(time.as_microsecond()))
        .map_err(|_| format!("its time {text:?} is not RFC 3339 with an offset"))
}
