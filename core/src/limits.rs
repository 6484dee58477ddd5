//! What every broker and database carries unchanged. Publishing refuses the rest.

use crate::envelope::Metadata;
use crate::{Error, ErrorKind, Message, attribute, header_names};

/// The default limit on a payload and its attributes together. It leaves room for a broker's own
/// framing under the 1,000,000 bytes that Kafka's client accepts.
pub const MAX_MESSAGE_BYTES: usize = 950_000;
/// The limit on all attribute names and values together.
pub const MAX_ATTRIBUTE_BYTES: usize = 16_384;
/// The limit on a key, tenant, source, correlation id or causation id.
pub const MAX_FIELD_BYTES: usize = 1_024;
/// The limit on a stored failure reason.
pub const MAX_REASON_BYTES: usize = 2_048;

pub(crate) const MAX_TYPE_BYTES: usize = 200;
const MAX_NAME_BYTES: usize = 100;
const MAX_HEADERS: usize = 128;

/// Checks that `message` can be stored and sent, and is at most `max_bytes` long.
pub fn check_message(message: &Message, max_bytes: usize) -> Result<(), Error> {
    find_fault(message, max_bytes).map_err(|reason| {
        let event_type = crate::error::printable(message.event_type(), MAX_TYPE_BYTES);
        Error::new(ErrorKind::Invalid, format!("publish {event_type}"), reason)
    })
}

fn find_fault(message: &Message, max_bytes: usize) -> Result<(), String> {
    let metadata = message.metadata();
    check_type(&metadata.event_type).map_err(|reason| format!("its type {reason}"))?;
    if let Some(name) = &metadata.reserved_header {
        return Err(format!("the header name {name:?} is reserved"));
    }
    let fields = [
        ("source", Some(message.source())),
        ("key", message.key()),
        ("tenant", message.tenant().map(|tenant| tenant.as_str())),
        ("correlation id", Some(message.correlation_id().as_str())),
        ("causation id", message.causation_id()),
    ];
    let mut size = metadata.event_type.len();
    for (field, value) in fields {
        let Some(value) = value else { continue };
        if value.is_empty() {
            return Err(format!("its {field} is empty"));
        }
        check_text(value, MAX_FIELD_BYTES).map_err(|reason| format!("its {field} {reason}"))?;
        size += value.len();
    }
    if metadata.attributes.len() > MAX_HEADERS {
        return Err(format!("it has more than {MAX_HEADERS} headers"));
    }
    for (name, value) in &metadata.attributes {
        if !header_names::is_attribute(name) {
            check_bare_header(name, value)?;
        }
        let limit = match name.as_str() {
            attribute::CONTENT_TYPE | attribute::DESTINATION => MAX_TYPE_BYTES,
            _ => MAX_ATTRIBUTE_BYTES,
        };
        check_text(value, limit).map_err(|reason| format!("its header {name:?} {reason}"))?;
        size += name.len() + value.len();
    }
    if size > MAX_ATTRIBUTE_BYTES {
        return Err(format!("its headers are {size} bytes; the limit is {MAX_ATTRIBUTE_BYTES}"));
    }
    size += message.payload().len();
    if size > max_bytes {
        return Err(format!("it is {size} bytes with its headers; the limit is {max_bytes}"));
    }
    Ok(())
}

/// Whether it is still within the limits on headers with one more.
pub(crate) fn has_room_for(message: &Message, name: &str, value: &str) -> bool {
    let Metadata {
        event_type, source, key, tenant, correlation_id, causation_id, attributes, ..
    } = message.metadata();
    let optional = [key.as_deref(), causation_id.as_deref(), tenant.as_ref().map(|id| id.as_str())];
    let fields = [event_type, source, correlation_id.as_str(), name, value];
    let headers = attributes.iter().flat_map(|(name, value)| [name.as_str(), value]);
    let all = fields.into_iter().chain(optional.into_iter().flatten()).chain(headers);
    attributes.len() < MAX_HEADERS
        && all.map(str::len).sum::<usize>() <= MAX_ATTRIBUTE_BYTES
        && check_text(value, MAX_ATTRIBUTE_BYTES).is_ok()
}

fn check_bare_header(name: &str, value: &str) -> Result<(), String> {
    if header_names::is_taken(name) {
        Err(format!("the header name {name:?} is reserved"))
    } else if !header_names::is_bare(name) {
        let most = header_names::MAX_BYTES;
        Err(format!(
            "the header name {name:?} is not 1 to {most} letters, digits, '-', '_' and '.'"
        ))
    } else if value != value.trim() {
        Err(format!("its header {name:?} starts or ends with a space, which a broker would remove"))
    } else {
        Ok(())
    }
}

/// Says what keeps text from travelling unchanged.
pub fn check_text(text: &str, max_bytes: usize) -> Result<(), String> {
    if text.len() > max_bytes {
        return Err(format!("is {} bytes; the limit is {max_bytes}", text.len()));
    }
    // Nearly all text is plain ASCII, and a loop with no early exit checks many bytes at a time.
    if text.bytes().fold(true, |plain, byte| plain & matches!(byte, b' '..=b'~')) {
        return Ok(());
    }
    match text.chars().find(|character| character.is_control()) {
        Some(control) => Err(format!("has the control character {control:?}")),
        None => Ok(()),
    }
}

/// Checks an event type: words joined by dots, free of what a broker reads as a wildcard.
pub fn check_type(name: &str) -> Result<(), String> {
    check_text(name, MAX_TYPE_BYTES)?;
    if name.split('.').any(str::is_empty) {
        return Err("must be words joined by single dots".to_owned());
    }
    match name.chars().find(|c| c.is_whitespace() || matches!(c, '*' | '#' | '>')) {
        Some(character) => Err(format!("has the character {character:?}")),
        None => Ok(()),
    }
}

pub(crate) fn is_name(name: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b'.');
    name.len() <= MAX_NAME_BYTES && name.bytes().all(allowed) && !name.split('.').any(str::is_empty)
}

/// Checks the name of a service, a subscription or a schedule, which brokers use in their own names.
pub fn check_name(what: &str, name: &str) -> Result<(), Error> {
    if is_name(name) {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::Invalid,
        format!("use the {what} name {name:?}"),
        format!("a name is 1 to {MAX_NAME_BYTES} ASCII letters, digits, '-', '_' and inner dots"),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fault(change: impl FnOnce(Message) -> Message) -> String {
        let mut message = Message::raw("shop.placed", "{}");
        message.metadata_mut().source = "shop".to_owned();
        assert!(check_message(&message, MAX_MESSAGE_BYTES).is_ok());
        check_message(&change(message), MAX_MESSAGE_BYTES).unwrap_err().reason().to_owned()
    }

    #[test]
    fn each_refusal_names_its_cause() {
        assert_eq!(fault(|m| m.with_key("a\r\nb")), "its key has the control character '\\r'");
        assert_eq!(fault(|m| m.with_tenant("")), "its tenant is empty");
        assert_eq!(
            fault(|m| m.with_key("k".repeat(1025))),
            "its key is 1025 bytes; the limit is 1024"
        );
        assert_eq!(fault(|m| m.with_header("id", "1")), "the header name \"id\" is reserved");
        assert!(fault(|m| m.with_header("x id", "1")).contains("is not 1 to 64 letters"));
        assert!(fault(|m| m.with_header("Nats-Msg-Id", "1")).contains("is reserved"));
        assert!(fault(|m| m.with_header("x-id", " 1")).contains("starts or ends with a space"));
        assert!(fault(|m| m.with_header("note", "a\0")).contains("\"note\" has the control"));
        assert!(fault(|m| m.with_payload(vec![0; 950_000])).ends_with("the limit is 950000"));
    }

    #[test]
    fn types_cannot_hold_wildcards_or_empty_words() {
        for bad in ["", "a..b", ".a", "a.*", "a b", "a.>", "a#"] {
            assert!(check_type(bad).is_err(), "{bad:?}");
        }
        assert!(check_type("com.example/größe:v1").is_ok());
    }
}
