//! The contract between ferrybox and a broker.
//!
//! A transport only sends, receives and settles. Retry, order, deduplication and tracing live
//! above it. Check a new one with the conformance suite in `ferrybox-testing`.

mod capabilities;
mod dead_letter;
mod local;
mod routing;
mod sink;
mod spec;
mod url;

use std::sync::Arc;
use std::time::Duration;

pub use async_trait::async_trait;
pub use capabilities::Capabilities;
pub use dead_letter::DeadLetter;
pub use futures_util;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
#[doc(hidden)]
pub use local::LocalQueues;
pub use routing::{by_destination, dedup_id, shard_of};
#[doc(hidden)]
pub use sink::{Deliveries, Delivery};
pub use sink::{Received, Settle, Sink};
pub use spec::SubscriptionSpec;
pub use url::BrokerUrl;

use crate::{Diagnosis, Error, ErrorKind, Message};

/// Moves messages between services.
///
/// Building one does no I/O. It connects when first used, and again after a fault.
#[async_trait]
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a transport",
    note = "use `InMemory::new()`, or `ferrybox::transport_from_url(url)?`"
)]
pub trait Transport: Send + Sync + 'static {
    /// What sets this transport apart from others.
    fn capabilities(&self) -> Capabilities;

    /// Connects if need be, and succeeds only if the broker can take messages now.
    ///
    /// An error that is not [transient](Error::is_transient) stops the service.
    async fn check(&self) -> Result<(), Error>;

    /// Sends `messages` without waiting for one before sending the next, and yields one outcome
    /// for each, with its index, in any order.
    ///
    /// A message that has no outcome when the stream ends or is dropped may still arrive.
    fn send(&self, messages: Vec<Message>) -> Outcomes;

    /// Sends messages of one key and destination together, and says how many of the first ones are
    /// confirmed. The relay sends the others again, one by one. It calls this only if the
    /// transport [says that it can](Capabilities::sends_runs).
    ///
    /// Whatever happens, also after this is dropped, none may arrive unless all before it have.
    async fn send_run(&self, _messages: Vec<Message>) -> usize {
        0
    }

    /// Sets the subscription up, calls [`Sink::ready`], and feeds the sink until it is closed.
    ///
    /// Deliveries of one key go to one instance at a time, in the order sent. Whatever is not
    /// settled when this returns, or is dropped, must come again, still in that order. Before it
    /// returns `Ok`, it passes the acknowledgements so far on to the broker. After a transient
    /// error it is called again.
    async fn consume(&self, subscription: &SubscriptionSpec, sink: Sink) -> Result<(), Error>;

    /// Whether [`consume`](Self::consume) may hand over what this subscription's patterns do not match,
    /// as a log does. ferrybox then skips those. Otherwise one that has no handler is a dead letter.
    fn delivers_unmatched(&self, _subscription: &SubscriptionSpec) -> bool {
        !self.capabilities().routes
    }

    /// Keeps a dead letter on the broker, durably, for a subscription that has no inbox.
    async fn bury(&self, subscription: &SubscriptionSpec, letter: DeadLetter) -> Result<(), Error>;

    /// Up to `limit` of the subscription's buried dead letters, oldest first. They stay buried.
    async fn dead_letters(
        &self,
        subscription: &str,
        limit: usize,
    ) -> Result<Vec<DeadLetter>, Error>;

    /// Sends up to `limit` of the oldest buried dead letters to that subscription again, removes
    /// each once it is confirmed, and says how many it sent. A [request](DeadLetter::is_request)
    /// should stay buried, behind the others.
    async fn replay_dead_letters(&self, subscription: &str, limit: usize) -> Result<usize, Error>;

    /// Like [`replay_dead_letters`](Self::replay_dead_letters), and sends the requests too.
    async fn replay_dead_letters_and_requests(
        &self,
        subscription: &str,
        limit: usize,
    ) -> Result<usize, Error> {
        self.replay_dead_letters(subscription, limit).await
    }

    /// Looks for settings that weaken the guarantees, and changes nothing. With no subscriptions,
    /// it looks at all that the broker can list.
    async fn diagnose(&self, _subscriptions: &[SubscriptionSpec]) -> Result<Diagnosis, Error> {
        Ok(Diagnosis::default())
    }

    /// How many messages the broker holds for a subscription, which need not be running. `None` if
    /// it has no such subscription, or cannot tell.
    async fn backlog(&self, _subscription: &SubscriptionSpec) -> Result<Option<u64>, Error> {
        Ok(None)
    }

    /// The queue, topic or stream that a subscription reads, or with `None` that events go to. It
    /// is for traces.
    fn destination(&self, _subscription: Option<&SubscriptionSpec>) -> Option<String> {
        None
    }

    /// `Some` for an in-process transport.
    #[doc(hidden)]
    fn local_queues(&self) -> Option<&dyn LocalQueues> {
        None
    }
}

/// The outcomes of one [`Transport::send`], each with the index of its message.
pub type Outcomes = BoxStream<'static, (usize, SendOutcome)>;

/// What became of one message.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum SendOutcome {
    /// The broker has it, durably.
    Confirmed,
    /// The broker declined this message. It counts against the message's attempts.
    Refused(Error),
    /// No subscription matches it.
    Unrouted,
    /// It may or may not have arrived, because of an outage. It costs no attempt.
    Unknown(Error),
    /// In-process subscriptions with no inbox gave up on it. All others have it.
    #[doc(hidden)]
    Failed(Vec<DeadLetter>),
}

impl SendOutcome {
    /// `Ok` only for a confirmation. `attempted` completes "could not ..." where the outcome has
    /// no error of its own.
    pub fn into_result(self, attempted: impl FnOnce() -> String) -> Result<(), Error> {
        let (kind, reason) = match self {
            Self::Confirmed => return Ok(()),
            Self::Refused(error) | Self::Unknown(error) => return Err(error),
            Self::Unrouted => (ErrorKind::Unrouted, "no subscription matches it".to_owned()),
            Self::Failed(letters) => {
                let reasons = letters.iter().map(|letter| {
                    format!("{} gave up: {}", letter.subscription().unwrap_or("?"), letter.reason())
                });
                (ErrorKind::Handler, reasons.collect::<Vec<_>>().join("; "))
            }
        };
        Err(Error::new(kind, attempted(), reason))
    }
}

/// Waits for the outcome of a send of one message, and fails unless it is a confirmation.
#[doc(hidden)]
pub async fn confirmed(mut outcomes: Outcomes, attempted: &str) -> Result<(), Error> {
    match outcomes.next().await {
        Some((_, outcome)) => outcome.into_result(|| attempted.to_owned()),
        None => Err(Error::new(ErrorKind::Unavailable, attempted, "no confirmation came")),
    }
}

/// Fails as unavailable if the broker's answer to `work` takes longer than `limit`.
pub async fn within<T>(
    limit: Duration,
    attempted: &str,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| {
        Err(Error::new(ErrorKind::Unavailable, attempted, format!("no answer in {limit:?}")))
    })
}

#[async_trait]
impl<T: Transport + ?Sized> Transport for Arc<T> {
    fn capabilities(&self) -> Capabilities {
        (**self).capabilities()
    }

    async fn check(&self) -> Result<(), Error> {
        (**self).check().await
    }

    fn send(&self, messages: Vec<Message>) -> Outcomes {
        (**self).send(messages)
    }

    async fn send_run(&self, messages: Vec<Message>) -> usize {
        (**self).send_run(messages).await
    }

    async fn consume(&self, subscription: &SubscriptionSpec, sink: Sink) -> Result<(), Error> {
        (**self).consume(subscription, sink).await
    }

    fn delivers_unmatched(&self, subscription: &SubscriptionSpec) -> bool {
        (**self).delivers_unmatched(subscription)
    }

    async fn bury(&self, subscription: &SubscriptionSpec, letter: DeadLetter) -> Result<(), Error> {
        (**self).bury(subscription, letter).await
    }

    async fn dead_letters(
        &self,
        subscription: &str,
        limit: usize,
    ) -> Result<Vec<DeadLetter>, Error> {
        (**self).dead_letters(subscription, limit).await
    }

    async fn replay_dead_letters(&self, subscription: &str, limit: usize) -> Result<usize, Error> {
        (**self).replay_dead_letters(subscription, limit).await
    }

    async fn replay_dead_letters_and_requests(
        &self,
        subscription: &str,
        limit: usize,
    ) -> Result<usize, Error> {
        (**self).replay_dead_letters_and_requests(subscription, limit).await
    }

    async fn diagnose(&self, subscriptions: &[SubscriptionSpec]) -> Result<Diagnosis, Error> {
        (**self).diagnose(subscriptions).await
    }

    async fn backlog(&self, subscription: &SubscriptionSpec) -> Result<Option<u64>, Error> {
        (**self).backlog(subscription).await
    }

    fn destination(&self, subscription: Option<&SubscriptionSpec>) -> Option<String> {
        (**self).destination(subscription)
    }

    fn local_queues(&self) -> Option<&dyn LocalQueues> {
        (**self).local_queues()
    }
}
