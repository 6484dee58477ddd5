//! Pulls from a subscription's consumers, and settles.
//!
//! It speaks the pull protocol itself. The client's own stream prefetches messages that it neither
//! keeps alive nor returns at the end, which would hold their shards until the ack wait is over.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_nats::jetstream::consumer::Info;
use async_nats::{HeaderMap, StatusCode, Subject, Subscriber};
use ferrybox_core::Error;
use ferrybox_core::bytes::Bytes;
use ferrybox_core::cloudevents::{Binding, WireMessage};
use ferrybox_core::transport::{Received, Settle, Sink, SubscriptionSpec};
use futures_util::StreamExt;
use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::client::{Config, unavailable};

const PULL_LIFE: Duration = Duration::from_secs(5);
/// A pull that has had no answer this long after its end was lost.
const PULL_GRACE: Duration = Duration::from_secs(2);
const LARGEST_PULL: usize = 64;
const FINISHING_TIME: Duration = Duration::from_secs(2);

pub(crate) fn read(headers: Option<&HeaderMap>, payload: Bytes) -> WireMessage {
    let mut wire = WireMessage::new(Binding::Nats, payload);
    for (name, values) in headers.into_iter().flat_map(HeaderMap::iter) {
        values.iter().for_each(|value| wire.push_header(name.to_string(), value.as_str()));
    }
    wire
}

struct Pull {
    consumer: String,
    request: Subject,
    inbox: Subject,
    /// Messages still to come from the open pull.
    expected: usize,
    lost_at: Instant,
    batch: usize,
    life: Duration,
    /// Deliveries that were not pulled, and would break the connection if they were.
    adopted: Vec<u64>,
}

pub(crate) struct Pulling {
    client: async_nats::Client,
    subscriber: Subscriber,
    pulls: Vec<Pull>,
    api: String,
    keep_alive: Duration,
    delivered: u64,
    /// Where to acknowledge each unsettled delivery.
    unsettled: HashMap<u64, Subject>,
    acks: (mpsc::UnboundedSender<u64>, mpsc::UnboundedReceiver<u64>),
    revoked: Arc<AtomicBool>,
}

fn failed(cause: impl Into<ferrybox_core::BoxError>) -> Error {
    unavailable("pull from NATS", cause)
}

impl Pulling {
    pub(crate) async fn start(
        client: async_nats::Client,
        config: &Config,
        consumers: &[Info],
        spec: &SubscriptionSpec,
    ) -> Result<Self, Error> {
        let inbox = client.new_inbox();
        let (api, wanted) = (config.api(), config.max_batch.unwrap_or(LARGEST_PULL));
        let wanted = (spec.prefetch / consumers.len()).clamp(1, wanted.min(LARGEST_PULL));
        // A consumer may have limits of its own, or its server's.
        let most =
            |limit: i64| usize::try_from(limit).ok().filter(|most| *most > 0).unwrap_or(wanted);
        let longest = |limit: Duration| if limit.is_zero() { PULL_LIFE } else { limit };
        let ack_wait =
            consumers.iter().map(|one| one.config.ack_wait).fold(config.ack_wait, Duration::min);
        let pull = |(index, one): (usize, &Info)| Pull {
            consumer: one.name.clone(),
            request: format!("{api}.CONSUMER.MSG.NEXT.{}.{}", one.stream_name, one.name).into(),
            batch: wanted.min(most(one.config.max_batch)),
            life: PULL_LIFE.min(longest(one.config.max_expires)),
            adopted: Vec::new(),
            inbox: format!("{inbox}.{index}").into(),
            expected: 0,
            lost_at: Instant::now(),
        };
        Ok(Self {
            subscriber: client.subscribe(format!("{inbox}.*")).await.map_err(failed)?,
            client,
            pulls: consumers.iter().enumerate().map(pull).collect(),
            api,
            keep_alive: (ack_wait / 3).max(Duration::from_millis(10)),
            delivered: 0,
            unsettled: HashMap::new(),
            acks: mpsc::unbounded_channel(),
            revoked: Arc::default(),
        })
    }

    pub(crate) async fn run(&mut self, sink: &Sink) -> Error {
        let (mut ticks, statistics) = (
            tokio::time::interval(self.keep_alive.min(Duration::from_secs(1))),
            self.client.statistics(),
        );
        let connection = statistics.connects.load(Ordering::Relaxed);
        loop {
            let has_room = sink.has_room();
            let step = async {
                if has_room {
                    self.pull().await?;
                }
                tokio::select! {
                    biased;
                    _ = ticks.tick() => {
                        // What was on its way when the connection broke would come back out of turn.
                        if statistics.connects.load(Ordering::Relaxed) != connection {
                            return Err(failed("the connection was lost"));
                        }
                        self.tell_all("+WPI").await
                    }
                    Some(delivery) = self.acks.1.recv() => self.ack(delivery).await,
                    message = self.subscriber.next() => self.receive(message.ok_or_else(|| failed("the connection was closed"))?, sink),
                    () = sink.room(), if !has_room => Ok(()),
                }
            };
            if let Err(error) = step.await {
                return error;
            }
        }
    }

    async fn pull(&mut self) -> Result<(), Error> {
        let now = Instant::now();
        for pull in self.pulls.iter_mut().filter(|pull| pull.expected == 0 || pull.lost_at <= now) {
            if !pull.adopted.is_empty() {
                continue;
            }
            (pull.expected, pull.lost_at) = (pull.batch, now + pull.life + PULL_GRACE);
            let request =
                format!(r#"{{"batch":{},"expires":{}}}"#, pull.batch, pull.life.as_nanos());
            self.client
                .publish_with_reply(pull.request.clone(), pull.inbox.clone(), request.into())
                .await
                .map_err(failed)?;
        }
        Ok(())
    }

    fn receive(&mut self, message: async_nats::Message, sink: &Sink) -> Result<(), Error> {
        let Some(reply) = message.reply else {
            let description = message.description.unwrap_or_default();
            // The end of a pull, or a new leader that has forgotten it.
            if message.status != Some(StatusCode::TIMEOUT) && !description.contains("Leadership") {
                return Err(failed(format!(
                    "the server answered {:?} {description}",
                    message.status
                )));
            }
            self.pulls
                .iter_mut()
                .filter(|pull| pull.inbox == message.subject)
                .for_each(|pull| pull.expected = 0);
            return Ok(());
        };
        // `$JS.ACK.<stream>.<consumer>.…`; the longer form has a domain and an account first.
        let tokens: Vec<_> = reply.split('.').collect();
        let token =
            |place: usize| tokens.get(if tokens.len() > 9 { place + 2 } else { place }).copied();
        let consumer = token(3);
        let mut wire = read(message.headers.as_ref(), message.payload);
        wire.set_property("subject", message.subject.as_str());
        wire.set_property(
            "position",
            [token(2), token(5)].map(Option::unwrap_or_default).join("/"),
        );
        if let Some(pull) =
            self.pulls.iter_mut().find(|pull| Some(pull.consumer.as_str()) == consumer)
        {
            pull.expected = pull.expected.saturating_sub(1);
        }
        self.deliver(reply, Received::Wire(wire), sink);
        Ok(())
    }

    /// Delivers a message of the consumer at `index`, and pulls from that only once it is settled.
    pub(crate) fn adopt(&mut self, index: usize, reply: Subject, received: Received, sink: &Sink) {
        self.deliver(reply, received, sink);
        self.pulls[index].adopted.push(self.delivered);
    }

    fn deliver(&mut self, reply: Subject, received: Received, sink: &Sink) {
        self.delivered += 1;
        self.unsettled.insert(self.delivered, reply);
        let unsettled = Unsettled {
            number: self.delivered,
            acks: self.acks.0.clone(),
            revoked: self.revoked.clone(),
        };
        sink.deliver(received, unsettled);
    }

    async fn ack(&mut self, delivery: u64) -> Result<(), Error> {
        let Some(reply) = self.unsettled.get(&delivery).cloned() else { return Ok(()) };
        let ack = Bytes::from_static(b"+ACK");
        match self.pulls.iter_mut().find(|pull| pull.adopted.contains(&delivery)) {
            // The next pull must not overtake this.
            Some(pull) => {
                self.client.request(reply, ack).await.map_err(failed)?;
                pull.adopted.retain(|other| *other != delivery);
            }
            None => self.client.publish(reply, ack).await.map_err(failed)?,
        }
        self.unsettled.remove(&delivery);
        Ok(())
    }

    async fn tell_all(&self, word: &'static str) -> Result<(), Error> {
        for reply in self.unsettled.values() {
            self.client.publish(reply.clone(), word.into()).await.map_err(failed)?;
        }
        Ok(())
    }

    /// Stops pulling, passes on the last acknowledgements, and returns the rest at once. If any of
    /// that fails, the ack wait does the same.
    pub(crate) async fn finish(mut self) {
        self.revoked.store(true, Ordering::SeqCst);
        let finishing = async {
            self.subscriber.drain().await.map_err(failed)?;
            while let Some(message) = self.subscriber.next().await {
                self.delivered += 1;
                self.unsettled.extend(message.reply.map(|reply| (self.delivered, reply)));
            }
            while let Ok(delivery) = self.acks.1.try_recv() {
                self.ack(delivery).await?;
            }
            self.tell_all("-NAK").await?;
            // Flushing only empties the client's buffer. An answer shows that the server has it all.
            let _ = self.client.request(format!("{}.INFO", self.api), Bytes::new()).await;
            Ok::<(), Error>(())
        };
        let _ = tokio::time::timeout(FINISHING_TIME, finishing).await;
    }
}

impl Drop for Pulling {
    fn drop(&mut self) {
        self.revoked.store(true, Ordering::SeqCst);
    }
}

struct Unsettled {
    number: u64,
    acks: mpsc::UnboundedSender<u64>,
    revoked: Arc<AtomicBool>,
}

impl Settle for Unsettled {
    fn ack(self: Box<Self>) {
        let _ = self.acks.send(self.number);
    }

    fn is_revoked(&self) -> bool {
        self.revoked.load(Ordering::SeqCst)
    }
}
