//! Turns what the service and the client report into our errors.

use fe2o3_amqp::link::{LinkStateError, ReceiverAttachError, SenderAttachError};
use fe2o3_amqp::types::definitions::{self, AmqpError, ErrorCondition, LinkError};
use ferrybox_core::{BoxError, Error, ErrorKind};

#[derive(Debug, thiserror::Error)]
#[error("it does not exist")]
struct Missing;

/// What the service said as it refused a link or a message.
#[derive(Debug, thiserror::Error)]
#[error("{description} ({})", condition_name(.condition))]
struct Complaint {
    condition: ErrorCondition,
    description: String,
}

fn condition_name(condition: &ErrorCondition) -> String {
    match condition {
        ErrorCondition::Custom(name) => name.as_str().to_owned(),
        ErrorCondition::AmqpError(known) => format!("{known:?}"),
        other => format!("{other:?}"),
    }
}

pub(crate) fn bad_url(reason: &'static str) -> Error {
    Error::new(ErrorKind::Setup, "use the transport URL", reason)
}

pub(crate) fn unavailable(attempted: impl Into<String>, cause: impl Into<BoxError>) -> Error {
    Error::new(ErrorKind::Unavailable, attempted, cause)
}

pub(crate) fn missing(attempted: impl Into<String>) -> Error {
    Error::new(ErrorKind::Setup, attempted, Missing)
}

pub(crate) fn is_missing(error: &Error) -> bool {
    std::error::Error::source(error).is_some_and(|cause| cause.is::<Missing>())
}

/// `None` if it failed because something does not exist.
pub(crate) fn if_present<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(error) if is_missing(&error) => Ok(None),
        result => result.map(Some),
    }
}

fn condition_of(error: &Error) -> Option<&ErrorCondition> {
    Some(&std::error::Error::source(error)?.downcast_ref::<Complaint>()?.condition)
}

/// This is the answer to a reader with no session, where sessions are required.
pub(crate) fn is_not_allowed(error: &Error) -> bool {
    condition_of(error) == Some(&AmqpError::NotAllowed.into())
}

pub(crate) fn found_no_free_session(error: &Error) -> bool {
    let names = ["com.microsoft:timeout", "com.microsoft:session-cannot-be-locked"];
    condition_of(error).is_some_and(|condition| names.contains(&&*condition_name(condition)))
}

fn complaint(kind: ErrorKind, attempted: &str, said: definitions::Error) -> Error {
    let description = said.description.unwrap_or_else(|| "it was refused".to_owned());
    Error::new(kind, attempted, Complaint { condition: said.condition, description })
}

fn link_refused(attempted: &str, said: definitions::Error) -> Error {
    let kind = match &said.condition {
        ErrorCondition::AmqpError(AmqpError::NotFound) => return missing(attempted),
        ErrorCondition::AmqpError(AmqpError::UnauthorizedAccess) => ErrorKind::Denied,
        ErrorCondition::AmqpError(AmqpError::NotAllowed) => ErrorKind::Setup,
        _ => ErrorKind::Unavailable,
    };
    complaint(kind, attempted, said)
}

pub(crate) fn no_sender(attempted: &str, cause: SenderAttachError) -> Error {
    match cause {
        SenderAttachError::RemoteClosedWithError(said) => link_refused(attempted, said),
        other => unavailable(attempted, other),
    }
}

pub(crate) fn no_receiver(attempted: &str, cause: ReceiverAttachError) -> Error {
    match cause {
        ReceiverAttachError::RemoteClosedWithError(said) => link_refused(attempted, said),
        other => unavailable(attempted, other),
    }
}

/// A link that has ended is an outage, even if its token expired. The next one learns of anything worse.
pub(crate) fn link_ended(attempted: &str, cause: LinkStateError) -> Error {
    match cause {
        LinkStateError::RemoteClosedWithError(said)
        | LinkStateError::RemoteDetachedWithError(said) => {
            complaint(ErrorKind::Unavailable, attempted, said)
        }
        other => unavailable(attempted, other),
    }
}

/// Only what is wrong with the message itself counts against it. Throttling and a full topic do not.
pub(crate) fn rejected(attempted: &str, said: Option<definitions::Error>) -> Error {
    let Some(said) = said else { return unavailable(attempted, "it was rejected with no reason") };
    let is_own_fault = match &said.condition {
        ErrorCondition::LinkError(LinkError::MessageSizeExceeded) => true,
        ErrorCondition::AmqpError(known) => {
            [AmqpError::DecodeError, AmqpError::InvalidField, AmqpError::NotAllowed].contains(known)
        }
        ErrorCondition::Custom(name) => name.as_str().starts_with("com.microsoft:argument-"),
        _ => false,
    };
    complaint(
        if is_own_fault { ErrorKind::Refused } else { ErrorKind::Unavailable },
        attempted,
        said,
    )
}

/// The error for a status of HTTP's kind, which AMQP's requests have too.
pub(crate) fn of_status(attempted: &str, status: u16, detail: &str) -> Error {
    let kind = match status {
        404 => return missing(attempted),
        400 => ErrorKind::Setup,
        401 => ErrorKind::Denied,
        409 => ErrorKind::Contention,
        // That includes 403, which means a quota here, and 429 and 503, which are throttling.
        _ => ErrorKind::Unavailable,
    };
    let detail: String = detail.chars().filter(|c| !c.is_control()).take(500).collect();
    Error::new(kind, attempted, format!("Service Bus answered {status}: {detail}"))
}
