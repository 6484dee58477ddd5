//! Tokens for SASL OAUTHBEARER.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use ferrybox_core::BoxError;
use ferrybox_core::internal::describe;
use ferrybox_core::jiff::Timestamp;
use futures_util::future::BoxFuture;
use rdkafka::client::OAuthToken;
use rdkafka::consumer::{BaseConsumer, ConsumerContext};
use tokio::runtime::Handle;

/// How long a callback may take.
const PATIENCE: Duration = Duration::from_secs(10);
/// A token's file does not say when it expires, so it is read again this often.
const FILE_LIFE: Duration = Duration::from_secs(60);

pub(crate) type Source =
    Arc<dyn Fn() -> BoxFuture<'static, Result<(String, Timestamp), BoxError>> + Send + Sync>;

pub(crate) fn from_file(path: PathBuf) -> Source {
    Arc::new(move || {
        let read = std::fs::read_to_string(&path).map_err(|error| format!("{path:?}: {error}"));
        Box::pin(async { Ok((read?.trim().to_owned(), Timestamp::now().checked_add(FILE_LIFE)?)) })
    })
}

/// One client's way to a token. librdkafka asks on whichever thread polls.
pub(crate) struct Tokens {
    source: Option<(Source, Handle)>,
    has_been_asked: AtomicBool,
}

impl Tokens {
    pub(crate) fn new(source: Option<Source>) -> Self {
        Self { source: source.zip(Handle::try_current().ok()), has_been_asked: false.into() }
    }

    pub(crate) fn next(&self) -> Result<OAuthToken, Box<dyn std::error::Error>> {
        self.has_been_asked.store(true, SeqCst);
        let missing = "give the URL option `token_file`, or use `Kafka::oauth_token`";
        let (source, runtime) = self.source.clone().ok_or(missing)?;
        // As a task, so that a panic in it does not end the polling thread.
        let asking = runtime.spawn(async move { tokio::time::timeout(PATIENCE, source()).await });
        let (token, expiry) = runtime.block_on(asking)??.map_err(|error| describe(&*error))?;
        Ok(OAuthToken {
            token,
            principal_name: "ferrybox".into(),
            lifetime_ms: expiry.as_millisecond(),
        })
    }

    /// Polls a consumer that reads nothing yet, until it has a token to connect with.
    pub(crate) fn provide(&self, consumer: &BaseConsumer<impl ConsumerContext>) {
        let started = Instant::now();
        while self.source.is_some()
            && !self.has_been_asked.load(SeqCst)
            && started.elapsed() < PATIENCE
        {
            consumer.poll(Duration::from_millis(10));
        }
    }
}

/// The members of a `ClientContext` whose field `tokens` has its [`Tokens`].
macro_rules! gives_tokens {
    () => {
        const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

        fn generate_oauth_token(
            &self,
            _: Option<&str>,
        ) -> Result<rdkafka::client::OAuthToken, Box<dyn std::error::Error>> {
            self.tokens.next()
        }
    };
}
pub(crate) use gives_tokens;
