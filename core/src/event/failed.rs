//! The event that tells a command's sender that it did not succeed.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::refusal::{Refusable, Refusal};
use super::{Event, IntoMessage, Sensitive};
use crate::envelope::{Metadata, now};
use crate::limits::MAX_TYPE_BYTES;
use crate::{BoxError, Codec, EventId, Json, Message, attribute, codec};

const PREFIX: &str = "ferrybox.failed.";
/// For every command whose name leaves no room for the prefix.
const OF_LONG_NAMES: &str = "ferrybox.failed.command";
const LARGEST_ENCLOSED: usize = 65_536;

/// How a command failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum FailureKind {
    /// Its handler said no.
    Refused,
    /// It is a dead letter. It takes effect only if an operator replays it.
    Dead,
    /// Its expiry came before it had succeeded.
    Expired,
}

/// The event that follows a published command `C` in place of its reply.
///
/// Its envelope has the command's key, tenant and correlation id, and the command's id as its cause.
pub struct Failed<C> {
    notice: Notice,
    command: Option<C>,
}

/// The payload.
#[derive(Clone, Serialize, Deserialize)]
pub struct Notice {
    kind: FailureKind,
    reason: String,
    refusal: Option<Box<RawValue>>,
    command_type: String,
    command_version: u32,
    command: Option<Box<RawValue>>,
}

impl Notice {
    /// The news of `command`, which it encloses if that is JSON and small.
    pub fn new(command: &Message, kind: FailureKind, reason: &str) -> Self {
        let fits =
            codec::is_json(command.content_type()) && command.payload().len() <= LARGEST_ENCLOSED;
        Self {
            kind,
            reason: reason.to_owned(),
            refusal: None,
            command_type: command.event_type().to_owned(),
            command_version: command.version(),
            command: fits.then(|| serde_json::from_slice(command.payload()).ok()).flatten(),
        }
    }

    pub(crate) fn with_refusal(self, refusal: Option<&Refusal>) -> Self {
        Self { refusal: refusal.map(|refusal| refusal.json.clone()), ..self }
    }

    /// Leaves the command out, where that may be why it could not be sent.
    #[must_use]
    pub fn without_command(self) -> Self {
        Self { command: None, ..self }
    }

    /// The message for the sender of `command`. Told twice, it has one id.
    pub fn to_message(&self, command: &Message) -> Message {
        let event_type = match PREFIX.len() + self.command_type.len() {
            ..=MAX_TYPE_BYTES => [PREFIX, &self.command_type].concat(),
            _ => OF_LONG_NAMES.to_owned(),
        };
        let id = EventId::derive(
            &format!("failure/{:?}", self.kind),
            &command.set_apart().id().to_string(),
        );
        let mut metadata = Metadata::new(id, event_type, now(), command.correlation_id().clone());
        (metadata.key, metadata.tenant) =
            (command.key().map(str::to_owned), command.tenant().cloned());
        metadata.causation_id = Some(command.id().to_string());
        let payload = serde_json::to_vec(self).unwrap_or_default();
        let mut message = Message::from_parts(metadata, payload.into());
        message.mark_sensitive(command.attribute(attribute::MASKED).unwrap_or_default());
        message.answering(command)
    }

    /// Whether this type is a failure's.
    pub fn is_type(event_type: &str) -> bool {
        event_type.starts_with(PREFIX)
    }
}

impl<C: Event> Failed<C> {
    const NAME_BYTES: &'static [u8; MAX_TYPE_BYTES] = &prefixed(C::NAME);

    /// How it failed.
    pub fn kind(&self) -> FailureKind {
        self.notice.kind
    }

    /// Why, for a person to read.
    pub fn reason(&self) -> &str {
        &self.notice.reason
    }

    /// The handler's typed reason, if it gave one.
    pub fn refusal(&self) -> Option<C::Refusal>
    where
        C: Refusable,
    {
        serde_json::from_str(self.notice.refusal.as_ref()?.get()).ok()
    }

    /// The command. It is missing if it was not JSON, was over 64 KiB, or could not be sent or read.
    pub fn command(&self) -> Option<&C> {
        self.command.as_ref()
    }

    /// A failure, for a test of what takes one.
    pub fn new(command: C, kind: FailureKind, reason: &str) -> Self {
        let message = command.into_message().unwrap_or_else(|_| Message::raw(C::NAME, ""));
        Self::from_notice(Notice::new(&message, kind, reason))
    }

    /// A refusal, for a test of what takes one.
    pub fn refused(command: C, refusal: C::Refusal) -> Self
    where
        C: Refusable,
    {
        let refusal = Refusal::new(&refusal).ok();
        let reason = refusal.as_ref().map_or("", |refusal| &refusal.text);
        let Self { notice, command } = Self::new(command, FailureKind::Refused, reason);
        Self { notice: notice.with_refusal(refusal.as_ref()), command }
    }

    fn from_notice(notice: Notice) -> Self {
        let command = notice.command.as_ref().and_then(|json| {
            let mut message = Message::raw(&notice.command_type, json.get().to_owned());
            message.metadata_mut().set(attribute::VERSION, notice.command_version.to_string());
            Some(message.decode::<C>().ok()?.into_event())
        });
        Self { notice, command }
    }
}

/// The prefix and `name`, as far as they fit. A constant cannot join strings in any plainer way.
const fn prefixed(name: &str) -> [u8; MAX_TYPE_BYTES] {
    let mut bytes = [0; MAX_TYPE_BYTES];
    let (prefix, rest) = bytes.split_at_mut(PREFIX.len());
    prefix.copy_from_slice(PREFIX.as_bytes());
    if let Some((room, _)) = rest.split_at_mut_checked(name.len()) {
        room.copy_from_slice(name.as_bytes());
    }
    bytes
}

impl<C: Event> Event for Failed<C> {
    const NAME: &'static str = match Self::NAME_BYTES.split_at_checked(PREFIX.len() + C::NAME.len())
    {
        Some((bytes, _)) => match str::from_utf8(bytes) {
            Ok(name) => name,
            Err(_) => OF_LONG_NAMES,
        },
        None => OF_LONG_NAMES,
    };
    type Codec = AsNotice;

    fn find_sensitive(found: &mut Sensitive<'_>) {
        const {
            assert!(
                C::IS_COMMAND,
                "only a command can have `Failed`; add `command` or `reply` to its `#[event(..)]`"
            )
        };
        C::find_sensitive(found);
    }
}

#[derive(Debug)]
pub struct AsNotice;

impl<C: Event> Codec<Failed<C>> for AsNotice {
    const CONTENT_TYPE: &'static str = codec::JSON;

    fn encode(value: &Failed<C>) -> Result<Vec<u8>, BoxError> {
        Json::encode(&value.notice)
    }

    fn decode(payload: &[u8]) -> Result<Failed<C>, BoxError> {
        Json::decode(payload).map(Failed::from_notice)
    }
}

impl<C: Event> fmt::Debug for Failed<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?}: {}", C::NAME, self.kind(), self.reason())
    }
}

opaque_debug!(Notice);
