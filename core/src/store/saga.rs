//! A saga's instance as it is stored, and the changes to it.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use async_trait::async_trait;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{CorrelationId, Error, ErrorKind, EventId, Message, TenantId, attribute};

const LONGEST_HISTORY: usize = 20;

/// Stands for one instance: its saga, its tenant and its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SagaId(Uuid);

impl SagaId {
    /// That of the instance `id` of this saga and tenant.
    pub fn of(saga: &str, tenant: Option<&str>, id: impl fmt::Display) -> Self {
        // Stored instances depend on it, so it can never change.
        let name = format!("saga\0{saga}\0{}\0{id}", tenant.unwrap_or_default());
        Self(Uuid::new_v5(&Uuid::nil(), name.as_bytes()))
    }

    /// As a UUID.
    pub fn as_uuid(self) -> Uuid {
        self.0
    }
}

impl From<Uuid> for SagaId {
    fn from(id: Uuid) -> Self {
        Self(id)
    }
}

impl fmt::Display for SagaId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for SagaId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        text.parse()
            .map(Self)
            .map_err(|cause| Error::new(ErrorKind::Invalid, "read a saga's id", cause))
    }
}

/// Whom an answer or a timer is for.
#[derive(Clone, Copy, Debug)]
pub struct Address<'m> {
    /// The saga, which is also its subscription.
    pub saga: &'m str,
    /// The instance.
    pub instance: SagaId,
    /// When that started, in microseconds, which tells it from a later one with its id.
    pub started: i64,
    /// The command that it answers; `None` for a timer.
    pub command: Option<&'m str>,
}

impl<'m> Address<'m> {
    /// The one that `message` has.
    pub fn of(message: &'m Message) -> Option<Self> {
        let (saga, rest) = message.attribute(attribute::TO_SAGA)?.split_once('/')?;
        let (instance, command) = rest.split_once('/')?;
        let (instance, started) = instance.split_once('.')?;
        Some(Self {
            saga,
            instance: instance.parse().ok()?,
            started: started.parse().ok()?,
            command: Some(command).filter(|name| !name.is_empty()),
        })
    }
}

/// One instance's row.
#[derive(Clone, Debug)]
pub struct Instance {
    /// Its key.
    pub instance: SagaId,
    /// Its saga.
    pub saga: String,
    /// Its tenant.
    pub tenant: Option<TenantId>,
    /// Its id within those.
    pub id: String,
    /// Its state's label, or one of the constants here.
    pub status: String,
    /// When it got that status.
    pub since: Timestamp,
    /// From when its retention counts, if it is not open.
    pub spent_at: Option<Timestamp>,
    /// That of its start, and of all that it sends.
    pub correlation_id: CorrelationId,
    /// Its latest state, with that state's name as the type. It is `null` before the start.
    pub state: Message,
    /// The rest.
    pub notes: Notes,
}

impl Instance {
    /// It has only messages that came early.
    pub const UNSTARTED: &str = "unstarted";
    /// A step has ended it.
    pub const DONE: &str = "done";
    /// An operator has.
    pub const ABORTED: &str = "aborted";

    /// The type of its timer for the first kept message to be dead.
    pub const OVERDUE: &str = "ferrybox.saga.overdue";

    /// The instance of `message` that has this id, before its start.
    pub fn unstarted(saga: &str, id: String, message: &Message) -> Self {
        Self {
            instance: SagaId::of(saga, message.tenant().map(TenantId::as_str), &id),
            saga: saga.to_owned(),
            tenant: message.tenant().cloned(),
            id,
            status: Self::UNSTARTED.to_owned(),
            since: message.time(),
            spent_at: None,
            correlation_id: message.correlation_id().clone(),
            state: Message::raw("", "null"),
            notes: Notes::default(),
        }
    }

    /// Notes whether its id has one of the sensitive values of `message`.
    pub fn check_id_against(&mut self, message: &Message) {
        let secrets = message.secrets();
        self.notes.hides_id |= secrets.has(&self.id) || secrets.hide(&self.id) != self.id;
    }

    /// Whether it has started.
    pub fn has_started(&self) -> bool {
        self.status != Self::UNSTARTED
    }

    /// Whether it is a tombstone.
    pub fn has_ended(&self) -> bool {
        [Self::DONE, Self::ABORTED].contains(&&*self.status)
    }
}

/// What an instance keeps beside its state, as JSON.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Notes {
    /// When it started.
    pub started_at: Option<Timestamp>,
    /// Each timer that is set, by type: its message, which is its token, and when it is due.
    pub timers: BTreeMap<String, (EventId, Timestamp)>,
    /// How many messages it keeps for later.
    pub kept: usize,
    /// How many came after its end.
    pub late: u64,
    /// Set while a kept message whose step has failed is retried. No other may overtake it.
    pub retrying: Option<Retrying>,
    /// Whether its id is a sensitive value.
    pub hides_id: bool,
    /// Its first message and its latest: when each came, its type, its id, and what followed.
    pub history: Vec<(Timestamp, String, Option<EventId>, String)>,
}

/// A kept message that is back in the inbox.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Retrying {
    /// Its id.
    pub message: EventId,
    /// One that waits behind it, only to show that it has succeeded or is dead.
    pub follower: EventId,
    /// Its place among the kept ones.
    pub number: i64,
    /// When to wait no longer, in case an operator has discarded both.
    pub until: Timestamp,
}

/// A message that an instance keeps for later.
#[derive(Clone, Debug)]
pub struct Kept {
    /// Its place among the instance's.
    pub number: i64,
    /// When it is dead.
    pub until: Timestamp,
    /// The message.
    pub message: Message,
}

/// All that one transaction does to an instance.
#[derive(Debug)]
pub struct Changes {
    /// The database's time.
    pub now: Timestamp,
    /// Its row as it is to be.
    pub instance: Instance,
    /// For the outbox.
    pub published: Vec<Message>,
    /// New timers.
    pub timers: Vec<(Timestamp, Message)>,
    /// Stored timers to delete.
    pub cancelled: Vec<EventId>,
    /// A message to keep.
    pub kept: Option<Kept>,
    /// The numbers of those to keep no longer.
    pub taken: Vec<i64>,
    /// Of those, the ones that go back to the inbox, as if they had just come.
    pub released: Vec<Message>,
}

impl Changes {
    /// None yet.
    pub fn new(instance: Instance, now: Timestamp) -> Self {
        let (published, timers, cancelled, kept, taken, released) = Default::default();
        Self { now, instance, published, timers, cancelled, kept, taken, released }
    }

    /// Whether nothing is left to store a row for.
    pub fn is_void(&self) -> bool {
        !self.instance.has_started() && self.instance.notes.kept == 0
    }

    /// Gives it a status.
    pub fn enter(&mut self, status: &str) {
        if self.instance.status != status {
            (self.instance.status, self.instance.since) = (status.to_owned(), self.now);
        }
        self.instance.spent_at = self.instance.has_ended().then_some(self.now);
        if self.instance.has_ended() {
            let timers = std::mem::take(&mut self.instance.notes.timers);
            timers.into_values().for_each(|(id, _)| self.drop_timer(id));
        }
    }

    /// Cancels its timer of this type, if it has one.
    pub fn cancel_timer(&mut self, name: &str) {
        if let Some((id, _)) = self.instance.notes.timers.remove(name) {
            self.drop_timer(id);
        }
    }

    fn drop_timer(&mut self, id: EventId) {
        match self.timers.iter().position(|(_, timer)| timer.id() == id) {
            Some(unstored) => drop(self.timers.remove(unstored)),
            None => self.cancelled.push(id),
        }
    }

    /// Keeps a stored message no longer.
    pub fn take(&mut self, kept: &Kept) {
        self.taken.push(kept.number);
        self.instance.notes.kept = self.instance.notes.kept.saturating_sub(1);
    }

    /// Sends a stored message back to the inbox.
    pub fn release(&mut self, kept: Kept) {
        self.take(&kept);
        self.released.push(kept.message);
    }

    /// Adds to its history.
    pub fn note(&mut self, what: &str, id: Option<EventId>, outcome: &str) {
        let history = &mut self.instance.notes.history;
        if history.len() >= LONGEST_HISTORY {
            history.remove(1);
        }
        history.push((self.now, what.to_owned(), id, outcome.to_owned()));
    }
}

/// A saga's part in a handler's transaction.
#[async_trait]
pub trait SagaTransaction: Send {
    /// Locks an instance's row. With none, it inserts `otherwise`, if there is that.
    async fn lock(
        &mut self,
        instance: SagaId,
        otherwise: Option<&Instance>,
    ) -> Result<Option<Changes>, Error>;

    /// The messages that a locked instance keeps, in their order.
    async fn kept(&mut self, instance: SagaId) -> Result<Vec<Kept>, Error>;

    /// Writes the changes.
    async fn save(&mut self, changes: Changes) -> Result<(), Error>;
}
