//! The queue `PREFIX.dead.NAME`. The service's own dead-letter queue cannot be sent to.

use std::time::Duration;

use fe2o3_amqp::types::messaging::Body;
use fe2o3_amqp::types::messaging::message::DecodeIntoMessage;
use fe2o3_amqp::types::primitives::Value;
use ferrybox_core::transport::{DeadLetter, SubscriptionSpec};
use ferrybox_core::{Error, ErrorKind};
use serde_amqp::read::SliceReader;

use crate::entity::Entity;
use crate::failure::{if_present, is_missing, unavailable};
use crate::links::{Inlet, Steward};
use crate::publisher::{Line, Publisher};
use crate::requests::{map, member};
use crate::routes::Listing;
use crate::wire::{self, Incoming};
use crate::{atom, names};

const PAGE: usize = 100;
/// A dead letter that does not come in this time is in another operator's hands.
const PATIENCE: Duration = Duration::from_secs(5);

/// What a replay does with commands whose caller was told that they failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Requests {
    Stay,
    Go,
}

pub(crate) async fn bury(
    publisher: &Publisher,
    spec: &SubscriptionSpec,
    letter: &DeadLetter,
) -> Result<(), Error> {
    let (client, line) = (&publisher.client, publisher.line().await?);
    let queue = names::dead_letters(&client.config, &spec.name)?;
    let buried = letter.to_buried(&names::main_entity(&client.config, spec)?.to_string());
    match line.send_one(&queue, &buried).await {
        Err(error) if is_missing(&error) && client.config.declare => {
            client.management.ensure(&queue, atom::queue).await?;
            line.send_one(&queue, &buried).await
        }
        sent => sent,
    }
}

/// Looks at messages from a sequence number on, and locks none.
pub(crate) async fn peek(
    steward: &Steward<'_>,
    from: i64,
    count: usize,
) -> Result<Vec<Incoming>, Error> {
    let request = map([
        ("from-sequence-number", Value::Long(from)),
        ("message-count", Value::Int(count.min(PAGE) as i32)),
    ]);
    let answer = steward.ask("peek-message", None, request).await?;
    let Some(Value::List(entries)) = member(&answer, "messages") else { return Ok(Vec::new()) };
    let decode = |entry| {
        let attempted = || format!("look into {}", steward.entity);
        let Some(Value::Binary(bytes)) = member(entry, "message") else {
            return Err(unavailable(attempted(), "an entry has no message"));
        };
        let decoded = Body::decode_message_from_reader(SliceReader::new(bytes));
        decoded.map_err(|cause| Error::new(ErrorKind::Invalid, attempted(), cause))
    };
    entries.iter().map(decode).collect()
}

pub(crate) async fn list(
    publisher: &Publisher,
    subscription: &str,
    limit: usize,
) -> Result<Vec<DeadLetter>, Error> {
    let queue = names::dead_letters(&publisher.client.config, subscription)?;
    let line = publisher.line().await?;
    let steward = Steward::new(&line.connection, queue);
    let (mut letters, mut from) = (Vec::new(), 0);
    while letters.len() < limit {
        let page = match peek(&steward, from, limit - letters.len()).await {
            // The page may have been larger than one message may be.
            Err(error) if error.is_transient() => peek(&steward, from, 1).await,
            peeked => peeked,
        };
        let page = if_present(page)?.unwrap_or_default();
        let Some(last) = page.last().and_then(wire::sequence_number) else { break };
        from = last.saturating_add(1);
        let read = |one| DeadLetter::from_buried(wire::read(one).into_message(), subscription).0;
        letters.extend(page.into_iter().map(read));
    }
    Ok(letters)
}

pub(crate) async fn replay(
    publisher: &Publisher,
    subscription: &str,
    limit: usize,
    requests: Requests,
) -> Result<usize, Error> {
    // They are counted first: a replay that fails again is buried again, and must not be taken twice.
    let count = list(publisher, subscription, limit).await?.len();
    if count == 0 {
        return Ok(0);
    }
    let is_taken = |listing: &Listing| listing.takes_replays_of(subscription);
    let listing = publisher.routes.certain(&publisher.client, is_taken).await?;
    if !is_taken(&listing) {
        let attempted = format!("replay the dead letters of {subscription:?}");
        return Err(Error::new(
            ErrorKind::Unrouted,
            attempted,
            "the topic has no such subscription",
        ));
    }
    let queue = names::dead_letters(&publisher.client.config, subscription)?;
    let line = publisher.line().await?;
    let mut inlet = Inlet::open(&line.connection, &queue).await?;
    let replayed =
        Replay { line: &line, queue, subscription, requests }.run(&mut inlet, count).await;
    inlet.close().await;
    replayed
}

struct Replay<'a> {
    line: &'a Line,
    queue: Entity,
    subscription: &'a str,
    requests: Requests,
}

impl Replay<'_> {
    /// One at a time, so that no lock runs out.
    async fn run(&self, inlet: &mut Inlet, count: usize) -> Result<usize, Error> {
        let (receiver, mut replayed) = (&mut inlet.receiver, 0);
        let attempted = format!("read {}", self.queue);
        for _ in 0..count {
            receiver.set_credit(1).await.map_err(|cause| unavailable(&attempted, cause))?;
            let Ok(next) = tokio::time::timeout(PATIENCE, receiver.recv()).await else { break };
            let (delivery, message) =
                next.map_err(|cause| unavailable(&attempted, cause))?.into_parts();
            match self.send(message).await {
                Ok(is_replayed) => replayed += usize::from(is_replayed),
                Err(error) => {
                    drop(receiver.release(delivery).await);
                    return Err(error);
                }
            }
            receiver.accept(delivery).await.map_err(|cause| unavailable(&attempted, cause))?;
        }
        Ok(replayed)
    }

    /// Sends it to its subscription, or else to the back of the queue.
    async fn send(&self, message: Incoming) -> Result<bool, Error> {
        let buried = wire::read(message).into_message();
        let (letter, _) = DeadLetter::from_buried(buried.clone(), self.subscription);
        if letter.is_request() && self.requests == Requests::Stay {
            return self.line.send_one(&self.queue, &buried).await.map(|()| false);
        }
        let events = &self.line.connection.config.events;
        self.line.send_one(events, &letter.to_replay()).await.map(|()| true)
    }
}
