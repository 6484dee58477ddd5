use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use ferrybox_core::transport::{DeadLetter, Received, Settle, Sink, SubscriptionSpec};
use ferrybox_core::{Message, Pattern};
use parking_lot::Mutex;

use crate::receipt::Receipt;

/// One subscription's messages, shared out among its consumers.
pub(crate) struct Queue(Mutex<State>);

struct State {
    /// The latest consumer's, with the patterns of all consumers and `kept`.
    spec: SubscriptionSpec,
    /// What other versions of the subscription take.
    kept: Vec<Pattern>,
    was_joined: bool,
    is_discarded: bool,
    last_left: Instant,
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
    /// `None` for a stand-in.
    patterns: Option<Vec<Pattern>>,
    sink: Sink,
    unsettled: HashMap<u64, Copy>,
    gone: Arc<AtomicBool>,
}

impl State {
    fn is_attended(&self) -> bool {
        self.consumers.values().any(|consumer| consumer.patterns.is_some())
    }

    /// With no consumer, it goes on taking what the last one took.
    fn gather_patterns(&mut self) {
        let mut patterns = if self.is_attended() { Vec::new() } else { self.spec.patterns.clone() };
        let of_consumers = self.consumers.values().flat_map(|one| one.patterns.iter().flatten());
        patterns.extend(of_consumers.chain(&self.kept).cloned());
        patterns.sort();
        patterns.dedup();
        self.spec.patterns = patterns;
    }
}

impl Queue {
    pub(crate) fn new(spec: &SubscriptionSpec) -> Self {
        let (undelivered, consumers, owners) = Default::default();
        Self(Mutex::new(State {
            spec: spec.clone(),
            kept: Vec::new(),
            was_joined: false,
            is_discarded: false,
            last_left: Instant::now(),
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
        if state.is_discarded {
            return receipt.settle(None);
        }
        state.numbered += 1;
        let number = state.numbered;
        state.undelivered.insert(number, Copy { message, receipt });
        self.deliver(&mut state);
    }

    /// Gives another queue all that no consumer has yet.
    pub(crate) fn pass_to(&self, other: &Arc<Self>) {
        let undelivered = std::mem::take(&mut self.0.lock().undelivered);
        undelivered.into_values().for_each(|copy| other.push(copy.message, copy.receipt));
    }

    pub(crate) fn widen(&self, patterns: &[Pattern]) {
        let mut state = self.0.lock();
        if state.spec.keeps_earlier_patterns && state.kept != patterns {
            state.kept = patterns.to_vec();
            state.gather_patterns();
        }
    }

    pub(crate) fn is_attended(&self) -> bool {
        self.0.lock().is_attended()
    }

    /// Its subscription and for how long it has had no consumer, if messages wait for one that left.
    pub(crate) fn unattended(&self) -> Option<(SubscriptionSpec, Duration)> {
        let state = self.0.lock();
        let is_left =
            state.was_joined && state.consumers.is_empty() && !state.undelivered.is_empty();
        is_left.then(|| (state.spec.clone(), state.last_left.elapsed()))
    }

    /// A consumer with no `spec` stands in for one that has left.
    pub(crate) fn join(self: Arc<Self>, spec: Option<&SubscriptionSpec>, sink: Sink) -> Membership {
        let mut state = self.0.lock();
        state.numbered += 1;
        let (consumer, patterns) = (state.numbered, spec.map(|spec| spec.patterns.clone()));
        let (unsettled, gone) = Default::default();
        state.consumers.insert(consumer, Consumer { patterns, sink, unsettled, gone });
        if let Some(spec) = spec {
            state.kept = std::mem::replace(&mut state.spec, spec.clone()).patterns;
            state
                .kept
                .retain(|kept| spec.keeps_earlier_patterns && !spec.has_dropped(kept.as_str()));
            state.was_joined = true;
            state.gather_patterns();
        }
        self.deliver(&mut state);
        drop(state);
        Membership { queue: self, consumer }
    }

    /// Lets go of everything, so that no sender waits for a subscription that has ended.
    pub(crate) fn discard(&self) {
        let mut state = self.0.lock();
        state.is_discarded = true;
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
            if consumer.patterns.is_some() {
                state.last_left = Instant::now();
                state.gather_patterns();
            }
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
