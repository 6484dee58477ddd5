use std::fmt;
use std::sync::Arc;

/// Any error that can cross threads.
pub type BoxError = Box<dyn std::error::Error + Send + Sync + 'static>;

/// What kind of thing went wrong, which decides whether a retry can help.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The database or the broker cannot be reached, or did not answer in time.
    Unavailable,
    /// A lock was not granted in time, or a transaction lost a deadlock.
    Contention,
    /// The broker declined this one message.
    Refused,
    /// No subscription matches the message.
    Unrouted,
    /// A handler gave up on the message.
    Handler,
    /// No reply came in time.
    TimedOut,
    /// A message, name, pattern or expression breaks a rule or a limit.
    Invalid,
    /// The service is wired or configured wrongly, or its database does not exist.
    Setup,
    /// The server rejected the credentials, or they lack a permission.
    Denied,
    /// The tables are missing, or belong to another version.
    Schema,
}

/// An error that says what was attempted, on what, and why it failed.
///
/// [`source`](std::error::Error::source) leads to the Diesel or broker error underneath.
#[derive(Clone, thiserror::Error)]
#[error(transparent)]
pub struct Error(Arc<Details>);

#[derive(Debug, thiserror::Error)]
#[error("could not {attempted}: {reason}")]
struct Details {
    kind: ErrorKind,
    attempted: String,
    reason: String,
    #[source]
    cause: BoxError,
}

impl Error {
    /// Builds an error. `attempted` completes the phrase "could not ...".
    #[cold]
    pub fn new(kind: ErrorKind, attempted: impl Into<String>, cause: impl Into<BoxError>) -> Self {
        let cause = cause.into();
        Self(Arc::new(Details {
            kind,
            attempted: attempted.into(),
            reason: describe(&*cause),
            cause,
        }))
    }

    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// Why it failed, without what was attempted.
    pub fn reason(&self) -> &str {
        &self.0.reason
    }

    /// Whether the same call may succeed later with nothing changed.
    pub fn is_transient(&self) -> bool {
        use ErrorKind::{Contention, Refused, TimedOut, Unavailable};
        matches!(self.kind(), Unavailable | Contention | Refused | TimedOut)
    }
}

// `main` prints a returned error with `Debug`, so that form has to be readable too.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self} [{:?}]", self.kind())
    }
}

/// An error and its causes on one line, leaving out causes that an outer message already quotes.
pub fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()).take(16) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text.push_str(": ");
            text.push_str(&cause);
        }
    }
    text
}

/// Whether a terminal or a page would act on it, or it would turn the text around it backwards.
pub(crate) fn steers(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Text that any database column or broker header accepts: at most `max_bytes`, with control
/// characters written as escapes.
pub fn printable(text: &str, max_bytes: usize) -> String {
    let mut out = String::new();
    for character in text.chars() {
        let before = out.len();
        if steers(character) {
            out.extend(character.escape_default());
        } else {
            out.push(character);
        }
        if out.len() > max_bytes {
            out.truncate(before);
            break;
        }
    }
    out
}

/// Like [`printable`], but cut in the middle, since an error ends with its root cause.
pub fn abridged(text: &str, max_bytes: usize) -> String {
    const CUT: &str = " … ";
    let text = printable(text, usize::MAX);
    if text.len() <= max_bytes {
        return text;
    }
    let half = max_bytes.saturating_sub(CUT.len()) / 2;
    let (start, end) = (text.floor_char_boundary(half), text.ceil_char_boundary(text.len() - half));
    [&text[..start], CUT, &text[end..]].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_the_attempt_and_keeps_the_cause_reachable() {
        let cause = std::io::Error::other("socket closed");
        let error = Error::new(ErrorKind::Unavailable, "read the outbox", cause);
        assert_eq!(error.to_string(), "could not read the outbox: socket closed");
        assert_eq!(describe(&error), error.to_string());
        let source = std::error::Error::source(&error).unwrap();
        assert!(source.is::<std::io::Error>());
        assert!(error.is_transient());
    }

    #[test]
    fn printable_text_is_escaped_and_cut_between_characters() {
        assert_eq!(printable("a\0b\n", 100), "a\\u{0}b\\n");
        assert_eq!(printable("ééé", 5), "éé");
        assert_eq!(printable("a\u{202e}b", 100), "a\\u{202e}b");
        assert_eq!(abridged("could not: ééééééé: refused", 20), "could n … refused");
    }
}
