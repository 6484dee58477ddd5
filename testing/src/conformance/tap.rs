use ferrybox_core::transport::{Deliveries, Delivery, Sink, SubscriptionSpec};
use ferrybox_core::{Error, Message};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::{Broker, PATIENCE};

/// A consumer with nothing above the transport. Dropping it is a crash.
pub(super) struct Tap {
    pub(super) sink: Sink,
    deliveries: Option<Deliveries>,
    consuming: JoinHandle<Result<(), Error>>,
    spec: SubscriptionSpec,
    gets_unmatched: bool,
}

pub(super) fn spec(name: &str, pattern: &str) -> SubscriptionSpec {
    SubscriptionSpec::new(name, vec![pattern.parse().expect("a pattern")])
}

impl Tap {
    pub(super) async fn open(broker: &Broker, spec: &SubscriptionSpec) -> Self {
        let (sink, deliveries) = Sink::new(spec.prefetch);
        let (transport, wanted, fed) = (broker.connect(), spec.clone(), sink.clone());
        let gets_unmatched = transport.delivers_unmatched(spec);
        let mut consuming = tokio::spawn(async move { transport.consume(&wanted, fed).await });
        tokio::select! {
            ready = timeout(PATIENCE, sink.became_ready()) => ready.expect("the subscription becomes ready"),
            ended = &mut consuming => panic!("consuming ended before it was ready: {ended:?}"),
        }
        Self { sink, deliveries: Some(deliveries), consuming, spec: spec.clone(), gets_unmatched }
    }

    /// The next delivery. A transport may hand over what the patterns do not match only if it says so.
    pub(super) async fn next(&mut self) -> (Message, Delivery) {
        loop {
            let deliveries = self.deliveries.as_mut().expect("an open tap");
            let delivery = tokio::select! {
                next = timeout(PATIENCE, deliveries.next()) => next.expect("a delivery in time").expect("a delivery"),
                ended = &mut self.consuming => panic!("consuming ended: {ended:?}"),
            };
            let message = delivery.received().decode().expect("a CloudEvent");
            if self.spec.matches(message.event_type()) {
                return (message, delivery);
            }
            assert!(
                self.gets_unmatched,
                "{} does not match the subscription",
                message.event_type()
            );
            delivery.ack();
        }
    }

    pub(super) async fn take(&mut self, count: usize) -> Vec<Message> {
        let mut messages = Vec::new();
        for _ in 0..count {
            let (message, delivery) = self.next().await;
            delivery.ack();
            messages.push(message);
        }
        messages
    }

    pub(super) async fn close(mut self) {
        self.deliveries = None;
        let ended = timeout(PATIENCE, &mut self.consuming)
            .await
            .expect("consuming ends once the sink is closed");
        ended.expect("no panic").expect("a clean end");
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.consuming.abort();
    }
}
