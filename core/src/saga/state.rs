//! A saga's state, and its stored form.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::event::Sensitive;
use crate::store::Instance;
use crate::{BoxError, Codec, HandlerError, Json, Message, attribute, limits};

/// What a saga remembers between its steps. It is stored as JSON.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a saga's state",
    note = "add `#[derive(Serialize, Deserialize, SagaState)]` and `#[saga(name = \"area.process\")]` to it"
)]
pub trait SagaState: Serialize + DeserializeOwned + Send + 'static {
    /// Stored with each state, so keep it stable.
    const NAME: &'static str;

    /// Raise it with every change that an older build could not read, or must not act on. That build
    /// then leaves such an instance to a newer one.
    const VERSION: u32 = 1;

    /// Names that it once had.
    const FORMER_NAMES: &'static [&'static str] = &[];

    /// Fields, at any depth, that operators' tools show masked.
    const SENSITIVE_FIELDS: &'static [&'static str] = &[];

    /// What operators and metrics call this state: the name of an enum's variant, or of a struct.
    fn label(&self) -> &'static str;

    /// Converts a state that has an older version or a former name. By default it is read as it is.
    fn upgrade(old: &Message) -> Result<Self, BoxError> {
        Json::decode(old.payload())
    }

    /// Adds its sensitive fields, and those of the events inside it.
    #[doc(hidden)]
    fn find_sensitive(found: &mut Sensitive<'_>) {
        found.add(Self::SENSITIVE_FIELDS);
    }
}

/// A state with its type erased.
pub(super) struct Stored {
    pub(super) label: &'static str,
    pub(super) message: Message,
}

/// Reads a stored state that is not of a newer version.
#[doc(hidden)]
pub fn read<S: SagaState>(stored: &Message) -> Result<S, HandlerError> {
    let (name, version) = (stored.event_type(), stored.version());
    let state = if name == S::NAME && version == S::VERSION {
        Json::decode(stored.payload())
    } else if name == S::NAME || S::FORMER_NAMES.contains(&name) {
        S::upgrade(stored)
    } else {
        Err(format!(
            "this build has {:?}; a rename needs `former_name`, and a higher `version`",
            S::NAME
        )
        .into())
    };
    state.map_err(|cause| {
        HandlerError::permanent(format!(
            "its instance's state, version {version} of {name:?}, cannot be read, and stays as it is: {cause}"
        ))
    })
}

pub(super) fn sensitive<S: SagaState>() -> String {
    Sensitive::gather(S::NAME, S::find_sensitive)
}

pub(super) fn write<S: SagaState>(state: &S) -> Result<Stored, HandlerError> {
    let label = state.label();
    let refuse = |why: String| {
        HandlerError::permanent(format!("the state {label:?} cannot be stored: {why}"))
    };
    if [Instance::UNSTARTED, Instance::DONE, Instance::ABORTED].contains(&label) {
        return Err(refuse("that label is reserved".to_owned()));
    }
    limits::check_text(label, limits::MAX_TYPE_BYTES)
        .map_err(|why| refuse(format!("its label {why}")))?;
    let json = Json::encode(state).map_err(|cause| refuse(cause.to_string()))?;
    if json.len() > limits::MAX_MESSAGE_BYTES {
        return Err(refuse(format!(
            "it is {} bytes; the limit is {}",
            json.len(),
            limits::MAX_MESSAGE_BYTES
        )));
    }
    // Such as a float that is not a number. Every later step would fail on it.
    <Json as Codec<S>>::decode(&json)
        .map_err(|cause| refuse(format!("it could not be read again: {cause}")))?;
    let mut message = Message::raw(S::NAME, json);
    message.metadata_mut().set(attribute::VERSION, S::VERSION.to_string());
    message.mark_sensitive(&sensitive::<S>());
    Ok(Stored { label, message })
}
