use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use futures_util::StreamExt;

use super::caller::{BrokerWait, HandlerWait};
use super::replies::Replies;
use crate::event::Refusal;
use crate::event_bus::{EventBus, no_outcome};
use crate::publisher::Publisher;
use crate::telemetry::{self, Metrics};
use crate::transport::SendOutcome;
use crate::transport::Transport;
use crate::{BoxError, Command, Envelope, Error, ErrorKind, EventId, Message, attribute};

/// Messages in one call to the transport.
const MAX_IN_FLIGHT: usize = 2000;

/// Publishes straight to a transport, with no outbox, and sends requests.
///
/// Nothing ties what it sends to a database transaction, and it does not retry.
///
/// ```
/// # use ferrybox_core as ferrybox;
/// use ferrybox::{Bus, Error, EventBus, Message, Transport};
///
/// async fn announce(transport: impl Transport) -> Result<(), Error> {
///     let bus = Bus::new("shop", transport);
///     let id = bus.publish(Message::raw("shop.cache_cleared", "{}")).await?;
///     Ok(println!("the broker has {id}"))
/// }
/// ```
#[derive(Clone)]
pub struct Bus {
    transport: Arc<dyn Transport>,
    publisher: Publisher,
    timeout: Duration,
    replies: Arc<Replies>,
    metrics: Metrics,
}

impl Bus {
    /// A bus that names `source` as the origin of its messages.
    pub fn new(source: &str, transport: impl Transport) -> Self {
        let transport: Arc<dyn Transport> = Arc::new(transport);
        Self {
            publisher: Publisher::new(source),
            timeout: Duration::from_secs(30),
            replies: Arc::new(Replies::new(transport.clone())),
            metrics: Metrics::new(transport.capabilities().system),
            transport,
        }
    }

    /// How long to wait for a confirmation, or for a reply. The default is 30 s.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// The limit on a message with its headers. The default is 950,000 bytes.
    #[must_use]
    pub fn max_message_bytes(mut self, max_bytes: usize) -> Self {
        self.publisher.set_max_bytes(max_bytes);
        self
    }

    /// Runs `hook` on each message before it is sent. It may change the message, or refuse it.
    #[must_use]
    pub fn on_publish(
        mut self,
        hook: impl Fn(Message) -> Result<Message, BoxError> + Send + Sync + 'static,
    ) -> Self {
        self.publisher.add_hook(hook);
        self
    }

    /// Sends a command and waits for its reply.
    ///
    /// The error's kind is [`Handler`](ErrorKind::Handler) if the handler refused or gave up,
    /// [`TimedOut`](ErrorKind::TimedOut) if no reply came, and
    /// [`Unavailable`](ErrorKind::Unavailable) if the broker did not confirm the command. After
    /// either of the last two, the command may still take effect.
    pub async fn request<C: Command>(&self, command: C) -> Result<C::Reply, Error> {
        self.request_with(Envelope::new(command)).await.map(Envelope::into_event)
    }

    /// Like [`request`](Self::request), with the envelopes of both the command and its reply.
    pub async fn request_with<C: Command>(
        &self,
        mut command: Envelope<C>,
    ) -> Result<Envelope<C::Reply>, Error> {
        command.metadata_mut().set(attribute::REPLY_TO, self.replies.address());
        let command = self.publisher.prepare(command)?;
        let attempted = || format!("get a reply to {}", C::NAME);
        let mut is_sent = self.transport.capabilities().in_process;
        let exchange = async {
            let _for_receiver = HandlerWait::start();
            let for_broker = BrokerWait::start();
            let expected = self.replies.expect(&command).await;
            for_broker.answered(expected.as_ref().err());
            let mut pending = expected?;
            // In memory the confirmation comes only after the handler, so either may be first.
            tokio::select! {
                biased;
                reply = pending.arrival() => return reply,
                mut sent = self.send_wave(vec![command]) => match sent.pop() {
                    // That may be any subscription's failure. Only the receiver answers.
                    Some(Err(error)) if error.kind() != ErrorKind::Handler => return Err(error),
                    _ => {}
                },
            }
            is_sent = true;
            pending.arrival().await
        };
        let mut reply = tokio::time::timeout(self.timeout, exchange).await.map_err(|_| {
            let (kind, what) = match is_sent {
                true => (ErrorKind::TimedOut, "none came"),
                false => (ErrorKind::Unavailable, "the broker did not take the command"),
            };
            Error::new(kind, attempted(), format!("{what} in {:?}", self.timeout))
        })??;
        // A reply shows that the broker is there, even if its confirmation was slow.
        BrokerWait::start().answered(None);
        if let Some(reason) = reply.attribute(attribute::REPLY_ERROR) {
            let cause: BoxError = match serde_json::from_slice(reply.payload()) {
                Ok(Some(json)) => Refusal { text: reason.to_owned(), json }.into(),
                _ => reason.into(),
            };
            return Err(Error::new(ErrorKind::Handler, attempted(), cause));
        }
        reply.metadata_mut().event_type = <C::Reply as crate::Event>::NAME.to_owned();
        reply.decode()
    }

    /// Sends prepared messages at once, and waits for all their outcomes without a limit.
    pub(crate) async fn send_wave(&self, messages: Vec<Message>) -> Vec<Result<EventId, Error>> {
        let mut results = vec![None; messages.len()];
        self.send_into(messages, &mut results).await;
        results.into_iter().map(|result| result.unwrap_or_else(no_outcome)).collect()
    }

    async fn send_into(
        &self,
        messages: Vec<Message>,
        results: &mut [Option<Result<EventId, Error>>],
    ) {
        let mut spans: Vec<_> = messages
            .iter()
            .map(|message| telemetry::send_span(message, &*self.transport))
            .collect();
        let started = Instant::now();
        let in_process = self.transport.capabilities().in_process;
        let _for_handlers = in_process.then(HandlerWait::start);
        let for_broker = (!in_process).then(BrokerWait::start);
        let mut outcomes = self.transport.send(messages.clone());
        while let Some((index, outcome)) = outcomes.next().await {
            let Some(message) = messages.get(index) else { continue };
            let is_optional = message.attribute(crate::attribute::OPTIONAL).is_some();
            let outcome = match outcome {
                SendOutcome::Unrouted if is_optional && message.may_go_unheard() => {
                    SendOutcome::Confirmed
                }
                outcome => outcome,
            };
            telemetry::end_send(spans[index].take(), &outcome);
            self.metrics.sent(1, started.elapsed(), &outcome);
            let result = outcome.into_result(|| format!("publish {}", message.event_type()));
            results[index] = Some(result.map(|()| message.id()));
        }
        if let Some(wait) = for_broker {
            wait.answered(results.iter().flatten().find_map(|result| result.as_ref().err()));
        }
    }
}

#[async_trait]
impl EventBus for Bus {
    async fn publish_messages(&self, messages: Vec<Message>) -> Vec<Result<EventId, Error>> {
        let mut results: Vec<_> = messages.iter().map(|_| no_outcome()).collect();
        let mut lines = Lines::new(self.transport.capabilities().in_process);
        for (index, message) in messages.into_iter().enumerate() {
            lines.push(index, message.key().map(str::to_owned), self.publisher.prepare(message));
        }
        while let Some(wave) = lines.next_wave(&mut results) {
            let (indexes, messages): (Vec<_>, Vec<_>) = wave.into_iter().unzip();
            let mut outcomes = vec![None; messages.len()];
            let sending = self.send_into(messages, &mut outcomes);
            let timed_out = tokio::time::timeout(self.timeout, sending).await.is_err();
            for (index, outcome) in indexes.into_iter().zip(outcomes) {
                results[index] = outcome.unwrap_or_else(no_outcome);
            }
            if timed_out {
                break;
            }
        }
        results
    }
}

/// One call's messages by key, so that none is sent before the one ahead of it is confirmed.
struct Lines {
    gapless: bool,
    by_key: HashMap<String, usize>,
    lines: Vec<Line>,
}

#[derive(Default)]
struct Line {
    last_sent: Option<usize>,
    unsent: VecDeque<(usize, Result<Message, Error>)>,
}

impl Lines {
    fn new(gapless: bool) -> Self {
        Self { gapless, by_key: HashMap::new(), lines: Vec::new() }
    }

    fn push(&mut self, index: usize, key: Option<String>, message: Result<Message, Error>) {
        let new = self.lines.len();
        let line = key.map_or(new, |key| *self.by_key.entry(key).or_insert(new));
        if line == new {
            self.lines.push(Line::default());
        }
        self.lines[line].unsent.push_back((index, message));
    }

    fn next_wave(
        &mut self,
        results: &mut [Result<EventId, Error>],
    ) -> Option<Vec<(usize, Message)>> {
        let mut wave = Vec::new();
        for line in &mut self.lines {
            let mut blocked = line.last_sent.and_then(|index| holds_back(&results[index]));
            while wave.len() < MAX_IN_FLIGHT
                && let Some((index, message)) = line.unsent.pop_front()
            {
                match (&blocked, message) {
                    (Some(earlier), _) => results[index] = Err(earlier.clone()),
                    (None, Err(error)) => {
                        results[index] = Err(error);
                        blocked = holds_back(&results[index]);
                    }
                    (None, Ok(message)) => {
                        wave.push((index, message));
                        line.last_sent = Some(index);
                        if !self.gapless {
                            break;
                        }
                    }
                }
            }
        }
        self.lines.retain(|line| !line.unsent.is_empty());
        (!wave.is_empty()).then_some(wave)
    }
}

/// The error for the successors of a message with this result, if they must not be sent.
fn holds_back(result: &Result<EventId, Error>) -> Option<Error> {
    let error = result.as_ref().err()?;
    let arrived = matches!(error.kind(), ErrorKind::Unrouted | ErrorKind::Handler);
    (!arrived)
        .then(|| Error::new(error.kind(), "publish after an earlier one of its key", error.clone()))
}

opaque_debug!(Bus);
