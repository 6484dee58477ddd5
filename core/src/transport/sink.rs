use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use tokio::sync::{Notify, mpsc};
use tokio_util::sync::CancellationToken;

use super::DeadLetter;
use crate::cloudevents::WireMessage;
use crate::{Error, Message};

/// Payload bytes that one subscription may hold unsettled.
const MAX_UNSETTLED_BYTES: usize = 32 << 20;
const LAG_UNKNOWN: u64 = u64::MAX;

/// What a transport received.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Received {
    /// A message that never left the process.
    Message(Message),
    /// Headers and a body from a broker.
    Wire(WireMessage),
}

impl Received {
    /// Reads it as a CloudEvent.
    pub fn decode(&self) -> Result<Message, Error> {
        match self {
            Self::Message(message) => Ok(message.clone()),
            Self::Wire(wire) => wire.decode(),
        }
    }

    /// Reads it as a CloudEvent, or else wraps its raw bytes as an unreadable message.
    pub fn into_message(self) -> Message {
        match self {
            Self::Message(message) => message,
            Self::Wire(wire) => wire.decode().unwrap_or_else(|_| wire.to_unreadable()),
        }
    }

    fn size(&self) -> usize {
        match self {
            Self::Message(message) => message.payload().len(),
            Self::Wire(wire) => wire.body().len(),
        }
    }
}

/// A transport's handle on one delivery. No method may block.
///
/// Dropping it settles nothing. That happens only once the sink is closing or the delivery is
/// revoked.
pub trait Settle: Send + Sync + 'static {
    /// The message is handled, or safely stored elsewhere. If the broker never learns of this, a
    /// copy follows.
    fn ack(self: Box<Self>);

    /// The message is dead, and [`bury`](super::Transport::bury) has succeeded.
    #[doc(hidden)]
    fn fail(self: Box<Self>, _letter: DeadLetter) {
        self.ack();
    }

    /// Whether the broker has taken this delivery back. If so, it must also have taken back
    /// every later one of the same key that it has handed to this sink so far.
    fn is_revoked(&self) -> bool {
        false
    }
}

struct Shared {
    prefetch: usize,
    count: AtomicUsize,
    bytes: AtomicUsize,
    lag: AtomicU64,
    room: Notify,
    ready: Notify,
    closed: CancellationToken,
}

/// Where a transport puts what it receives for one subscription.
#[derive(Clone)]
pub struct Sink {
    deliveries: mpsc::UnboundedSender<Delivery>,
    shared: Arc<Shared>,
}

impl Sink {
    /// A sink and its other end. It has room for `prefetch` unsettled deliveries or 32 MiB.
    #[doc(hidden)]
    pub fn new(prefetch: usize) -> (Self, Deliveries) {
        let (deliveries, receiver) = mpsc::unbounded_channel();
        let shared = Arc::new(Shared {
            prefetch,
            count: AtomicUsize::new(0),
            bytes: AtomicUsize::new(0),
            lag: AtomicU64::new(LAG_UNKNOWN),
            room: Notify::new(),
            ready: Notify::new(),
            closed: CancellationToken::new(),
        });
        (Self { deliveries, shared: shared.clone() }, Deliveries { receiver, shared })
    }

    /// Says that the subscription exists, and will get every matching message sent from now on.
    pub fn ready(&self) {
        self.shared.ready.notify_one();
    }

    /// Completes once for each call of [`ready`](Self::ready).
    #[doc(hidden)]
    pub async fn became_ready(&self) {
        self.shared.ready.notified().await;
    }

    /// Whether another delivery is within the bounds. A transport must ask before each one.
    pub fn has_room(&self) -> bool {
        self.shared.count.load(Ordering::SeqCst) < self.shared.prefetch
            && self.shared.bytes.load(Ordering::SeqCst) < MAX_UNSETTLED_BYTES
    }

    /// How many deliveries are unsettled.
    pub fn unsettled(&self) -> usize {
        self.shared.count.load(Ordering::SeqCst)
    }

    /// Waits until [`has_room`](Self::has_room). Safe to cancel.
    pub async fn room(&self) {
        while !self.has_room() {
            let freed = self.shared.room.notified();
            if !self.has_room() {
                freed.await;
            }
        }
    }

    /// Hands over one delivery.
    pub fn deliver(&self, received: Received, settle: impl Settle) {
        let room = Room { size: received.size(), shared: self.shared.clone() };
        self.shared.count.fetch_add(1, Ordering::SeqCst);
        self.shared.bytes.fetch_add(room.size, Ordering::SeqCst);
        // With the other end gone it stays unsettled, and so comes again.
        let _ = self.deliveries.send(Delivery { received, settle: Box::new(settle), room });
    }

    /// Reports how many messages the broker holds that the subscription has not settled.
    pub fn report_lag(&self, lag: u64) {
        self.shared.lag.store(lag, Ordering::Relaxed);
    }

    /// The lag last reported.
    #[doc(hidden)]
    pub fn lag(&self) -> Option<u64> {
        Some(self.shared.lag.load(Ordering::Relaxed)).filter(|lag| *lag != LAG_UNKNOWN)
    }

    pub(crate) fn forget_lag(&self) {
        self.report_lag(LAG_UNKNOWN);
    }

    /// Completes once the other end is dropped.
    pub async fn closed(&self) {
        self.shared.closed.cancelled().await;
    }
}

/// The receiving end of a [`Sink`]. Dropping it closes the sink.
pub struct Deliveries {
    receiver: mpsc::UnboundedReceiver<Delivery>,
    shared: Arc<Shared>,
}

impl Deliveries {
    /// The next delivery, or `None` once every sink is dropped. Safe to cancel.
    pub async fn next(&mut self) -> Option<Delivery> {
        self.receiver.recv().await
    }

    /// The next delivery, if one is there already.
    pub fn try_next(&mut self) -> Option<Delivery> {
        self.receiver.try_recv().ok()
    }
}

impl Drop for Deliveries {
    fn drop(&mut self) {
        self.shared.closed.cancel();
    }
}

/// One received message, to be settled once.
pub struct Delivery {
    received: Received,
    settle: Box<dyn Settle>,
    room: Room,
}

impl Delivery {
    /// What arrived.
    pub fn received(&self) -> &Received {
        &self.received
    }

    /// See [`Settle::ack`].
    pub fn ack(self) {
        drop(self.room);
        self.settle.ack();
    }

    /// See [`Settle::fail`].
    pub fn fail(self, letter: DeadLetter) {
        drop(self.room);
        self.settle.fail(letter);
    }

    /// See [`Settle::is_revoked`].
    pub fn is_revoked(&self) -> bool {
        self.settle.is_revoked()
    }
}

struct Room {
    size: usize,
    shared: Arc<Shared>,
}

impl Drop for Room {
    fn drop(&mut self) {
        self.shared.count.fetch_sub(1, Ordering::SeqCst);
        self.shared.bytes.fetch_sub(self.size, Ordering::SeqCst);
        self.shared.room.notify_waiters();
    }
}

opaque_debug!(Sink, Deliveries, Delivery);
