//! The in-process transport of ferrybox.

mod queue;
mod receipt;
mod turn;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ferrybox_core::transport::{
    Capabilities, DeadLetter, LocalQueues, Outcomes, SendOutcome, Sink, SubscriptionSpec,
    Transport, async_trait,
};
use ferrybox_core::{Error, ErrorKind, Message, Pattern};
use futures_util::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use queue::Queue;
use receipt::Receipt;
use tokio::sync::{Semaphore, mpsc};
use turn::Turns;

const DEFAULT_CAPACITY: usize = 16_384;

/// Carries messages between the services of one process, with no broker.
///
/// It confirms a message only once every subscription has handled it, or stored it as waiting or
/// dead. With an outbox and an inbox, that makes a durable bus. Clones share one set of queues.
#[derive(Clone)]
pub struct InMemory(Arc<Shared>);

struct Shared {
    queues: Mutex<HashMap<String, Arc<Queue>>>,
    capacity: Arc<Semaphore>,
    turns: Turns,
}

impl InMemory {
    /// A transport with room for 16,384 unconfirmed messages.
    pub fn new() -> Self {
        Self::with_capacity(DEFAULT_CAPACITY)
    }

    /// A transport with room for this many unconfirmed messages. When it is full, senders wait.
    pub fn with_capacity(messages: usize) -> Self {
        let capacity = Arc::new(Semaphore::new(messages.clamp(1, Semaphore::MAX_PERMITS)));
        Self(Arc::new(Shared { queues: Mutex::default(), capacity, turns: Turns::default() }))
    }

    fn queue(&self, spec: &SubscriptionSpec) -> Arc<Queue> {
        let mut queues = self.0.queues.lock();
        queues.entry(spec.group.clone()).or_insert_with(|| Arc::new(Queue::new(spec))).clone()
    }

    fn route(&self, message: &Message) -> Vec<Arc<Queue>> {
        let queues = self.0.queues.lock();
        let mut matching: Vec<_> =
            queues.values().filter(|queue| queue.wants(message)).cloned().collect();
        drop(queues);
        if message.needs_receiver() && !matching.iter().any(|queue| queue.takes_commands()) {
            matching.push(self.queue(&SubscriptionSpec::for_command(message.event_type())));
        }
        matching
    }
}

impl Default for InMemory {
    fn default() -> Self {
        Self::new()
    }
}

#[async_trait]
impl Transport for InMemory {
    fn capabilities(&self) -> Capabilities {
        Capabilities::in_process("memory")
    }

    async fn check(&self) -> Result<(), Error> {
        Ok(())
    }

    fn send(&self, messages: Vec<Message>) -> Outcomes {
        let (outcomes, mut receiver) = mpsc::unbounded_channel();
        let mut turn = self.0.turns.take();
        let transport = self.clone();
        let queueing = async move {
            turn.come().await;
            for (index, message) in messages.into_iter().enumerate() {
                let Ok(room) = transport.0.capacity.clone().acquire_owned().await else { break };
                let queues = transport.route(&message);
                if queues.is_empty() {
                    let _ = outcomes.send((index, SendOutcome::Unrouted));
                    continue;
                }
                let receipt = Arc::new(Receipt::new(index, queues.len(), outcomes.clone(), room));
                queues.iter().for_each(|queue| queue.push(message.clone(), receipt.clone()));
            }
            drop(turn);
        };
        let queueing = queueing.into_stream().filter_map(|()| std::future::ready(None));
        stream::select(queueing, stream::poll_fn(move |context| receiver.poll_recv(context)))
            .boxed()
    }

    async fn consume(&self, subscription: &SubscriptionSpec, sink: Sink) -> Result<(), Error> {
        let membership = {
            // It joins under the lock, so that the queue cannot be removed in between.
            let mut queues = self.0.queues.lock();
            let new = || Arc::new(Queue::new(subscription));
            let queue = queues.entry(subscription.group.clone()).or_insert_with(new).clone();
            for joined in subscription.joined_commands() {
                if queues.get(&joined.group).is_some_and(|own| !own.is_attended()) {
                    queues.remove(&joined.group).inspect(|own| own.pass_to(&queue));
                }
            }
            queue.join(Some(subscription), sink.clone())
        };
        let _temporary = (!subscription.durable).then(|| Temporary(self, &subscription.group));
        sink.ready();
        sink.closed().await;
        drop(membership);
        Ok(())
    }

    async fn bury(&self, _: &SubscriptionSpec, _: DeadLetter) -> Result<(), Error> {
        // The dead letter goes back to its publisher, as the outcome of the send.
        Ok(())
    }

    async fn dead_letters(&self, _: &str, _: usize) -> Result<Vec<DeadLetter>, Error> {
        Err(keeps_no_dead_letters())
    }

    async fn replay_dead_letters(&self, _: &str, _: usize) -> Result<usize, Error> {
        Err(keeps_no_dead_letters())
    }

    fn local_queues(&self) -> Option<&dyn LocalQueues> {
        Some(&*self.0)
    }
}

impl LocalQueues for Shared {
    fn subscriptions(&self) -> Vec<SubscriptionSpec> {
        self.queues.lock().values().filter_map(|queue| queue.subscription()).collect()
    }

    fn widen(&self, group: &str, patterns: &[Pattern]) {
        self.queues.lock().get(group).inspect(|queue| queue.widen(patterns));
    }

    fn unattended(&self) -> Vec<(SubscriptionSpec, Duration)> {
        self.queues.lock().values().filter_map(|queue| queue.unattended()).collect()
    }

    fn stand_in(&self, group: &str, sink: Sink) -> Option<Box<dyn Send>> {
        let queue = self.queues.lock().get(group)?.clone();
        Some(Box::new(queue.join(None, sink)))
    }

    fn remove(&self, group: &str) {
        let mut queues = self.queues.lock();
        if queues.get(group).is_some_and(|queue| !queue.is_attended()) {
            queues.remove(group).inspect(|queue| queue.discard());
        }
    }
}

fn keeps_no_dead_letters() -> Error {
    let reason = "the in-memory transport returns them to the publisher; an outbox keeps them";
    Error::new(ErrorKind::Setup, "read the broker's dead letters", reason)
}

/// Removes a temporary subscription's queue, however its consumer ends.
struct Temporary<'a>(&'a InMemory, &'a str);

impl Drop for Temporary<'_> {
    fn drop(&mut self) {
        let queue = self.0.0.queues.lock().remove(self.1);
        queue.inspect(|queue| queue.discard());
    }
}

ferrybox_core::opaque_debug!(InMemory);
