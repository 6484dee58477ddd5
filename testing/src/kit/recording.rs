//! A transport that notes each send, and knows what is still on its way through a broker.

use std::collections::HashSet;
use std::sync::Arc;

use ferrybox_core::transport::{
    Capabilities, Delivery, LocalQueues, Outcomes, SendOutcome, Settle, Sink, SubscriptionSpec,
    async_trait, dedup_id,
};
use ferrybox_core::{DeadLetter, Error, EventId, Message, Transport};
use futures_util::StreamExt;
use parking_lot::Mutex;

use super::record::{Happening, Record};

#[derive(Clone)]
pub(super) struct Recording {
    inner: Arc<dyn Transport>,
    /// `None` for sends that are not noted.
    record: Option<Arc<Record>>,
    transit: Arc<Mutex<Transit>>,
}

#[derive(Default)]
struct Transit {
    subscriptions: Vec<SubscriptionSpec>,
    /// What has been sent, and has not reached this subscription.
    awaited: HashSet<(String, EventId)>,
    /// What has been sent before, of which a broker may drop a copy.
    known: HashSet<EventId>,
}

impl Recording {
    pub(super) fn new(inner: impl Transport, record: &Arc<Record>) -> Self {
        Self { inner: Arc::new(inner), record: Some(record.clone()), transit: Arc::default() }
    }

    pub(super) fn unnoted(&self) -> Self {
        Self { record: None, ..self.clone() }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.transit.lock().awaited.is_empty()
    }

    /// The next service may have other subscriptions.
    pub(super) fn forget_subscriptions(&self) {
        *self.transit.lock() = Transit::default();
    }

    fn is_broker(&self) -> bool {
        !self.inner.capabilities().in_process
    }
}

struct Forwarded(Delivery);

impl Settle for Forwarded {
    fn ack(self: Box<Self>) {
        self.0.ack();
    }

    fn is_revoked(&self) -> bool {
        self.0.is_revoked()
    }
}

#[async_trait]
impl Transport for Recording {
    fn capabilities(&self) -> Capabilities {
        self.inner.capabilities()
    }

    async fn check(&self) -> Result<(), Error> {
        self.inner.check().await
    }

    fn send(&self, messages: Vec<Message>) -> Outcomes {
        self.record.iter().for_each(|record| record.note(&Happening::Published, &messages));
        let ids: Vec<_> = messages.iter().map(|one| (one.id(), dedup_id(one))).collect();
        let Transit { subscriptions, awaited, known } = &mut *self.transit.lock();
        for message in messages.iter().filter(|one| known.insert(dedup_id(one))) {
            let wanting = subscriptions.iter().filter(|spec| spec.wants(message));
            awaited.extend(wanting.map(|spec| (spec.name.clone(), message.id())));
        }
        let transit = self.transit.clone();
        let forget_unsent = move |(index, outcome): &(usize, SendOutcome)| {
            if let Some((id, sending)) = ids.get(*index)
                && !matches!(outcome, SendOutcome::Confirmed)
            {
                let mut transit = transit.lock();
                transit.awaited.retain(|(_, awaited)| awaited != id);
                transit.known.remove(sending);
            }
        };
        self.inner.send(messages).inspect(forget_unsent).boxed()
    }

    async fn consume(&self, subscription: &SubscriptionSpec, sink: Sink) -> Result<(), Error> {
        if !self.is_broker() || !subscription.durable {
            return self.inner.consume(subscription, sink).await;
        }
        self.transit.lock().subscriptions.push(subscription.clone());
        let (own, mut deliveries) = Sink::new(subscription.prefetch);
        let watched = own.clone();
        // It owns the deliveries, so that the broker's sink closes with the service's.
        let forward = async {
            loop {
                tokio::select! {
                    () = sink.closed() => break,
                    () = watched.became_ready() => sink.ready(),
                    Some(delivery) = deliveries.next() => {
                        let received = delivery.received().clone();
                        let id = received.clone().into_message().id();
                        sink.deliver(received, Forwarded(delivery));
                        self.transit.lock().awaited.remove(&(subscription.name.clone(), id));
                    }
                }
            }
            drop(deliveries);
            std::future::pending().await
        };
        tokio::select! {
            consumed = self.inner.consume(subscription, own) => consumed,
            never = forward => never,
        }
    }

    fn delivers_unmatched(&self, subscription: &SubscriptionSpec) -> bool {
        self.inner.delivers_unmatched(subscription)
    }

    async fn bury(&self, subscription: &SubscriptionSpec, letter: DeadLetter) -> Result<(), Error> {
        self.inner.bury(subscription, letter).await
    }

    async fn dead_letters(
        &self,
        subscription: &str,
        limit: usize,
    ) -> Result<Vec<DeadLetter>, Error> {
        self.inner.dead_letters(subscription, limit).await
    }

    async fn replay_dead_letters(&self, subscription: &str, limit: usize) -> Result<usize, Error> {
        self.inner.replay_dead_letters(subscription, limit).await
    }

    fn local_queues(&self) -> Option<&dyn LocalQueues> {
        self.inner.local_queues()
    }
}
