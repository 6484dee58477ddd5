//! A command's typed no.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::Event;
use crate::Error;

/// A command that its handler may refuse, with [`Envelope::refuse`](crate::Envelope::refuse).
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a command with a refusal",
    note = "declare it with `#[event(name = \"...\", refusal = TheReason)]`"
)]
pub trait Refusable: Event {
    /// Why it is refused. It travels as JSON.
    type Refusal: Serialize + DeserializeOwned;
}

/// A refusal as an error's cause.
#[derive(Debug, thiserror::Error)]
#[error("{text}")]
pub(crate) struct Refusal {
    pub(crate) text: String,
    pub(crate) json: Box<RawValue>,
}

impl Refusal {
    const MAX_BYTES: usize = 16_384;

    pub(crate) fn new(reason: &impl Serialize) -> Result<Self, String> {
        let json = serde_json::value::to_raw_value(reason)
            .map_err(|error| format!("its refusal cannot be encoded: {error}"))?;
        if json.get().len() > Self::MAX_BYTES {
            return Err(format!(
                "its refusal is {} bytes; the limit is {}",
                json.get().len(),
                Self::MAX_BYTES
            ));
        }
        let text = serde_json::from_str(json.get()).unwrap_or_else(|_| json.get().to_owned());
        Ok(Self { text, json })
    }
}

impl Error {
    /// Why a [`request`](crate::Bus::request) of the command `C` was refused, if it was.
    pub fn refusal<C: Refusable>(&self) -> Option<C::Refusal> {
        let refusal: &Refusal = std::error::Error::source(self)?.downcast_ref()?;
        serde_json::from_str(refusal.json.get()).ok()
    }
}
