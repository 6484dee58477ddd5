//! The RabbitMQ transport of ferrybox.

mod bindings;
mod closing;
mod commands;
mod connect;
mod consumer;
mod dead_letters;
mod diagnosis;
mod management;
mod probe;
mod publisher;
mod queue;
mod reader;
mod topology;
mod wire;

use std::sync::Arc;

use connect::Config;
use dead_letters::Taking;
use ferrybox_core::transport::{
    Capabilities, DeadLetter, Outcomes, Sink, SubscriptionSpec, Transport, async_trait,
};
use ferrybox_core::{Diagnosis, Error, Message};
pub use lapin::{self, ConnectionProperties};
use publisher::Publisher;

/// Carries messages through RabbitMQ.
///
/// Events go to the topic exchange `ferrybox.events`, with their type as the routing key. A
/// subscription's copies are spread by key over the quorum queues `ferrybox.<name>:0` to `:3`, which
/// its instances share out. Clones share one connection for sending; each subscription has its own.
#[derive(Clone)]
pub struct Amqp(Arc<Publisher>);

impl Amqp {
    /// A transport for `amqp://user:password@host:port,host:port/vhost`, or `amqps://` for TLS.
    ///
    /// Its options are `heartbeat` (seconds; 10 by default), `mechanism` (`plain`, or `external` to
    /// log in by certificate), `management` (the URL of the management API, to check policies), and those of [`BrokerUrl`](ferrybox_core::transport::BrokerUrl).
    pub fn new(url: &str) -> Result<Self, Error> {
        Ok(Self(Arc::new(Publisher::new(Config::from_url(url)?))))
    }

    /// Sets the client's own options. Leave its automatic recovery off: ferrybox reconnects itself.
    #[must_use]
    pub fn connection_properties(self, properties: ConnectionProperties) -> Self {
        Self(Arc::new(Publisher::new(Config {
            properties: Some(properties),
            ..self.0.config.clone()
        })))
    }
}

#[async_trait]
impl Transport for Amqp {
    fn capabilities(&self) -> Capabilities {
        Capabilities::router("rabbitmq")
    }

    async fn check(&self) -> Result<(), Error> {
        self.0.check().await
    }

    fn send(&self, messages: Vec<Message>) -> Outcomes {
        self.0.send(messages)
    }

    async fn consume(&self, subscription: &SubscriptionSpec, sink: Sink) -> Result<(), Error> {
        consumer::consume(&self.0.config, subscription, sink).await
    }

    async fn diagnose(&self, subscriptions: &[SubscriptionSpec]) -> Result<Diagnosis, Error> {
        diagnosis::diagnose(&self.0, subscriptions).await
    }

    async fn backlog(&self, subscription: &SubscriptionSpec) -> Result<Option<u64>, Error> {
        topology::backlog(&self.0.config, &self.0.link().await?.connection, subscription).await
    }

    fn destination(&self, subscription: Option<&SubscriptionSpec>) -> Option<String> {
        let config = &self.0.config;
        let Some(spec) = subscription else { return Some(config.events.clone()) };
        spec.source.clone().or_else(|| Some(queue::name(config, &spec.group, None)))
    }

    async fn bury(&self, subscription: &SubscriptionSpec, letter: DeadLetter) -> Result<(), Error> {
        dead_letters::bury(&self.0, subscription, &letter).await
    }

    async fn dead_letters(
        &self,
        subscription: &str,
        limit: usize,
    ) -> Result<Vec<DeadLetter>, Error> {
        dead_letters::take(&self.0, subscription, limit, Taking::List).await
    }

    async fn replay_dead_letters(&self, subscription: &str, limit: usize) -> Result<usize, Error> {
        Ok(dead_letters::take(&self.0, subscription, limit, Taking::Replay).await?.len())
    }

    async fn replay_dead_letters_and_requests(
        &self,
        subscription: &str,
        limit: usize,
    ) -> Result<usize, Error> {
        Ok(dead_letters::take(&self.0, subscription, limit, Taking::ReplayWithRequests)
            .await?
            .len())
    }
}

ferrybox_core::opaque_debug!(Amqp);
