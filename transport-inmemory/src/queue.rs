use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ferrybox_core::Message;
use ferrybox_core::transport::{DeadLetter, Received, Settle, Sink, SubscriptionSpec};
use parking_lot::Mutex;

use crate::receipt::Receipt;

/// One subscription's messages, shared out among its consumers.
pub(crate) struct Queue(Mutex<State>);

struct State {
    spec: SubscriptionSpec,
    was_joined: bool,
    numbered: u64,
    undelivered: BTreeMap<u64, Copy>,
    consumers: BTreeMap<u64, Consumer>,
    /// For each key with unsettled messages, the consumer that has them and how many it has.
    owners: HashMap<String, (u64, usize)>,
}

struct Copy {
    message: Message,
    receipt: Arc<Receipt>,
}

struct Consumer {
    sink: Sink,
    unsettled: HashMap<u64, Copy>,
    gone: Arc<AtomicBool>,
}

impl Queue {
    pub(crate) fn new(spec: &SubscriptionSpec) -> Self {
        let (undelivered, consumers, owners) = Default::default();
        Self(Mutex::new(State {
            spec: spec.clone(),
            was_joined: false,
            numbered: 0,
            undelivered,
            consumers,
            owners,
        }))
    }

    pub(crate) fn wants(&self, message: &Message) -> bool {
        self.0.lock().spec.wants(message)
    }

    /// `None` for commands whose receiver has not come yet.
    pub(crate) fn subscription(&self) -> Option<SubscriptionSpec> {
        let state = self.0.lock();
        state.was_joined.then(|| state.spec.clone())
    }

    pub(crate) fn takes_commands(&self) -> bool {
        self.0.lock().spec.takes_commands()
    }

    pub(crate) fn push(self: &Arc<Self>, message: Message, receipt: Arc<Receipt>) {
        let mut state = self.0.lock();
        state.numbered += 1;
        let number = state.numbered;
        state.undelivered.insert(number, Copy { message, receipt });
        self.deliver(&mut state);
    }

    pub(crate) fn join(self: Arc<Self>, spec: &SubscriptionSpec, sink: Sink) -> Membership {
        let mut state = self.0.lock();
        (state.spec, state.was_joined) = (spec.clone(), true);
        state.numbered += 1;
        let consumer = state.numbered;
        state
            .consumers
            .insert(consumer, Consumer { sink, unsettled: HashMap::new(), gone: Arc::default() });
        self.deliver(&mut state);
        drop(state);
        Membership { queue: self, consumer }
    }

    /// Lets go of everything, so that no sender waits for a subscription that has ended.
    pub(crate) fn discard(&self) {
        let mut state = self.0.lock();
        let consumers = std::mem::take(&mut state.consumers).into_values();
        let unsettled = consumers.flat_map(|consumer| consumer.unsettled.into_values());
        for copy in unsettled.chain(std::mem::take(&mut state.undelivered).into_values()) {
            copy.receipt.settle(None);
        }
    }

    fn deliver(self: &Arc<Self>, state: &mut State) {
        let State { spec, undelivered, consumers, owners, .. } = state;
        while let Some(first) = undelivered.first_entry() {
            let key = first.get().message.key().filter(|_| spec.ordered);
            let owner = key.and_then(|key| owners.get(key)).map(|(owner, _)| *owner);
            let chosen = consumers
                .iter_mut()
                .filter(|(id, consumer)| {
                    owner.is_none_or(|owner| owner == **id) && consumer.sink.has_room()
                })
                .min_by_key(|(_, consumer)| consumer.unsettled.len());
            let Some((&id, consumer)) = chosen else { break };
            if let Some(key) = key {
                owners.entry(key.to_owned()).or_insert((id, 0)).1 += 1;
            }
            let (number, copy) = first.remove_entry();
            let received = Received::Message(copy.message.clone());
            consumer.unsettled.insert(number, copy);
            let gone = consumer.gone.clone();
            consumer
                .sink
                .deliver(received, Unsettled { queue: self.clone(), consumer: id, number, gone });
        }
        let unsettled: usize = consumers.values().map(|consumer| consumer.unsettled.len()).sum();
        for consumer in consumers.values() {
            consumer.sink.report_lag((undelivered.len() + unsettled) as u64);
        }
    }
}

/// A consumer's place in a queue. Dropping it returns what the consumer has not settled.
pub(crate) struct Membership {
    queue: Arc<Queue>,
    consumer: u64,
}

impl Drop for Membership {
    fn drop(&mut self) {
        let mut state = self.queue.0.lock();
        if let Some(consumer) = state.consumers.remove(&self.consumer) {
            consumer.gone.store(true, Ordering::SeqCst);
            state.undelivered.extend(consumer.unsettled);
        }
        state.owners.retain(|_, (owner, _)| *owner != self.consumer);
        self.queue.deliver(&mut state);
    }
}

struct Unsettled {
    queue: Arc<Queue>,
    consumer: u64,
    number: u64,
    gone: Arc<AtomicBool>,
}

impl Unsettled {
    fn settle(&self, failure: Option<DeadLetter>) {
        let mut state = self.queue.0.lock();
        let consumer = state.consumers.get_mut(&self.consumer);
        let Some(copy) = consumer.and_then(|consumer| consumer.unsettled.remove(&self.number))
        else {
            return;
        };
        if let Some(key) = copy.message.key()
            && let Some((_, count)) = state.owners.get_mut(key)
        {
            *count -= 1;
            if *count == 0 {
                state.owners.remove(key);
            }
        }
        copy.receipt.settle(failure);
        self.queue.deliver(&mut state);
    }
}

impl Settle for Unsettled {
    fn ack(self: Box<Self>) {
        self.settle(None);
    }

    fn fail(self: Box<Self>, letter: DeadLetter) {
        self.settle(Some(letter));
    }

    fn is_revoked(&self) -> bool {
        self.gone.load(Ordering::SeqCst)
    }
}
