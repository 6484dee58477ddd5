//! The NATS JetStream transport of ferrybox.

mod client;
mod consumer;
mod dead_letters;
mod diagnosis;
mod names;
mod publisher;
mod reading;
mod unparsable;
mod wire;

use std::sync::Arc;

pub use async_nats::{self, ConnectOptions};
use client::{Client, Config};
use ferrybox_core::transport::{
    Capabilities, DeadLetter, Outcomes, Sink, SubscriptionSpec, Transport, async_trait,
};
use ferrybox_core::{Diagnosis, Error, Message};

/// Carries messages through NATS JetStream.
///
/// Events go to the stream `FERRYBOX`, on the subject `ferrybox.events.<shard>.<type>`. A
/// subscription has one durable consumer for each shard. To keep order, one instance at a time
/// reads each of those. Clones share one connection.
#[derive(Clone)]
pub struct Nats(Arc<Client>);

impl Nats {
    /// A transport for `nats://host:port,host:port`, or `tls://` to insist on TLS.
    ///
    /// `user:password@` or `token@` logs in. Its options are `credentials` (a `.creds` file),
    /// `ack_wait` (seconds until a silent instance's message goes to another; 10 by default),
    /// `max_age` (days that a new stream keeps messages; 7 by default, 0 for ever), `max_bytes` (a new
    /// stream's size), `in_flight` (unacknowledged messages in each shard of an ordered subscription;
    /// by default 512 for a new one, and unchanged for one that exists), `max_ack_pending`,
    /// `max_request_batch`, `domain`, and those of
    /// [`BrokerUrl`](ferrybox_core::transport::BrokerUrl).
    pub fn new(url: &str) -> Result<Self, Error> {
        Ok(Self(Arc::new(Client::new(Config::from_url(url)?))))
    }

    /// Changes the client's own options before each connection.
    #[must_use]
    pub fn connect_options(
        self,
        change: impl Fn(ConnectOptions) -> ConnectOptions + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(Client::new(Config { customize: Arc::new(change), ..self.0.config.clone() })))
    }
}

#[async_trait]
impl Transport for Nats {
    fn capabilities(&self) -> Capabilities {
        Capabilities::log("nats")
    }

    async fn check(&self) -> Result<(), Error> {
        self.0.verified().await.map(drop)
    }

    fn send(&self, messages: Vec<Message>) -> Outcomes {
        publisher::send(self.0.clone(), messages)
    }

    async fn consume(&self, subscription: &SubscriptionSpec, sink: Sink) -> Result<(), Error> {
        consumer::consume(&self.0, subscription, sink).await
    }

    async fn diagnose(&self, subscriptions: &[SubscriptionSpec]) -> Result<Diagnosis, Error> {
        diagnosis::diagnose(&self.0, subscriptions).await
    }

    async fn backlog(&self, subscription: &SubscriptionSpec) -> Result<Option<u64>, Error> {
        consumer::backlog(&self.0, subscription).await
    }

    fn destination(&self, subscription: Option<&SubscriptionSpec>) -> Option<String> {
        let events = || Some(self.0.config.names.stream.clone());
        subscription.and_then(|spec| spec.source.clone()).or_else(events)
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

ferrybox_core::opaque_debug!(Nats);
