//! A broker whose every answer the test decides.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use ferrybox::cloudevents::WireMessage;
use ferrybox::transport::{
    Capabilities, Outcomes, Received, SendOutcome, Settle, Sink, SubscriptionSpec, async_trait,
};
use ferrybox::{DeadLetter, Error, ErrorKind, Message, Transport};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt, future};
use parking_lot::Mutex;

use crate::Step;

#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    Confirm,
    ConfirmSlowly,
    Refuse,
    Lose,
    /// It arrives, and its confirmation is lost.
    LoseConfirmation,
    Hang,
    /// Its outcome is reported for a message that does not exist.
    Forget,
}

type Script = dyn Fn(&Message) -> Fate + Send + Sync;

#[derive(Clone)]
pub struct Scripted {
    script: Arc<Script>,
    pub arrived: Arc<Mutex<Vec<Message>>>,
    pub is_down: Arc<AtomicBool>,
    incoming: Vec<WireMessage>,
    gate: Option<tokio::sync::watch::Receiver<bool>>,
}

struct Forgotten;

impl Settle for Forgotten {
    fn ack(self: Box<Self>) {}
}

fn outage() -> Error {
    Error::new(ErrorKind::Unavailable, "reach the broker", "it is away")
}

impl Scripted {
    pub fn new(script: impl Fn(&Message) -> Fate + Send + Sync + 'static) -> Self {
        Self {
            script: Arc::new(script),
            arrived: Arc::default(),
            is_down: Arc::default(),
            incoming: Vec::new(),
            gate: None,
        }
    }

    pub fn reliable() -> Self {
        Self::new(|_| Fate::Confirm)
    }

    /// The same broker, as a relay with other luck sees it.
    pub fn with_script(&self, script: impl Fn(&Message) -> Fate + Send + Sync + 'static) -> Self {
        Self { script: Arc::new(script), ..self.clone() }
    }

    /// Gives each subscription these messages.
    pub fn delivering(self, incoming: impl IntoIterator<Item = WireMessage>) -> Self {
        Self { incoming: incoming.into_iter().collect(), ..self }
    }

    /// Holds every answer back until the gate is open.
    pub fn confirming_once(self, gate: tokio::sync::watch::Receiver<bool>) -> Self {
        Self { gate: Some(gate), ..self }
    }

    pub fn count(&self) -> usize {
        self.arrived.lock().len()
    }

    pub fn first_arrivals(&self) -> BTreeMap<String, Vec<i64>> {
        let (mut seen, mut by_key) = (HashSet::new(), BTreeMap::<_, Vec<_>>::new());
        for message in self.arrived.lock().iter().filter(|message| seen.insert(message.id())) {
            let Step { key, number } = message.decode::<Step>().unwrap().into_event();
            by_key.entry(key).or_default().push(number);
        }
        by_key
    }

    pub fn of(&self, key: &str) -> Vec<i64> {
        self.first_arrivals().remove(key).unwrap_or_default()
    }
}

#[async_trait]
impl Transport for Scripted {
    fn capabilities(&self) -> Capabilities {
        Capabilities::log("scripted")
    }

    async fn check(&self) -> Result<(), Error> {
        if self.is_down.load(SeqCst) { Err(outage()) } else { Ok(()) }
    }

    fn send(&self, messages: Vec<Message>) -> Outcomes {
        // Backwards, because a broker owes no order to messages that are in flight together.
        let sends = messages.into_iter().enumerate().rev().map(|(index, message)| {
            let fate = if self.is_down.load(SeqCst) { Fate::Lose } else { (self.script)(&message) };
            if matches!(fate, Fate::Confirm | Fate::ConfirmSlowly | Fate::LoseConfirmation) {
                self.arrived.lock().push(message);
            }
            let outcome = match fate {
                Fate::Hang => return future::pending().boxed(),
                Fate::Forget => return future::ready((usize::MAX, SendOutcome::Confirmed)).boxed(),
                Fate::ConfirmSlowly => {
                    return tokio::time::sleep(crate::ms(50))
                        .map(move |()| (index, SendOutcome::Confirmed))
                        .boxed();
                }
                Fate::Confirm => SendOutcome::Confirmed,
                Fate::Refuse => {
                    SendOutcome::Refused(Error::new(ErrorKind::Refused, "send", "it is too ugly"))
                }
                Fate::Lose | Fate::LoseConfirmation => SendOutcome::Unknown(outage()),
            };
            future::ready((index, outcome)).boxed()
        });
        let (outcomes, gate) = (sends.collect::<FuturesUnordered<_>>(), self.gate.clone());
        let opened = async move {
            if let Some(mut gate) = gate {
                let _ = gate.wait_for(|open| *open).await;
            }
            outcomes
        };
        opened.flatten_stream().boxed()
    }

    async fn consume(&self, _: &SubscriptionSpec, sink: Sink) -> Result<(), Error> {
        sink.ready();
        self.incoming.iter().for_each(|wire| sink.deliver(Received::Wire(wire.clone()), Forgotten));
        sink.closed().await;
        Ok(())
    }

    async fn bury(&self, _: &SubscriptionSpec, _: DeadLetter) -> Result<(), Error> {
        Err(outage())
    }

    async fn dead_letters(&self, _: &str, _: usize) -> Result<Vec<DeadLetter>, Error> {
        Err(outage())
    }

    async fn replay_dead_letters(&self, _: &str, _: usize) -> Result<usize, Error> {
        Err(outage())
    }
}
