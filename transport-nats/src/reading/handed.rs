//! The deliveries of one shard that the sink has, until they are acknowledged or given back.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_nats::Subject;
use ferrybox_core::Error;
use ferrybox_core::transport::{Received, Settle, Sink};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::failed;

/// How long running handlers get to finish before their messages go to another instance.
const HANDOVER_TIME: Duration = Duration::from_secs(1);
const ACKS_AT_ONCE: usize = 256;

pub(super) struct Handed {
    client: async_nats::Client,
    count: u64,
    /// Where to acknowledge each, and when the server last heard of it.
    unsettled: BTreeMap<u64, (Subject, Instant)>,
    sender: mpsc::UnboundedSender<u64>,
    receiver: mpsc::UnboundedReceiver<u64>,
    /// Settled, but the server has not been told.
    due: Vec<u64>,
    revoked: Arc<AtomicBool>,
    /// Whether an acknowledgement waits for the server's answer, so that no pull overtakes it.
    pub(super) confirms: bool,
}

impl Handed {
    pub(super) fn new(client: async_nats::Client) -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        let (count, unsettled, due, revoked, confirms) = Default::default();
        Self { client, count, unsettled, sender, receiver, due, revoked, confirms }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.unsettled.is_empty()
    }

    pub(super) fn hand(&mut self, reply: Subject, received: Received, sink: &Sink) {
        self.count += 1;
        self.unsettled.insert(self.count, (reply, Instant::now()));
        let (acks, revoked) = (self.sender.clone(), self.revoked.clone());
        sink.deliver(received, Unsettled { number: self.count, acks, revoked });
    }

    /// Waits until some are settled, and says whether any was. Safe to cancel.
    pub(super) async fn settled(&mut self) -> bool {
        self.receiver.recv_many(&mut self.due, ACKS_AT_ONCE).await > 0
    }

    /// Tells the server of those that are settled. Safe to cancel.
    pub(super) async fn acknowledge(&mut self) -> Result<(), Error> {
        for number in &self.due {
            let Some(reply) = self.unsettled.get(number).map(|(reply, _)| reply.clone()) else {
                continue;
            };
            match self.confirms {
                true => drop(self.client.request(reply, "+ACK".into()).await.map_err(failed)?),
                false => self.client.publish(reply, "+ACK".into()).await.map_err(failed)?,
            }
            self.unsettled.remove(number);
        }
        self.due.clear();
        Ok(())
    }

    /// Restarts the ack wait of those that the server has not heard of for this long.
    pub(super) async fn keep_alive(&mut self, quiet: Duration) -> Result<(), Error> {
        let now = Instant::now();
        for (reply, told) in self.unsettled.values_mut().filter(|(_, told)| *told + quiet <= now) {
            self.client.publish(reply.clone(), "+WPI".into()).await.map_err(failed)?;
            *told = now;
        }
        Ok(())
    }

    /// Has none of them start any more.
    pub(super) fn revoke(&self) {
        self.revoked.store(true, Ordering::SeqCst);
    }

    /// Lets running handlers finish, and returns the rest to the server.
    pub(super) async fn give_back(&mut self) -> Result<(), Error> {
        self.revoke();
        // The old channel closes once no delivery is held any more.
        let (sender, receiver) = mpsc::unbounded_channel();
        self.sender = sender;
        let deadline = Instant::now() + HANDOVER_TIME;
        self.acknowledge().await?;
        while !self.is_empty()
            && tokio::time::timeout_at(deadline, self.settled()).await == Ok(true)
        {
            self.acknowledge().await?;
        }
        for (reply, _) in self.unsettled.values() {
            self.client.publish(reply.clone(), "-NAK".into()).await.map_err(failed)?;
        }
        self.unsettled.clear();
        (self.receiver, self.revoked) = (receiver, Arc::default());
        Ok(())
    }
}

impl Drop for Handed {
    fn drop(&mut self) {
        self.revoke();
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
