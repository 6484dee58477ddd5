use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::identity::Fingerprint;
use crate::supervision::Backoff;
use crate::transport::{Sink, SubscriptionSpec, Transport};
use crate::{Error, ErrorKind, EventId, Message};

/// Requests that one bus may have waiting.
const MAX_PENDING: usize = 65_536;

type Pending = Arc<Mutex<HashMap<EventId, (Fingerprint, watch::Sender<Option<Message>>)>>>;
/// `None` while the listener connects; an error once it has given up.
type Readiness = Option<Result<(), Error>>;

/// Listens for the replies to one bus's requests, on a temporary subscription that starts with the
/// first request and ends with the bus.
pub(super) struct Replies {
    transport: Arc<dyn Transport>,
    address: String,
    pending: Pending,
    listener: OnceLock<(watch::Receiver<Readiness>, DropGuard)>,
}

impl Replies {
    pub(super) fn new(transport: Arc<dyn Transport>) -> Self {
        let address = format!("ferrybox.reply.{}", uuid::Uuid::now_v7().simple());
        Self { transport, address, pending: Pending::default(), listener: OnceLock::new() }
    }

    /// The type that replies to this bus are given.
    pub(super) fn address(&self) -> &str {
        &self.address
    }

    /// Returns once a reply to `command` can no longer be missed.
    pub(super) async fn expect(&self, command: &Message) -> Result<PendingReply, Error> {
        let (readiness, _) = self.listener.get_or_init(|| {
            let (sender, readiness) = watch::channel(None);
            let spec = SubscriptionSpec::temporary(self.address.parse().into_iter().collect());
            let stop = CancellationToken::new();
            let (transport, pending) = (self.transport.clone(), self.pending.clone());
            tokio::spawn(listen(transport, spec, pending, sender, stop.clone()));
            (readiness, stop.drop_guard())
        });
        let ready = readiness.clone().wait_for(Option::is_some).await.map(|ready| ready.clone());
        ready.ok().flatten().unwrap_or_else(|| Err(listener_gone()))?;

        let mut pending = self.pending.lock();
        if pending.len() >= MAX_PENDING {
            let reason = format!("{MAX_PENDING} requests are waiting already");
            return Err(Error::new(ErrorKind::Contention, "send a request", reason));
        }
        let (first, waiting) = pending
            .entry(command.id())
            .or_insert_with(|| (command.fingerprint(), Default::default()));
        // A reply names only its command's id, so each would get the other's.
        if *first != command.fingerprint() {
            let reason = "a request of another type or tenant is waiting under the same id";
            return Err(Error::new(ErrorKind::Invalid, "send a request", reason));
        }
        Ok(PendingReply {
            command: command.id(),
            reply: waiting.subscribe(),
            pending: self.pending.clone(),
        })
    }
}

fn listener_gone() -> Error {
    Error::new(ErrorKind::Unavailable, "listen for replies", "the listener has stopped")
}

pub(super) struct PendingReply {
    command: EventId,
    reply: watch::Receiver<Option<Message>>,
    pending: Pending,
}

impl PendingReply {
    pub(super) async fn arrival(&mut self) -> Result<Message, Error> {
        let reply = self.reply.wait_for(Option::is_some).await;
        reply.ok().and_then(|reply| reply.clone()).ok_or_else(listener_gone)
    }
}

impl Drop for PendingReply {
    fn drop(&mut self) {
        let mut pending = self.pending.lock();
        if pending.get(&self.command).is_some_and(|(_, sender)| sender.receiver_count() <= 1) {
            pending.remove(&self.command);
        }
    }
}

async fn listen(
    transport: Arc<dyn Transport>,
    spec: SubscriptionSpec,
    pending: Pending,
    readiness: watch::Sender<Readiness>,
    stop: CancellationToken,
) {
    let mut backoff = Backoff::default();
    while !stop.is_cancelled() {
        let (sink, mut deliveries) = Sink::new(spec.prefetch);
        let mut consuming = transport.consume(&spec, sink.clone());
        let ended = loop {
            tokio::select! {
                ended = &mut consuming => break ended,
                () = stop.cancelled() => {
                    drop(deliveries);
                    break consuming.await;
                }
                () = sink.became_ready() => {
                    backoff.reset();
                    readiness.send_replace(Some(Ok(())));
                }
                Some(delivery) = deliveries.next() => {
                    if let Ok(reply) = delivery.received().decode()
                        && spec.matches(reply.event_type())
                        && let Some(command) = reply.causation_id().and_then(|id| id.parse().ok())
                        && let Some((_, waiting)) = pending.lock().get(&command)
                    {
                        waiting.send_replace(Some(reply));
                    }
                    delivery.ack();
                }
            }
        };
        match ended {
            Err(error) if !error.is_transient() => {
                readiness.send_replace(Some(Err(error)));
                return;
            }
            _ => readiness.send_replace(None),
        };
        stop.run_until_cancelled(tokio::time::sleep(backoff.next_wait())).await;
    }
}
