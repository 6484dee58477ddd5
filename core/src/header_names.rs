//! Which names a header can have.
//!
//! CloudEvents allows only letters and digits in an attribute's name, and some clients refuse an event
//! with any other. So a name such as `x-request-id` travels bare, as a header of the broker's own.

use std::borrow::Cow;

use crate::attribute;

pub(crate) const MAX_BYTES: usize = 64;

/// How the names start that CloudEvents and the brokers give a meaning. Sent on, they would act.
const TAKEN: [&str; 18] = [
    "ce-",
    "ce_",
    "cloudevents_",
    "content-type",
    "data_base64",
    "nats-",
    "x-acquired-count",
    "x-bound-from",
    "x-death",
    "x-delay",
    "x-delivery-",
    "x-first-death-",
    "x-last-death-",
    "x-opt-",
    "x-received-from",
    "x-shovelled",
    "x-stream-",
    attribute::PREFIX,
];

pub(crate) fn is_attribute(name: &str) -> bool {
    (1..=MAX_BYTES).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit())
}

/// Whether it is a header that can be no attribute.
pub(crate) fn is_bare(name: &str) -> bool {
    let is_allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' | b'.');
    !is_taken(name) && name.len() <= MAX_BYTES && name.bytes().all(is_allowed) && has_joints(name)
}

pub(crate) fn has_joints(name: &str) -> bool {
    name.bytes().any(|byte| matches!(byte, b'-' | b'_' | b'.'))
}

pub(crate) fn is_taken(name: &str) -> bool {
    TAKEN.iter().any(|start| name.starts_with(start))
}

pub(crate) fn in_lower_case(name: &str) -> Cow<'_, str> {
    match name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        true => name.to_ascii_lowercase().into(),
        false => name.into(),
    }
}
