use std::fmt;
use std::time::Duration;

use crate::duration_text::LONGEST_WAIT;
use crate::error::{abridged, describe, printable};
use crate::event::Refusal;
use crate::redact::Secrets;
use crate::{BoxError, Envelope, Refusable};

/// Why a handler failed. `?` turns any error into one, which is retried by the subscription's
/// policy.
///
/// ```
/// # use ferrybox_core as ferrybox;
/// use ferrybox::{HandlerError, Message};
///
/// async fn count(message: Message) -> Result<(), HandlerError> {
///     // No retry can mend a payload, so this one is dead at once.
///     let text = str::from_utf8(message.payload()).map_err(HandlerError::permanent)?;
///     // A full disk may pass, so this is retried.
///     Ok(std::fs::write("count", text.len().to_string())?)
/// }
/// ```
pub struct HandlerError {
    cause: BoxError,
    verdict: Verdict,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    ByPolicy,
    RetryAfter(Duration),
    Permanent,
    Refused,
    Expired,
}

impl HandlerError {
    /// A failure that no retry can mend. The message is dead at once.
    pub fn permanent(cause: impl Into<BoxError>) -> Self {
        Self { cause: cause.into(), verdict: Verdict::Permanent }
    }

    /// Answers a request with no. The handler's work is rolled back, the caller gets `cause`, and
    /// the command counts as handled, so no replay can make it take effect.
    ///
    /// Where no caller or saga waits, it is [`permanent`](Self::permanent). [`Envelope::refuse`] is
    /// always an answer.
    pub fn refused(cause: impl Into<BoxError>) -> Self {
        Self { cause: cause.into(), verdict: Verdict::Refused }
    }

    pub(crate) fn expired(at: jiff::Timestamp) -> Self {
        Self { cause: format!("it expired at {at}").into(), verdict: Verdict::Expired }
    }

    /// Its typed refusal, if it is one.
    pub(crate) fn refusal(&self) -> Option<&Refusal> {
        causes(&*self.cause).find_map(|cause| cause.downcast_ref())
    }

    /// A failure to retry after `wait`, in place of the policy's wait. It spends an attempt.
    pub fn retry_after(wait: Duration, cause: impl Into<BoxError>) -> Self {
        Self { cause: cause.into(), verdict: Verdict::RetryAfter(wait.min(LONGEST_WAIT)) }
    }

    /// Whether it was made by [`permanent`](Self::permanent) or [`refused`](Self::refused).
    pub fn is_permanent(&self) -> bool {
        matches!(self.verdict, Verdict::Permanent | Verdict::Refused)
    }

    /// The error underneath.
    pub fn cause(&self) -> &(dyn std::error::Error + Send + Sync + 'static) {
        &*self.cause
    }

    /// Its text in at most `max_bytes`, with `secrets` masked. A cut spares the root cause.
    pub(crate) fn reason(&self, secrets: &Secrets, max_bytes: usize) -> String {
        let whole = secrets.hide(&self.to_string());
        let root = causes(&*self.cause).skip(1).last().map(|root| secrets.hide(&root.to_string()));
        let Some(root) = root.filter(|_| printable(&whole, usize::MAX).len() > max_bytes) else {
            return abridged(&whole, max_bytes);
        };
        let outer = whole.strip_suffix(&root).map_or(&*whole, |rest| rest.trim_end_matches(": "));
        let root = abridged(&root, max_bytes / 2);
        format!("{}: {root}", abridged(outer, max_bytes - root.len() - 2))
    }

    /// The same verdict, with `secrets` masked in its text.
    pub(crate) fn hiding(self, secrets: &Secrets) -> Self {
        let text = self.to_string();
        match secrets.hide(&text) {
            hidden if hidden == text => self,
            hidden => Self { cause: hidden.into(), ..self },
        }
    }

    pub(crate) fn verdict(&self) -> Verdict {
        self.verdict
    }

    /// The same failure as a plain error, for a Tower layer, `anyhow` or your own error type to pass
    /// on. Converted back, it is still permanent, or still has its wait.
    pub fn into_error(self) -> BoxError {
        Box::new(Carrier(Judged { cause: self.cause, verdict: self.verdict }))
    }
}

impl<C: Refusable> Envelope<C> {
    /// The error with which its handler says no. The handler's work is rolled back, and the command
    /// counts as handled. Its sender gets `refusal`: from [`Error::refusal`](crate::Error::refusal)
    /// after a request, and otherwise in a [`Failed`](crate::Failed) event.
    pub fn refuse(&self, refusal: C::Refusal) -> HandlerError {
        Refusal::new(&refusal).map_or_else(HandlerError::permanent, HandlerError::refused)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
struct Judged {
    #[source]
    cause: BoxError,
    verdict: Verdict,
}

/// `anyhow` and `#[error(transparent)]` hide the outermost error's type, and show only its source.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Carrier(#[source] Judged);

impl<E: Into<BoxError>> From<E> for HandlerError {
    fn from(cause: E) -> Self {
        let cause = cause.into();
        let verdict = causes(&*cause)
            .find_map(|cause| cause.downcast_ref::<Judged>())
            .map_or(Verdict::ByPolicy, |judged| judged.verdict);
        Self { cause, verdict }
    }
}

/// An error and the errors underneath it.
pub fn causes<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> impl Iterator<Item = &'a (dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error), |error| error.source()).take(32)
}

impl fmt::Display for HandlerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&describe(&*self.cause))
    }
}

impl fmt::Debug for HandlerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self} [{:?}]", self.verdict)
    }
}
