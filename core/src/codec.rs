use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::BoxError;

/// Turns events of type `T` into payload bytes and back.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot encode `{T}`",
    note = "the default codec needs `#[derive(serde::Serialize, serde::Deserialize)]` on the event"
)]
pub trait Codec<T> {
    /// The media type of what [`encode`](Self::encode) returns.
    const CONTENT_TYPE: &'static str;

    /// The payload for `value`.
    fn encode(value: &T) -> Result<Vec<u8>, BoxError>;

    /// The value in `payload`. An error makes the message a dead letter at once.
    fn decode(payload: &[u8]) -> Result<T, BoxError>;
}

/// The default codec: JSON through serde.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Json;

pub(crate) const JSON: &str = "application/json";

impl<T: Serialize + DeserializeOwned> Codec<T> for Json {
    const CONTENT_TYPE: &'static str = JSON;

    fn encode(value: &T) -> Result<Vec<u8>, BoxError> {
        Ok(serde_json::to_vec(value)?)
    }

    fn decode(payload: &[u8]) -> Result<T, BoxError> {
        // serde's message quotes the offending value, and this text is logged.
        serde_json::from_slice(payload).map_err(|error| without_values(&error.to_string()).into())
    }
}

/// Cuts the quoted value from messages such as `invalid type: string "x", expected u64`.
fn without_values(message: &str) -> String {
    let quotes_a_value = ["invalid type: ", "invalid value: ", "unknown variant "]
        .iter()
        .any(|start| message.starts_with(start));
    match (message.find(['"', '`']), message.rfind(", expected ")) {
        (Some(value), Some(expected)) if quotes_a_value && value < expected => {
            format!("{}{}", message[..value].trim_end(), &message[expected..])
        }
        _ => message.to_owned(),
    }
}

/// Whether a media type is JSON: `*/json` or `*/*+json`, with any parameters.
pub fn is_json(content_type: &str) -> bool {
    let essence = content_type.split(';').next().unwrap_or_default();
    let essence = essence.trim().to_ascii_lowercase();
    essence.ends_with("/json") || essence.ends_with("+json")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_decoding_error_does_not_quote_the_payload() {
        let error = <Json as Codec<u64>>::decode(br#""4111 1111""#).unwrap_err();
        assert_eq!(error.to_string(), "invalid type: string, expected u64 at line 1 column 11");
    }

    #[test]
    fn deep_nesting_is_an_error_not_a_stack_overflow() {
        let payload = "[".repeat(500_000);
        assert!(<Json as Codec<serde_json::Value>>::decode(payload.as_bytes()).is_err());
    }
}
