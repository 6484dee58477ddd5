//! Confirmed sends.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use fe2o3_amqp::link::{MessageSizeExceeded, SendError};
use fe2o3_amqp::types::messaging::Outcome;
use ferrybox_core::transport::{Outcomes, SendOutcome, SubscriptionSpec, by_destination, within};
use ferrybox_core::{Error, ErrorKind, Message};
use futures_util::{FutureExt, StreamExt, stream};
use tokio::sync::Mutex;

use crate::client::Client;
use crate::connection::Connection;
use crate::entity::Entity;
use crate::failure::{is_missing, link_ended, rejected, unavailable};
use crate::links::Outlet;
use crate::routes::{Listing, Routes};
use crate::{names, topology, wire};

const SEND_TIME: Duration = Duration::from_secs(60);

/// The service adds annotations to a message, and a reader refuses one that is then over the limit.
const ROOM_FOR_ANNOTATIONS: u64 = 1024;
/// An event must still fit as a dead letter, with its reason.
pub(crate) const ROOM_FOR_A_REASON: u64 = ROOM_FOR_ANNOTATIONS + 3072;

type Batch = Vec<(usize, Message)>;
type Slot = Arc<Mutex<Option<Outlet>>>;

pub(crate) struct Publisher {
    pub(crate) client: Client,
    pub(crate) routes: Routes,
    line: Mutex<Option<Arc<Line>>>,
}

/// One connection, and its links.
pub(crate) struct Line {
    pub(crate) connection: Arc<Connection>,
    outlets: parking_lot::Mutex<HashMap<Entity, Slot>>,
}

fn each(batch: &Batch, outcome: &SendOutcome) -> Vec<(usize, SendOutcome)> {
    batch.iter().map(|(index, _)| (*index, outcome.clone())).collect()
}

impl Publisher {
    pub(crate) fn new(client: Client) -> Self {
        Self { client, routes: Routes::default(), line: Mutex::default() }
    }

    pub(crate) async fn line(&self) -> Result<Arc<Line>, Error> {
        let mut current = self.line.lock().await;
        if let Some(line) = current.as_ref().filter(|line| !line.connection.has_failed()) {
            return Ok(line.clone());
        }
        *current = None;
        let connection = Connection::open(&self.client.config).await?;
        Ok(current.insert(Arc::new(Line { connection, outlets: Default::default() })).clone())
    }

    pub(crate) async fn check(&self) -> Result<(), Error> {
        self.events_line().await.map(drop)
    }

    /// A connection with a link to the events' topic, which it creates if need be.
    async fn events_line(&self) -> Result<Arc<Line>, Error> {
        let (line, config) = (self.line().await?, &self.client.config);
        match line.largest_message(&config.events).await {
            Err(error) if is_missing(&error) && config.declare => {
                topology::ensure_topic(&self.client).await?;
                self.routes.forget();
                let opened = line.largest_message(&config.events).await;
                opened.map_err(|error| unavailable("use the new topic", error))?
            }
            opened => opened?,
        };
        Ok(line)
    }

    pub(crate) fn send(self: &Arc<Self>, messages: Vec<Message>) -> Outcomes {
        let sends = by_destination(messages).map(|(destination, batch)| {
            let publisher = self.clone();
            match destination {
                None => publisher.send_events(batch).flatten_stream().boxed(),
                Some(name) => {
                    let sending = async move { publisher.send_elsewhere(&name, batch).await };
                    sending.map(stream::iter).flatten_stream().boxed()
                }
            }
        });
        stream::select_all(sends).boxed()
    }

    async fn send_elsewhere(&self, name: &str, batch: Batch) -> Vec<(usize, SendOutcome)> {
        let opening = async {
            let (entity, line) = (Entity::new(name)?, self.line().await?);
            line.largest_message(&entity).await.map(|_| (entity, line))
        };
        match opening.await {
            Ok((entity, line)) => line.send(&entity, &batch).await,
            Err(error) if error.is_transient() => each(&batch, &SendOutcome::Unknown(error)),
            // A destination that cannot be used is the fault of the messages that name it, unless
            // the login is good for nothing.
            Err(error) => match self.check().await {
                Err(general) => each(&batch, &SendOutcome::Unknown(general)),
                Ok(()) => {
                    let error = Error::new(ErrorKind::Refused, "send to Service Bus", error);
                    each(&batch, &SendOutcome::Refused(error))
                }
            },
        }
    }

    /// Those that a subscription is known to take do not wait while the rules are read for the rest.
    async fn send_events(self: Arc<Self>, batch: Batch) -> Outcomes {
        let prepared = async {
            Ok::<_, Error>((self.events_line().await?, self.routes.recent(&self.client).await?))
        };
        let (line, listing) = match prepared.await {
            Ok(prepared) => prepared,
            Err(error) => return stream::iter(each(&batch, &SendOutcome::Unknown(error))).boxed(),
        };
        let (taken, doubtful): (Batch, Batch) =
            batch.into_iter().partition(|(_, message)| self.has_a_place(&listing, message));
        let (same_line, events) = (line.clone(), self.client.config.events.clone());
        let sends = [
            async move { line.send(&events, &taken).await }.boxed(),
            async move { self.send_doubtful(&same_line, doubtful).await }.boxed(),
        ];
        stream::select_all(sends.map(|send| send.map(stream::iter).flatten_stream())).boxed()
    }

    fn has_a_place(&self, listing: &Listing, message: &Message) -> bool {
        listing.takes(message.event_type()) && !self.must_set_up(listing, message)
    }

    /// A command waits for its receiver, even if someone else listens to it too.
    fn must_set_up(&self, listing: &Listing, message: &Message) -> bool {
        let config = &self.client.config;
        let command = || SubscriptionSpec::for_command(message.event_type());
        config.declare && message.needs_receiver() && listing.lacks(&names::own(config, &command()))
    }

    async fn send_doubtful(&self, line: &Line, batch: Batch) -> Vec<(usize, SendOutcome)> {
        if batch.is_empty() {
            return Vec::new();
        }
        let listing = match self.list_for(&batch).await {
            Ok(listing) => listing,
            Err(error) => return each(&batch, &SendOutcome::Unknown(error)),
        };
        let (taken, unrouted): (Batch, Batch) =
            batch.into_iter().partition(|(_, message)| listing.takes(message.event_type()));
        let mut outcomes = line.send(&self.client.config.events, &taken).await;
        outcomes.extend(each(&unrouted, &SendOutcome::Unrouted));
        outcomes
    }

    async fn list_for(&self, batch: &Batch) -> Result<Arc<Listing>, Error> {
        let (known, messages) = (self.routes.recent(&self.client).await?, || batch.iter());
        let commands = messages().filter(|(_, message)| self.must_set_up(&known, message));
        for command in commands.map(|(_, message)| message.event_type()).collect::<BTreeSet<_>>() {
            topology::set_up_to_send(&self.client, &SubscriptionSpec::for_command(command)).await?;
        }
        let takes_all =
            |listing: &Listing| messages().all(|(_, one)| listing.takes(one.event_type()));
        self.routes.certain(&self.client, takes_all).await
    }
}

impl Line {
    fn slot(&self, entity: &Entity) -> Slot {
        self.outlets.lock().entry(entity.clone()).or_default().clone()
    }

    /// Opens a link to `entity` unless there is one, and says how many bytes it takes in a message.
    pub(crate) async fn largest_message(&self, entity: &Entity) -> Result<Option<u64>, Error> {
        let slot = self.slot(entity);
        let opening = async {
            let mut kept = slot.lock().await;
            let outlet = self.working(kept.take(), entity).await?;
            Ok(kept.insert(outlet).sender.max_message_size())
        };
        let opened = self.connection.guard(opening.boxed()).await;
        if opened.is_err() {
            self.outlets.lock().remove(entity);
        }
        opened
    }

    async fn working(&self, mut kept: Option<Outlet>, entity: &Entity) -> Result<Outlet, Error> {
        match kept.take_if(|outlet| !outlet.has_ended()) {
            Some(outlet) => Ok(outlet),
            None => Outlet::open(&self.connection, entity).await,
        }
    }

    async fn send(&self, entity: &Entity, batch: &Batch) -> Vec<(usize, SendOutcome)> {
        let messages: Vec<_> = batch.iter().map(|(_, message)| message).collect();
        match self.transfer(entity, &messages, ROOM_FOR_A_REASON).await {
            Ok(outcomes) => batch.iter().map(|(index, _)| *index).zip(outcomes).collect(),
            Err(error) => each(batch, &SendOutcome::Unknown(error)),
        }
    }

    /// Fails unless the service confirms it.
    pub(crate) async fn send_one(&self, entity: &Entity, message: &Message) -> Result<(), Error> {
        let mut outcomes =
            self.transfer(entity, &[message], ROOM_FOR_ANNOTATIONS).await?.into_iter();
        outcomes.try_for_each(|outcome| outcome.into_result(|| format!("send to {entity}")))
    }

    async fn transfer(
        &self,
        entity: &Entity,
        messages: &[&Message],
        room: u64,
    ) -> Result<Vec<SendOutcome>, Error> {
        if messages.is_empty() {
            return Ok(Vec::new());
        }
        let (attempted, slot) = (format!("send to {entity}"), self.slot(entity));
        let sending = async {
            let mut kept = slot.lock().await;
            // It is put back only between messages, so no link goes on after half of one.
            let (mut outlet, mut sent) = (self.working(kept.take(), entity).await?, Vec::new());
            let limit = outlet.sender.max_message_size().map(|most| most.saturating_sub(room));
            for message in messages {
                let written = wire::write(message, self.connection.config.shards);
                let size = wire::size(&written);
                if let Some(max_size) = limit.filter(|limit| size > *limit) {
                    sent.push(Err(MessageSizeExceeded { size, max_size }.into()));
                    continue;
                }
                match outlet.sender.send_batchable(written).await {
                    Err(SendError::LinkStateError(cause)) => {
                        return Err(link_ended(&attempted, cause));
                    }
                    started => sent.push(started),
                }
            }
            *kept = Some(outlet);
            drop(kept);
            let mut outcomes = Vec::new();
            for started in sent {
                outcomes.push(outcome(&attempted, async { started?.await }.await));
            }
            Ok(outcomes)
        };
        self.connection.guard(within(SEND_TIME, &attempted, sending.boxed()).boxed()).await
    }
}

fn outcome(attempted: &str, answer: Result<Outcome, SendError>) -> SendOutcome {
    let error = match answer {
        Ok(Outcome::Accepted(_)) => return SendOutcome::Confirmed,
        Ok(Outcome::Rejected(refusal)) => rejected(attempted, refusal.error),
        Ok(_) => unavailable(attempted, "the service gave it back"),
        Err(SendError::MessageSizeExceeded(MessageSizeExceeded { size, max_size })) => {
            let reason =
                format!("it is about {size} bytes with its headers; the limit there is {max_size}");
            Error::new(ErrorKind::Refused, attempted, reason)
        }
        Err(SendError::LinkStateError(cause)) => link_ended(attempted, cause),
        Err(cause) => unavailable(attempted, cause),
    };
    match error.kind() {
        ErrorKind::Refused => SendOutcome::Refused(error),
        _ => SendOutcome::Unknown(error),
    }
}
