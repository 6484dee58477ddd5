mod encoding;
mod failed;
mod key;
mod refusal;
mod sensitive;

pub use encoding::IntoMessage;
pub use failed::{Failed, FailureKind, Notice};
pub use key::{KeyPart, PlainKeyPart, join_key};
pub use refusal::Refusable;
#[cfg(feature = "runtime")]
pub(crate) use refusal::Refusal;
pub(crate) use sensitive::{EVERY_OTHER, KEY};
pub use sensitive::{Field, Nested, NotNested, Sensitive};

use crate::{BoxError, Codec, Message};

/// A typed fact with a stable name. Any number of subscriptions get it.
///
/// Derive it, or write it by hand:
///
/// ```
/// # use ferrybox_core as ferrybox;
/// use ferrybox::{Event, Json};
///
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct OrderPlaced {
///     order_id: u64,
/// }
///
/// impl Event for OrderPlaced {
///     const NAME: &'static str = "shop.order_placed";
///     type Codec = Json;
///
///     fn key(&self) -> Option<String> {
///         Some(self.order_id.to_string())
///     }
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an event",
    note = "add `#[derive(ferrybox::Event)]` and `#[event(name = \"area.what_happened\")]` to it"
)]
pub trait Event: Sized + Send + 'static {
    /// The type on the wire: words joined by dots. Stored messages carry it, so keep it stable.
    const NAME: &'static str;

    /// Raise it when a payload of the earlier shape no longer decodes, and write
    /// [`upgrade`](Self::upgrade).
    const VERSION: u32 = 1;

    /// Names that this event once had. Its handlers get those messages too.
    const FORMER_NAMES: &'static [&'static str] = &[];

    /// Payload fields, at any depth, that operators' tools show masked.
    const SENSITIVE_FIELDS: &'static [&'static str] = &[];

    /// Whether exactly one subscription gets it. True for every [`Command`].
    const IS_COMMAND: bool = false;

    /// Whether nobody needs to take it. One that nobody does is then dropped with no warning.
    const IS_OPTIONAL: bool = false;

    /// The topic, exchange or subject prefix to send it to, in place of the transport's own.
    const DESTINATION: Option<&'static str> = None;

    /// How the payload is encoded.
    type Codec: Codec<Self>;

    /// What order is kept for. With no key there is no order.
    fn key(&self) -> Option<String> {
        None
    }

    /// Adds its sensitive fields, and those of the events inside it.
    #[doc(hidden)]
    fn find_sensitive(found: &mut Sensitive<'_>) {
        found.add(Self::SENSITIVE_FIELDS);
    }

    /// Converts a message that has an older version or a former name.
    ///
    /// By default a renamed event of the present version is decoded as it is, and any other
    /// version is an error, which makes a dead letter.
    fn upgrade(old: &Message) -> Result<Self, BoxError> {
        if old.version() == Self::VERSION {
            return Self::Codec::decode(old.payload());
        }
        let (old, new) = (old.version(), Self::VERSION);
        Err(format!("there is no upgrade from version {old} to version {new}").into())
    }
}

/// A typed request that exactly one subscription gets, and that has a reply.
///
/// When you write it by hand, also set [`Event::IS_COMMAND`].
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a command with a reply",
    note = "declare it with `#[event(name = \"...\", reply = TheReply)]`"
)]
pub trait Command: Event {
    /// What its handler answers.
    type Reply: Event;
}
