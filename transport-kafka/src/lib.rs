//! The Kafka transport of ferrybox.

mod assignment;
mod client;
mod config;
mod consumer;
mod dead_letters;
mod diagnosis;
mod failure;
mod groups;
mod offsets;
mod producer;
mod reports;
mod runs;
mod stranding;
mod token;
mod topic_id;
mod visitor;
mod wire;

use std::sync::Arc;

use client::Client;
use config::Config;
use ferrybox_core::jiff::Timestamp;
use ferrybox_core::transport::{
    Capabilities, DeadLetter, Outcomes, Sink, SubscriptionSpec, Transport, async_trait,
};
use ferrybox_core::{BoxError, Diagnosis, Error, Message};

/// Carries messages through Apache Kafka.
///
/// Every event goes to one topic, `ferrybox.events`, with its key as the record's key, so order
/// holds across event types. Each subscription is a consumer group, `ferrybox.<name>`, that starts
/// at the beginning of the topic and skips what it does not match. Clones share one producer.
#[derive(Clone)]
pub struct Kafka(Arc<Client>);

impl Kafka {
    /// A transport for `kafka://host:port,host:port`, or `kafkas://` for TLS.
    ///
    /// `user:password@` logs in with SASL. Its options are `mechanism` (`plain` by default,
    /// `scram-sha-256`, `scram-sha-512` or `oauthbearer`), `token_file`, those of [`BrokerUrl`](ferrybox_core::transport::BrokerUrl),
    /// and any librdkafka setting, such as `compression.type=zstd`.
    pub fn new(url: &str) -> Result<Self, Error> {
        // Started by librdkafka, OpenSSL would free its state at exit, under threads that still use it.
        openssl_sys::init();
        Ok(Self(Arc::new(Client::new(Config::from_url(url)?))))
    }

    /// Sets one of librdkafka's own settings, for the producer and every consumer. Those that the
    /// guarantees rest on, such as `acks`, are refused.
    pub fn client_option(self, name: &str, value: &str) -> Result<Self, Error> {
        let mut config = self.0.config.clone();
        config.set(name, value)?;
        Ok(Self(Arc::new(Client::new(config))))
    }

    /// Logs in with SASL OAUTHBEARER. `fetch` gives a token and its expiry, within ten seconds, and is
    /// called again before that. The topics must exist: the client cannot create one with a token.
    #[must_use]
    pub fn oauth_token<F>(self, fetch: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(String, Timestamp), BoxError>> + Send + 'static,
    {
        let mut config = self.0.config.clone();
        config.use_tokens(Arc::new(move || Box::pin(fetch())));
        Self(Arc::new(Client::new(config)))
    }
}

#[async_trait]
impl Transport for Kafka {
    fn capabilities(&self) -> Capabilities {
        let mut capabilities = Capabilities::log("kafka");
        capabilities.sends_runs = true;
        capabilities
    }

    async fn check(&self) -> Result<(), Error> {
        self.0.ensure_topic(&self.0.config.events, client::Purpose::Events).await.map(drop)
    }

    fn send(&self, messages: Vec<Message>) -> Outcomes {
        producer::send(&self.0, messages)
    }

    async fn send_run(&self, messages: Vec<Message>) -> usize {
        runs::send(&self.0, &messages).await
    }

    async fn consume(&self, subscription: &SubscriptionSpec, sink: Sink) -> Result<(), Error> {
        consumer::consume(&self.0, subscription, sink).await
    }

    async fn diagnose(&self, subscriptions: &[SubscriptionSpec]) -> Result<Diagnosis, Error> {
        diagnosis::diagnose(&self.0, subscriptions).await
    }

    async fn backlog(&self, subscription: &SubscriptionSpec) -> Result<Option<u64>, Error> {
        groups::backlog(&self.0, subscription).await
    }

    fn destination(&self, subscription: Option<&SubscriptionSpec>) -> Option<String> {
        subscription
            .and_then(|spec| spec.source.clone())
            .or_else(|| Some(self.0.config.events.clone()))
    }

    async fn bury(&self, subscription: &SubscriptionSpec, letter: DeadLetter) -> Result<(), Error> {
        dead_letters::bury(&self.0, subscription, &letter).await
    }

    async fn dead_letters(
        &self,
        subscription: &str,
        limit: usize,
    ) -> Result<Vec<DeadLetter>, Error> {
        let buried = dead_letters::read(&self.0, subscription, limit).await?;
        Ok(buried.into_iter().map(|buried| buried.letter).collect())
    }

    async fn replay_dead_letters(&self, subscription: &str, limit: usize) -> Result<usize, Error> {
        dead_letters::replay(&self.0, subscription, limit, false).await
    }

    async fn replay_dead_letters_and_requests(
        &self,
        subscription: &str,
        limit: usize,
    ) -> Result<usize, Error> {
        dead_letters::replay(&self.0, subscription, limit, true).await
    }
}

ferrybox_core::opaque_debug!(Kafka);
