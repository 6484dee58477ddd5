//! The user's hooks, and what they are told.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use crate::transport::DeadLetter;
use crate::{Error, Message};

/// How many reports may wait for one async hook.
const QUEUE: usize = 1024;

/// What a relay did with the rows that it removed in one step, or in one pass.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BatchReport {
    /// Messages that the transport confirmed.
    pub sent: usize,
    /// Messages that matched no subscription.
    pub unrouted: usize,
    /// Messages that became dead letters.
    pub dead: usize,
}

/// One failure of a handler, or of a relay's send.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FailureReport {
    /// `None` for a send.
    pub subscription: Option<String>,
    /// What failed.
    pub message: Message,
    /// How many attempts it has spent.
    pub attempts: u32,
    /// The error's text.
    pub reason: String,
    /// The wait before the next attempt, or `None` if it is dead.
    pub retry_in: Option<Duration>,
}

/// The messages that a handler has finished together: a batch, a shared commit, or just one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HandledBatch {
    /// The subscription's name.
    pub subscription: String,
    /// What it has handled, with no duplicates. Their transaction has committed.
    pub messages: Vec<Message>,
}

type Hook<T> = Box<dyn Fn(&T) + Send + Sync>;

#[derive(Default)]
pub struct Hooks {
    pub(crate) started: Vec<Hook<()>>,
    pub(crate) stopped: Vec<Hook<()>>,
    pub(crate) batch_done: Vec<Hook<BatchReport>>,
    pub(crate) handled: Vec<Hook<HandledBatch>>,
    pub(crate) failure: Vec<Hook<FailureReport>>,
    pub(crate) dead_letter: Vec<Hook<DeadLetter>>,
    pub(crate) fatal_error: Vec<Hook<Error>>,
}

/// What an [async hook](crate::ServiceBuilder::on_async) can take: a [`DeadLetter`], a
/// [`FailureReport`], a [`HandledBatch`], a relay's [`BatchReport`], or the fatal [`Error`].
pub trait Report: Clone + Send + 'static {
    #[doc(hidden)]
    fn hooks(all: &mut Hooks) -> &mut Vec<Hook<Self>>;
}

macro_rules! reports {
    ($($report:ty: $field:ident),*) => {$(
        impl Report for $report {
            fn hooks(all: &mut Hooks) -> &mut Vec<Hook<Self>> {
                &mut all.$field
            }
        }
    )*};
}

reports!(BatchReport: batch_done, HandledBatch: handled, FailureReport: failure, DeadLetter: dead_letter, Error: fatal_error);

/// Runs an async hook until the token is cancelled and nothing waits for it.
pub(crate) type Worker = Box<dyn FnOnce(CancellationToken) -> BoxFuture<'static, ()> + Send + Sync>;

impl Hooks {
    pub(crate) fn add_async<T: Report, Fut: Future<Output = ()> + Send>(
        &mut self,
        hook: impl FnOnce(T) -> Fut + Clone + Send + Sync + 'static,
    ) -> Worker {
        let (queue, mut waiting) = mpsc::channel(QUEUE);
        T::hooks(self).push(Box::new(move |report| {
            if let Err(mpsc::error::TrySendError::Full(_)) = queue.try_send(report.clone()) {
                tracing::warn!("an async hook is {QUEUE} reports behind, and misses this one");
            }
        }));
        Box::new(move |stopped| {
            Box::pin(async move {
                loop {
                    let next = stopped.run_until_cancelled(waiting.recv()).await.flatten();
                    let Some(report) = next.or_else(|| waiting.try_recv().ok()) else { return };
                    let call = AssertUnwindSafe(async { hook.clone()(report).await });
                    if call.catch_unwind().await.is_err() {
                        tracing::error!("a hook panicked");
                    }
                }
            })
        })
    }
}

pub(super) fn call<T>(hooks: &[Hook<T>], value: &T) {
    for hook in hooks {
        if catch_unwind(AssertUnwindSafe(|| hook(value))).is_err() {
            tracing::error!("a hook panicked");
        }
    }
}
