//! Keeps sensitive values from operators and logs. Every other byte of a payload stays as it is.

mod members;
mod names;
mod restore;
mod secrets;

use members::{Member, walk};
use names::Names;
pub use secrets::Secrets;
use serde_json::value::RawValue;

use crate::envelope::MASK;
use crate::{Error, ErrorKind, Message, attribute};

const JSON_MASK: &str = "\"***\"";

impl Message {
    /// Replaces the value of every JSON field with one of these names, at any depth, by `"***"`.
    /// Names match in any case, with or without `_` and `-`.
    pub fn mask_fields(self, names: &[&str]) -> Result<Self, Error> {
        self.rewrite(&Names::exactly(names), Some(JSON_MASK))
    }

    /// Removes the fields that [`mask_fields`](Self::mask_fields) would mask.
    pub fn drop_fields(self, names: &[&str]) -> Result<Self, Error> {
        self.rewrite(&Names::exactly(names), None)
    }

    /// The message as an operator may see it: with the fields that its event marks as sensitive
    /// masked, and their values wherever its key or a header has them. If the payload is not JSON,
    /// all of it is masked.
    #[must_use]
    pub fn masked(&self) -> Self {
        let Some(names) = self.sensitive_names() else { return self.clone() };
        let (secrets, whole) = (self.secrets(), || self.clone().with_payload(JSON_MASK));
        let mut masked = self.clone().rewrite(&names, Some(JSON_MASK)).unwrap_or_else(|_| whole());
        let metadata = masked.metadata_mut();
        metadata.key = metadata.key.as_deref().map(|key| secrets.hide_in_key(key));
        for (name, value) in &mut metadata.attributes {
            if !attribute::is_reserved(name) {
                *value = secrets.hide(value);
            }
        }
        masked
    }

    /// Whether it has lost a value to [`masked`](Self::masked).
    #[doc(hidden)]
    pub fn is_masked(&self) -> bool {
        let is_whole_mask = self.payload() == JSON_MASK || self.key() == Some(MASK);
        self.sensitive_names().is_some() && (is_whole_mask || self.secrets().are_masked())
    }

    fn sensitive_names(&self) -> Option<Names> {
        self.attribute(attribute::MASKED).map(Names::parse)
    }

    fn rewrite(self, names: &Names, replacement: Option<&str>) -> Result<Self, Error> {
        let mut replace = |_: &RawValue| replacement.map_or(Member::Dropped, Member::Replaced);
        let rewritten = serde_json::from_slice(self.payload())
            .and_then(|json| walk(json, names, &mut replace))
            .map_err(|cause| {
                let attempted = format!("rewrite the payload of {}", self.event_type());
                Error::new(ErrorKind::Invalid, attempted, cause)
            })?;
        Ok(self.with_payload(rewritten))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAYLOAD: &str = r#"{"z":18446744073709551617,"cards":[{"cardNumber":"4111"}]}"#;

    pub(super) fn marked(names: &str, payload: &str) -> Message {
        let mut message = Message::raw("t", payload.to_owned());
        message.mark_sensitive(names);
        message
    }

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
        assert_eq!(marked("card", "card=4111").masked().payload(), JSON_MASK);
    }

    #[test]
    fn a_key_or_header_that_has_a_sensitive_value_is_masked() {
        let message = marked("card_number", PAYLOAD).with_header("note", "card 4111");
        let masked = message.with_key("acme/4111").masked();
        assert_eq!((masked.key(), masked.header("note")), (Some("acme/***"), Some("card ***")));
    }
}
