//! Confirmed sends, on a connection of their own: while the broker blocks publishers, lapin writes
//! nothing at all on their connection, not even acknowledgements.

use std::collections::HashSet;
use std::sync::Arc;

use ferrybox_core::transport::{Outcomes, SendOutcome, by_destination, within};
use ferrybox_core::{Error, ErrorKind, Message};
use futures_util::future::join_all;
use futures_util::{FutureExt, StreamExt, stream};
use lapin::options::BasicPublishOptions;
use lapin::protocol::AMQPSoftError;
use lapin::{Channel, Confirmation};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::closing::Closing;
use crate::connect::{Config, REQUEST_TIME, short, soft_error};
use crate::{commands, topology, wire};

/// Batches in flight. Each has a channel to itself, because lapin attaches a returned message to
/// whichever confirmation comes next on its channel.
const MAX_CHANNELS: usize = 64;

pub(crate) struct Publisher {
    pub(crate) config: Config,
    link: tokio::sync::Mutex<Option<Arc<Link>>>,
}

/// One connection, and what has been made sure of on it.
pub(crate) struct Link {
    /// Its channels are those that no batch is using.
    pub(crate) connection: Closing,
    events: String,
    channels: Semaphore,
    exchanges: Mutex<HashSet<String>>,
    commands: tokio::sync::Mutex<HashSet<String>>,
}

impl Publisher {
    pub(crate) fn new(config: Config) -> Self {
        Self { config, link: Default::default() }
    }

    pub(crate) async fn link(&self) -> Result<Arc<Link>, Error> {
        let mut current = self.link.lock().await;
        if let Some(link) = current.as_ref().filter(|link| link.connection.status().connected()) {
            return Ok(link.clone());
        }
        let connection = Closing::new(self.config.connect("publisher").await?);
        let channels = Semaphore::new(MAX_CHANNELS);
        let (exchanges, commands) = Default::default();
        Ok(current
            .insert(Arc::new(Link {
                connection,
                events: self.config.events.clone(),
                channels,
                exchanges,
                commands,
            }))
            .clone())
    }

    pub(crate) async fn check(&self) -> Result<(), Error> {
        let link = self.link().await?;
        if link.connection.status().blocked() {
            return Err(Error::new(
                ErrorKind::Unavailable,
                "send to RabbitMQ",
                "it is short of memory or disk space",
            ));
        }
        let exchange =
            topology::ensure_exchange(&self.config, &link.connection, &self.config.events);
        let checked = within(REQUEST_TIME / 2, "reach RabbitMQ", exchange).await;
        if checked.is_err() && !link.connection.status().blocked() {
            self.link.lock().await.take_if(|current| Arc::ptr_eq(current, &link));
        }
        checked
    }

    pub(crate) fn send(self: &Arc<Self>, messages: Vec<Message>) -> Outcomes {
        // One missing exchange closes the channel, so each has a batch of its own.
        let sends = by_destination(messages).map(|(exchange, batch)| {
            let (indexes, batch): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
            let publisher = self.clone();
            let sending = async move {
                stream::iter(indexes.into_iter().zip(publisher.send_batch(exchange, &batch).await))
            };
            sending.flatten_stream().boxed()
        });
        stream::select_all(sends).boxed()
    }

    async fn send_batch(&self, destination: Option<String>, batch: &[Message]) -> Vec<SendOutcome> {
        let exchange = destination.as_deref().unwrap_or(&self.config.events);
        let link = match self.link().await {
            Ok(link) => link,
            Err(error) => return vec![SendOutcome::Unknown(error); batch.len()],
        };
        match self.prepare(&link, exchange, batch).await {
            Ok(()) => {}
            // A destination that cannot be used is the fault of the messages that name it.
            Err(error) if destination.is_some() && !error.is_transient() => {
                return vec![
                    SendOutcome::Refused(Error::new(
                        ErrorKind::Refused,
                        "send to RabbitMQ",
                        error
                    ));
                    batch.len()
                ];
            }
            Err(error) => return vec![SendOutcome::Unknown(error); batch.len()],
        }
        let outcomes = link.publish(exchange, None, batch, self.config.shards).await;
        if batch.len() == 1 || !matches!(outcomes.first(), Some(SendOutcome::Refused(_))) {
            return outcomes;
        }
        // The broker refused one of them by closing the channel, and did not say which.
        let alone =
            batch.chunks(1).map(|one| link.publish(exchange, None, one, self.config.shards));
        join_all(alone).await.into_iter().flatten().collect()
    }

    async fn prepare(&self, link: &Link, exchange: &str, batch: &[Message]) -> Result<(), Error> {
        if !link.exchanges.lock().contains(exchange) {
            topology::ensure_exchange(&self.config, &link.connection, exchange).await?;
            link.exchanges.lock().insert(exchange.to_owned());
        }
        // A command waits in its queue even if no receiver has ever run.
        for command in
            batch.iter().filter(|message| message.is_command() && message.destination().is_none())
        {
            let mut known = link.commands.lock().await;
            if self.config.url.declare && !known.contains(command.event_type()) {
                match commands::set_up_to_send(&self.config, &link.connection, command.event_type())
                    .await
                {
                    // Its receiver declares it then. Until that has run, the command is unrouted.
                    Err(error) if error.kind() == ErrorKind::Denied => {}
                    set_up => set_up?,
                }
                known.insert(command.event_type().to_owned());
            }
        }
        Ok(())
    }
}

impl Link {
    /// Publishes a batch on one channel. The routing key is each message's type, unless it is given.
    pub(crate) async fn publish(
        &self,
        exchange: &str,
        key: Option<&str>,
        batch: &[Message],
        shards: u32,
    ) -> Vec<SendOutcome> {
        let attempted = || format!("send to the exchange {exchange:?}");
        let cause = match self.try_publish(exchange, key, batch, shards).await {
            Ok(Ok(outcomes)) => return outcomes,
            Ok(Err(cause)) => cause,
            Err(error) => return vec![SendOutcome::Unknown(error); batch.len()],
        };
        self.exchanges.lock().remove(exchange);
        let outcome = match soft_error(&cause) {
            Some(AMQPSoftError::ACCESSREFUSED) if self.events != exchange => {
                SendOutcome::Refused(Error::new(ErrorKind::Refused, attempted(), cause))
            }
            Some(AMQPSoftError::PRECONDITIONFAILED | AMQPSoftError::CONTENTTOOLARGE) => {
                SendOutcome::Refused(Error::new(ErrorKind::Refused, attempted(), cause))
            }
            _ => SendOutcome::Unknown(Error::new(ErrorKind::Unavailable, attempted(), cause)),
        };
        vec![outcome; batch.len()]
    }

    async fn try_publish(
        &self,
        exchange: &str,
        key: Option<&str>,
        batch: &[Message],
        shards: u32,
    ) -> Result<lapin::Result<Vec<SendOutcome>>, Error> {
        let _turn = self.channels.acquire().await;
        let (channel, exchange) = (self.channel().await?, short(exchange)?);
        let keys = batch
            .iter()
            .map(|message| short(key.unwrap_or(message.event_type())))
            .collect::<Result<Vec<_>, _>>()?;
        let mandatory = BasicPublishOptions { mandatory: true, ..Default::default() };
        let publish = async |(message, key): (&Message, &lapin::types::ShortString)| {
            let properties = wire::properties(message, shards);
            channel
                .basic_publish(
                    exchange.clone(),
                    key.clone(),
                    mandatory,
                    message.payload(),
                    properties,
                )
                .await?
                .await
        };
        let mut publishing = Vec::with_capacity(batch.len());
        publishing.extend(batch.iter().zip(&keys).map(publish));

        let (mut acked, mut returned, mut failure) =
            (Vec::new(), HashSet::new(), None::<lapin::Error>);
        for confirmation in join_all(publishing).await {
            match confirmation {
                Ok(confirmation) => {
                    acked.push(matches!(confirmation, Confirmation::Ack(_)));
                    if let Some(back) = confirmation.take_message() {
                        let id =
                            back.delivery.properties.message_id().as_ref().map(ToString::to_string);
                        returned.insert((
                            id.unwrap_or_default(),
                            back.delivery.routing_key.to_string(),
                        ));
                    }
                }
                Err(error) if failure.as_ref().is_none_or(|first| soft_error(first).is_none()) => {
                    failure = Some(error)
                }
                Err(_) => {}
            }
        }
        // With one confirmation lost, its returned message may be too, so no ack can be trusted.
        if let Some(error) = failure {
            return Ok(Err(error));
        }
        self.connection.channels.lock().push(channel);
        let outcome =
            |((message, key), acked): ((&Message, lapin::types::ShortString), bool)| match acked {
                true if !returned.is_empty()
                    && returned.contains(&(message.id().to_string(), key.to_string())) =>
                {
                    SendOutcome::Unrouted
                }
                true => SendOutcome::Confirmed,
                false => {
                    let reason = "a queue did not take it; it may be full, or have no leader";
                    SendOutcome::Unknown(Error::new(
                        ErrorKind::Unavailable,
                        "send to RabbitMQ",
                        reason,
                    ))
                }
            };
        Ok(Ok(batch.iter().zip(keys).zip(acked).map(outcome).collect()))
    }

    async fn channel(&self) -> Result<Channel, Error> {
        let idle = self.connection.channels.lock().pop();
        if let Some(channel) = idle.filter(|channel| channel.status().connected()) {
            return Ok(channel);
        }
        topology::open_confirming(&self.connection).await
    }
}
