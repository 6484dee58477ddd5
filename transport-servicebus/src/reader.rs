//! Feeds a sink from one link, and keeps the locks of what it holds.
//!
//! A session has one reader at a time, which keeps order whatever happens here. But the service
//! leaves it with that reader for good. So each has it for a turn, and then hands it back.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use fe2o3_amqp::link::RecvError;
use fe2o3_amqp::link::delivery::{Delivery, DeliveryInfo};
use fe2o3_amqp::types::definitions::{self, ErrorCondition};
use fe2o3_amqp::types::messaging::Body;
use fe2o3_amqp::types::primitives::{Array, Value};
use ferrybox_core::transport::{Received, Settle, Sink};
use ferrybox_core::uuid::Uuid;
use ferrybox_core::{Error, ErrorKind};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::failure::{link_ended, unavailable};
use crate::links::{Inlet, Steward};
use crate::requests::map;
use crate::wire;

const LOCKS_AT_ONCE: usize = 100;
/// While other sessions wait for a reader, one that has had nothing for this long is handed back.
const QUIET_TIME: Duration = Duration::from_millis(200);

/// What the readers of one entity share.
pub(crate) struct Terms<'c> {
    pub(crate) steward: Steward<'c>,
    pub(crate) sink: Sink,
    pub(crate) lock: Duration,
    /// How many messages a reader may fetch beyond what the sink has room for.
    pub(crate) ahead: u32,
}

/// The time until which a reader is sure of its locks. Once that has passed, it stays passed.
struct Certainty(Mutex<Instant>);

impl Certainty {
    fn has_lapsed(&self) -> bool {
        Instant::now() > *self.0.lock()
    }

    fn extend(&self, until: Instant) {
        let mut present = self.0.lock();
        if Instant::now() <= *present {
            *present = until;
        }
    }
}

struct Receipt {
    id: u32,
    acks: mpsc::UnboundedSender<u32>,
    certainty: Arc<Certainty>,
}

impl Settle for Receipt {
    fn ack(self: Box<Self>) {
        let _ = self.acks.send(self.id);
    }

    fn is_revoked(&self) -> bool {
        self.acks.is_closed() || self.certainty.has_lapsed()
    }
}

pub(crate) struct Reader<'t> {
    terms: &'t Terms<'t>,
    inlet: Inlet,
    /// Every message that it has and has not settled, and when that came.
    held: BTreeMap<u32, (DeliveryInfo, Instant)>,
    /// Those of them that the sink has had no room for.
    fetched: VecDeque<(u32, Received)>,
    acks: (mpsc::UnboundedSender<u32>, mpsc::UnboundedReceiver<u32>),
    certainty: Arc<Certainty>,
    turn_ends: Instant,
    last_activity: Instant,
    /// Whether it makes way as soon as it has nothing to do.
    is_crowded: bool,
}

impl<'t> Reader<'t> {
    pub(crate) fn new(terms: &'t Terms<'t>, inlet: Inlet, is_crowded: bool) -> Self {
        let now = Instant::now();
        Self {
            terms,
            inlet,
            held: BTreeMap::new(),
            fetched: VecDeque::new(),
            acks: mpsc::unbounded_channel(),
            certainty: Arc::new(Certainty(Mutex::new(now + terms.lock - terms.step()))),
            turn_ends: now + terms.turn(),
            last_activity: now,
            is_crowded,
        }
    }

    /// Reads until the sink is closed, the turn is over, or the link or a lock is lost. It fails only
    /// if the next reader would fare no better.
    pub(crate) async fn run(mut self) -> Result<(), Error> {
        let read = self.read().await;
        if let Err(error) = &read {
            tracing::warn!(%error, "what was not settled comes again");
            // So that a fault that comes at once does not come in a tight loop.
            self.acks.1.close();
            tokio::time::sleep(QUIET_TIME).await;
        }
        self.acks.1.close();
        while let Ok(id) = self.acks.1.try_recv() {
            drop(self.complete(id).await);
        }
        // A session's end frees its messages. Others would stay locked.
        if self.inlet.session_id.is_none() {
            for (delivery, _) in std::mem::take(&mut self.held).into_values() {
                drop(self.inlet.receiver.release(delivery).await);
            }
        }
        self.inlet.close().await;
        match read {
            Err(error) if error.kind() == ErrorKind::Refused => Err(error),
            _ => Ok(()),
        }
    }

    async fn read(&mut self) -> Result<(), Error> {
        let (sink, step) = (&self.terms.sink, self.terms.step());
        let mut renew_at = Instant::now() + step;
        loop {
            if self.certainty.has_lapsed() {
                return Err(unavailable(self.attempted(), "its lock could not be renewed in time"));
            }
            let is_leaving = self.is_leaving();
            if is_leaving && self.held.len() == self.fetched.len() {
                return Ok(());
            }
            if !is_leaving {
                self.hand_over();
                self.give_credit().await?;
            }
            tokio::select! {
                biased;
                () = sink.closed() => return Ok(()),
                () = tokio::time::sleep_until(renew_at) => {
                    let is_renewed = self.renew().await;
                    renew_at = Instant::now() + if is_renewed { step } else { step / 4 };
                }
                Some(id) = self.acks.1.recv() => self.complete(id).await?,
                delivery = self.inlet.receiver.recv() => self.keep(delivery).await?,
                () = sink.room(), if !is_leaving && !self.fetched.is_empty() => {}
                () = tokio::time::sleep(QUIET_TIME), if self.is_crowded => {}
            }
        }
    }

    fn attempted(&self) -> String {
        format!("read {}", self.terms.steward.entity)
    }

    /// After its turn it hands nothing more over, and waits for what is being handled. If that makes
    /// no progress, it takes another turn, so that one key does not hold up the others.
    fn is_leaving(&mut self) -> bool {
        let now = Instant::now();
        if self.inlet.session_id.is_none() {
            return false;
        }
        let is_stuck = now >= self.turn_ends.max(self.last_activity) + self.terms.step();
        if is_stuck && self.held.len() > self.fetched.len() {
            self.turn_ends = now + self.terms.turn();
        }
        let is_idle = self.held.is_empty() && now >= self.last_activity + QUIET_TIME;
        now >= self.turn_ends || (self.is_crowded && is_idle)
    }

    fn hand_over(&mut self) {
        while self.terms.sink.has_room()
            && let Some((id, received)) = self.fetched.pop_front()
        {
            let (acks, certainty) = (self.acks.0.clone(), self.certainty.clone());
            self.terms.sink.deliver(received, Receipt { id, acks, certainty });
        }
    }

    /// It only ever adds to the credit, since messages may be on their way under what it gave before.
    async fn give_credit(&mut self) -> Result<(), Error> {
        let wanted = self.terms.ahead.saturating_sub(self.fetched.len() as u32);
        if wanted > 0 && self.inlet.receiver.credit() <= wanted / 2 {
            let given = self.inlet.receiver.set_credit(wanted).await;
            given.map_err(|cause| unavailable(self.attempted(), cause))?;
        }
        Ok(())
    }

    async fn keep(
        &mut self,
        delivery: Result<Delivery<Body<Value>>, RecvError>,
    ) -> Result<(), Error> {
        self.last_activity = Instant::now();
        match delivery {
            Ok(delivery) => {
                let (info, message) = delivery.into_parts();
                self.fetched.push_back((info.delivery_id(), wire::read(message)));
                self.held.insert(info.delivery_id(), (info, self.last_activity));
                Ok(())
            }
            // The client does not give up its bytes, so only the service can keep it.
            Err(RecvError::MessageDecode(unreadable)) => {
                let reason = format!("ferrybox could not decode it: {}", unreadable.source);
                let condition = ErrorCondition::Custom("com.microsoft:dead-letter".into());
                let why = [("DeadLetterReason".into(), Value::String(reason.clone()))];
                let error =
                    definitions::Error::new(condition, reason, Some(why.into_iter().collect()));
                let buried = self.inlet.receiver.reject(unreadable.info, error).await;
                buried.map_err(|cause| unavailable(self.attempted(), cause))
            }
            Err(RecvError::MessageSizeExceeded(cause)) => {
                let reason =
                    format!("its next message is too large to receive, so remove it: {cause}");
                Err(Error::new(ErrorKind::Refused, self.attempted(), reason))
            }
            Err(RecvError::LinkStateError(cause)) => Err(link_ended(&self.attempted(), cause)),
            Err(cause) => Err(unavailable(self.attempted(), cause)),
        }
    }

    async fn complete(&mut self, id: u32) -> Result<(), Error> {
        self.last_activity = Instant::now();
        let Some((delivery, _)) = self.held.remove(&id) else { return Ok(()) };
        let completed = self.inlet.receiver.accept(delivery).await;
        completed.map_err(|cause| unavailable(self.attempted(), cause))
    }

    /// A failure, such as throttling, is tried again for as long as the locks last.
    async fn renew(&mut self) -> bool {
        let (began, step) = (Instant::now(), self.terms.step());
        let requests = match &self.inlet.session_id {
            Some(id) => vec![("renew-session-lock", map([("session-id", id.as_str().into())]))],
            None => {
                let aging = self.held.values().filter(|(_, came)| *came + step <= began);
                let tokens: Vec<_> =
                    aging.filter_map(|(delivery, _)| lock_token(delivery)).collect();
                let request = |some: &[Value]| map([("lock-tokens", Array(some.to_vec()).into())]);
                tokens.chunks(LOCKS_AT_ONCE).map(|some| ("renew-lock", request(some))).collect()
            }
        };
        for (operation, body) in requests {
            let link = Some(self.inlet.receiver.name());
            if let Err(error) = self.terms.steward.ask(operation, link, body).await {
                tracing::debug!(%error, "a lock was not renewed");
                return false;
            }
        }
        self.certainty.extend(began + self.terms.lock - step);
        true
    }
}

impl Terms<'_> {
    /// The time between two renewals.
    fn step(&self) -> Duration {
        self.lock / 4
    }

    fn turn(&self) -> Duration {
        self.lock.mul_f64(0.25 + fastrand::f64() / 2.0)
    }
}

/// The delivery's tag is its lock token, in .NET's order of bytes.
fn lock_token(delivery: &DeliveryInfo) -> Option<Value> {
    let token = Uuid::from_slice_le(delivery.delivery_tag()).ok()?;
    Some(Value::Uuid(token.into_bytes().into()))
}
