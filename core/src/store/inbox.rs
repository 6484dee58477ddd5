use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use super::{Application, Decision, Item, QueueId, SagaTransaction, Wiring};
use crate::identity::Fingerprint;
use crate::register::Register;
use crate::tenancy::ScopePart;
use crate::type_map::TypeName;
use crate::{Error, EventId, HandlerError, Isolation, Message, TenantId};

/// How many keys one transaction may lock.
pub const MOST_LOCKED_KEYS: usize = 32;

/// Whether a delivery may run now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// Yes, and its inbox row is inserted.
    Run,
    /// No: it is processed or dead already.
    Duplicate,
    /// No: its queue has waiting messages, or its id is another event's.
    MustWait,
}

/// One of the oldest waiting messages of a queue that this node has claimed.
#[derive(Clone, Debug)]
pub struct Head {
    /// The message.
    pub item: Item,
    /// Attempts so far.
    pub attempts: u32,
    /// The fingerprint under which its id is processed or dead already.
    pub known_as: Option<Fingerprint>,
    /// Whether a node died while it held the claim.
    pub suspect: bool,
    /// How often it started to run alone and never finished.
    pub crashes: u32,
}

/// How many messages of a type may run together.
pub type GroupSize<'a> = dyn Fn(&str) -> usize + Sync + 'a;

/// The result of one round of claiming.
#[derive(Clone, Debug)]
pub struct Claims {
    /// The queues that this node now holds, for one job each.
    pub jobs: Vec<Vec<QueueId>>,
    /// How long until another is due.
    pub next_due: Option<Duration>,
}

/// The tenants to claim queues for.
#[derive(Clone, Debug, Default)]
pub struct Turns {
    /// Each with its number of jobs.
    pub jobs: Vec<(TenantId, usize)>,
    /// Others, whose queues may fill up one job's group.
    pub companions: Vec<TenantId>,
}

/// A part of the tenants that have a queue that is due, in the order of their bytes.
#[derive(Clone, Debug)]
pub struct Survey {
    /// Those tenants.
    pub tenants: Vec<TenantId>,
    /// How long until a queue that is not due yet will be.
    pub next_due: Option<Duration>,
}

/// What to store about a message after an attempt.
#[derive(Clone, Debug)]
pub enum Record {
    /// It needs no further attempt.
    Done {
        /// Whether to record its id as processed.
        remember: bool,
        /// What to put in the outbox in the same transaction.
        replies: Vec<Message>,
        /// What an operator should know of how it ended.
        note: Option<String>,
    },
    /// It waits for another attempt, and the claim on its queue ends.
    Retry {
        /// Attempts that count so far.
        attempts: u32,
        /// How long it waits.
        wait: Duration,
        /// The failure.
        reason: String,
    },
    /// It is a dead letter.
    Dead {
        /// Attempts made.
        attempts: u32,
        /// The last failure.
        reason: String,
        /// Whether the handler itself committed its id as processed.
        was_committed: bool,
        /// What to put in the outbox in the same transaction.
        replies: Vec<Message>,
    },
}

impl Record {
    /// It is finished, and nothing more is stored.
    pub fn done() -> Self {
        Self::Done { remember: false, replies: Vec::new(), note: None }
    }

    /// It is a dead letter, and none of its work is committed.
    pub fn dead(attempts: u32, reason: String) -> Self {
        Self::Dead { attempts, reason, was_committed: false, replies: Vec::new() }
    }
}

/// What storing a [`Record`] found.
#[derive(Clone, Copy, Debug)]
pub struct Recorded {
    /// Whether anything still waits in the items' queues.
    pub remaining: Remaining,
    /// Whether a copy had been finished meanwhile, so that the record changed nothing.
    pub was_too_late: bool,
}

/// How a handler's transaction is set up.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// Whether the items are the heads of claimed queues.
    pub stored: bool,
    /// Whether the handler is called once for each of several items.
    pub shares_commit: bool,
    /// Whether it is a saga's, so that every statement is ferrybox's own.
    pub is_saga: bool,
    /// How long one call may take.
    pub timeout: Duration,
    /// Its level.
    pub isolation: Isolation,
}

/// What became of a handler's transaction when its work was to be undone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Undone {
    /// Nothing of it is left.
    Cleanly,
    /// Nothing of it is left, and its connection had stopped answering.
    InSilence,
    /// The handler had committed it, with the inbox row.
    TooLate {
        /// Whether it then returned `Ok`, with nothing left uncommitted.
        is_whole: bool,
    },
}

/// Whose fault a failure is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blame {
    /// The message's, or its handler's.
    Own,
    /// It waited for a lock, or lost a deadlock or a serialization conflict.
    Contention,
    /// The database or the broker says that it cannot serve.
    Outage,
    /// The connection was lost or ran out of memory, which the handler may itself have caused.
    Doubtful,
}

/// Whether a queue still has waiting messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remaining {
    /// It has; any claim on it stands.
    Some,
    /// It is gone.
    None,
}

/// An inbox, as the consumer runtime uses it.
#[async_trait]
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an inbox",
    note = "use `Inbox::new(&database)`"
)]
pub trait InboxStore: Send + Sync + 'static {
    /// The type of connection that its handlers get.
    fn connection_type(&self) -> TypeName;

    /// Equal for an inbox and an outbox that use the same tables.
    fn database_id(&self) -> usize;

    /// Starts its background loops for one service.
    fn start(&self, wiring: &Wiring) -> Arc<dyn InboxSession>;
}

/// An inbox that is running for one service.
#[async_trait]
pub trait InboxSession: Send + Sync + 'static {
    /// Completes once this node is registered and its subscriptions' signals are up to date.
    async fn ready(&self);

    /// Whose fault the database's error inside a handler's is. `None` if there is no such error.
    fn blame_in(&self, error: &HandlerError, had_connection: bool) -> Option<Blame>;

    /// How far a test has moved its clock.
    fn clock_advanced(&self) -> Duration;

    /// The register, from a read that starts after this call.
    async fn register(&self) -> Result<Arc<Register>, Error>;

    /// Passes this node's claim on the item's queue to a running node that can handle it. Says
    /// whether there is one.
    async fn hand_over(&self, subscription: &str, item: &Item) -> Result<bool, Error>;

    /// Which of these queues have waiting messages.
    async fn with_waiting(&self, queues: &[QueueId]) -> Result<Vec<QueueId>, Error>;

    /// Opens a handler's transaction, locks the items' queues and inserts their inbox rows.
    async fn begin(
        &self,
        subscription: &str,
        items: &[Item],
        terms: Terms,
    ) -> Result<(Box<dyn InboxTransaction>, Vec<Admission>), Error>;

    /// Appends items to their queues, leaving out those that are waiting, processed or dead, and
    /// claims those of `claim` that no other node holds. Says how many it appended.
    async fn park(
        &self,
        subscription: &str,
        items: &[Item],
        claim: &[QueueId],
    ) -> Result<usize, Error>;

    /// Claims queues that are due, other than `except`, for up to `limit` jobs. If more are due, one
    /// job gets as many as its next message's type can have in a group.
    async fn claim(
        &self,
        subscription: &str,
        limit: usize,
        except: &[QueueId],
        group_size: Option<&GroupSize<'_>>,
    ) -> Result<Claims, Error>;

    /// Like [`claim`](Self::claim), by the tenant of each queue's first message. A job's first queue
    /// is of the tenant whose turn it is.
    async fn claim_in_turn(
        &self,
        subscription: &str,
        turns: &Turns,
        except: &[QueueId],
        group_size: Option<&GroupSize<'_>>,
    ) -> Result<Vec<Vec<(QueueId, TenantId)>>, Error>;

    /// The first `limit` tenants with a queue that is due, from the start or `after` one.
    async fn survey(
        &self,
        subscription: &str,
        after: Option<&TenantId>,
        limit: usize,
    ) -> Result<Survey, Error>;

    /// Files these queues under their first messages' tenants, which version 1 did not.
    async fn refile(&self, subscription: &str, queues: &[QueueId]) -> Result<(), Error>;

    /// Decides which calls the subscription's limits allow, and records this node's.
    async fn apply_for_calls(
        &self,
        subscription: &str,
        application: Application,
    ) -> Result<Vec<Decision>, Error>;

    /// Up to `each` messages from the front of each queue that this node holds, as far as they are
    /// due, oldest first. They stop at about 8 MiB.
    async fn heads(
        &self,
        subscription: &str,
        queues: &[QueueId],
        each: usize,
    ) -> Result<Vec<Head>, Error>;

    /// Commits the marker that a suspect is about to run alone.
    async fn count_crash(&self, subscription: &str, id: EventId) -> Result<(), Error>;

    /// Stores the outcome of an attempt, in a transaction of its own. Only [`Record::done`] takes
    /// more than one item.
    async fn record(
        &self,
        subscription: &str,
        items: &[Item],
        record: &Record,
    ) -> Result<Recorded, Error>;

    /// Gives up any claim that this node has on these queues.
    async fn release(&self, subscription: &str, queues: &[QueueId]) -> Result<Remaining, Error>;
}

/// A handler's open transaction. Dropping it closes its connection, which rolls it back.
#[async_trait]
pub trait InboxTransaction: SagaTransaction {
    /// The connection, for the handler.
    fn connection(&mut self) -> Option<&mut dyn Any>;

    /// Readies it for one call. It fails if the call before has ended the transaction.
    async fn start_call(
        &mut self,
        origin: &crate::Origin,
        scope: &[ScopePart],
    ) -> Result<(), Error>;

    /// Whose fault it was that the handler's last statement failed, if it was seen to.
    fn blame_seen(&mut self) -> Option<Blame>;

    /// Commits, with `replies` in the outbox.
    async fn commit(&mut self, replies: &[Message]) -> Result<Remaining, Error>;

    /// Undoes the handler's work, and cancels any statement that it left running. `interrupted`
    /// says that the handler did not return.
    async fn undo(&mut self, interrupted: bool) -> Result<Undone, Error>;

    /// After [`undo`](Self::undo), stores a record before the key's lock is let go, and ends the
    /// transaction. `None` says that nothing was stored.
    async fn end(self: Box<Self>, record: Option<(&Item, &Record)>) -> Option<Recorded>;
}
