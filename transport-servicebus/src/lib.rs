//! The Azure Service Bus transport of ferrybox.
//!
//! It has been run against a stand-in server, and not against Azure.

mod atom;
mod client;
mod config;
mod connection;
mod connection_string;
mod consumer;
mod dead_letters;
mod diagnosis;
mod entity;
mod failure;
mod links;
mod login;
mod management;
mod names;
mod publisher;
mod reader;
mod requests;
mod routes;
mod rules;
mod tls;
mod topology;
mod wire;

use std::fmt;
use std::sync::Arc;

use client::Client;
use config::Config;
use dead_letters::Requests;
use ferrybox_core::jiff::Timestamp;
use ferrybox_core::transport::{
    Capabilities, DeadLetter, Outcomes, Sink, SubscriptionSpec, Transport, async_trait,
};
use ferrybox_core::{BoxError, Diagnosis, Error, Message};
use login::Login;
use publisher::Publisher;

/// Carries messages through Azure Service Bus, in its Standard or Premium tier.
///
/// Events go to the topic `ferrybox.events`. Each subscription is one of that topic, with a rule for
/// each pattern and a session for each shard of its keys. Clones share one connection for sending;
/// each subscription has its own.
#[derive(Clone)]
pub struct ServiceBus(Arc<Publisher>);

impl ServiceBus {
    /// A transport for a connection string, or for `sb://policy:key@name.servicebus.windows.net`.
    ///
    /// Its options are `lock` (seconds; 30 by default), `token_file`, `emulator`, `management_port`,
    /// and those of [`BrokerUrl`](ferrybox_core::transport::BrokerUrl). A connection string takes them
    /// as further `;name=value` pairs.
    pub fn new(url: &str) -> Result<Self, Error> {
        Ok(Self::with(Config::parse(url)?))
    }

    /// The scope for which a [`token`](Self::token) must be made.
    pub const SCOPE: &str = "https://servicebus.azure.net/.default";

    /// Logs in with Microsoft Entra, as a managed identity does. `fetch` gives a token for
    /// [`SCOPE`](Self::SCOPE) and its expiry, within ten seconds, and is called again before that.
    #[must_use]
    pub fn token<F>(self, fetch: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(String, Timestamp), BoxError>> + Send + 'static,
    {
        let login = Login::fetched(move || Box::pin(fetch()));
        Self::with(Config { login, ..Config::clone(&self.0.client.config) })
    }

    fn with(config: Config) -> Self {
        Self(Arc::new(Publisher::new(Client::new(config))))
    }
}

#[async_trait]
impl Transport for ServiceBus {
    fn capabilities(&self) -> Capabilities {
        Capabilities::router("servicebus")
    }

    async fn check(&self) -> Result<(), Error> {
        self.0.check().await
    }

    fn send(&self, messages: Vec<Message>) -> Outcomes {
        self.0.send(messages)
    }

    async fn consume(&self, subscription: &SubscriptionSpec, sink: Sink) -> Result<(), Error> {
        consumer::consume(&self.0.client, subscription, sink).await
    }

    fn delivers_unmatched(&self, subscription: &SubscriptionSpec) -> bool {
        // A subscription that someone else made has a rule that takes everything, unless they removed it.
        let has_own_rules = self.0.client.config.declare;
        subscription.source.is_none()
            && !(has_own_rules && subscription.patterns.iter().all(rules::is_exact))
    }

    async fn diagnose(&self, subscriptions: &[SubscriptionSpec]) -> Result<Diagnosis, Error> {
        diagnosis::diagnose(&self.0, subscriptions).await
    }

    async fn backlog(&self, subscription: &SubscriptionSpec) -> Result<Option<u64>, Error> {
        let client = &self.0.client;
        let entity = names::main_entity(&client.config, subscription)?;
        Ok(client.management.describe(&entity).await?.map(|found| found.active()))
    }

    fn destination(&self, subscription: Option<&SubscriptionSpec>) -> Option<String> {
        let source = subscription.and_then(|spec| spec.source.clone());
        source.or_else(|| Some(self.0.client.config.events.to_string()))
    }

    async fn bury(&self, subscription: &SubscriptionSpec, letter: DeadLetter) -> Result<(), Error> {
        dead_letters::bury(&self.0, subscription, &letter).await
    }

    async fn dead_letters(
        &self,
        subscription: &str,
        limit: usize,
    ) -> Result<Vec<DeadLetter>, Error> {
        dead_letters::list(&self.0, subscription, limit).await
    }

    async fn replay_dead_letters(&self, subscription: &str, limit: usize) -> Result<usize, Error> {
        dead_letters::replay(&self.0, subscription, limit, Requests::Stay).await
    }

    async fn replay_dead_letters_and_requests(
        &self,
        subscription: &str,
        limit: usize,
    ) -> Result<usize, Error> {
        dead_letters::replay(&self.0, subscription, limit, Requests::Go).await
    }
}

impl fmt::Debug for ServiceBus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServiceBus").finish_non_exhaustive()
    }
}

/// Compiles the code in the manual's page, which uses Microsoft's crates.
#[cfg(doctest)]
#[doc = include_str!("../../docs/service-bus.md")]
mod manual {}
