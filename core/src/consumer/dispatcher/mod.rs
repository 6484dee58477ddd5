//! The one task that owns a subscription's unsettled deliveries, and decides what runs when.

mod claiming;
mod finish;
mod intake;
mod outage;
mod shedding;
mod start;
mod stopping;
mod survey;
mod turns;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::Instant;

use self::intake::Undecided;
use self::outage::Outage;
use self::survey::Surveying;
use self::turns::ByTenant;
use super::Consumer;
use super::fate::Outcome;
use super::gates::{Room, Ticket};
use super::lines::Lines;
use super::plan::Plan;
use super::shares::Stint;
use crate::register::Register;
use crate::settings::HandlerSettings;
use crate::store::{Claims, Item, QueueId, Survey};
use crate::supervision::LoopHandle;
use crate::transport::{Deliveries, Delivery};
use crate::{Error, ErrorKind, TenantId};

/// How long a delivery may stay unsettled for want of a handler slot. Brokers take one back
/// after 30 minutes.
const LONGEST_UNSETTLED: Duration = Duration::from_secs(300);

/// How often a subscription that is stopping looks whether the others still need it.
const STOPPING_POLL: Duration = Duration::from_millis(5);

struct Entry {
    delivery: Delivery,
    item: Item,
    plan: Plan,
    arrived: Instant,
    /// Attempts made in memory, for a subscription with no inbox.
    attempts: u32,
    group_limit: usize,
}

struct Job {
    queues: Vec<QueueId>,
    /// One for each of the job's items; `None` once that item has been parked.
    entries: Vec<Option<Entry>>,
    items: Arc<[Item]>,
    started: Instant,
    stint: Option<Stint>,
    _counted: Vec<Arc<()>>,
}

/// A handler slot that has been given away.
struct Slot {
    ticket: Ticket,
    stint: Option<Stint>,
}

enum Event {
    Ran(u64, Result<Vec<Outcome>, Error>),
    Claimed(Result<Claims, Error>),
    ClaimedInTurn(Result<Vec<Vec<(QueueId, TenantId)>>, Error>),
    Surveyed(Result<Survey, Error>),
    Parked(Result<(), Error>),
    Read(usize, Result<Arc<Register>, Error>),
}

pub(super) struct Dispatcher {
    consumer: Arc<Consumer>,
    handle: LoopHandle,
    deliveries: Deliveries,
    undecided: VecDeque<Undecided>,
    is_reading_register: bool,
    lines: Lines<Entry>,
    tasks: JoinSet<Event>,
    jobs: HashMap<u64, Job>,
    jobs_started: u64,
    parking: Option<(Vec<QueueId>, Vec<Entry>)>,
    /// Handler slots kept for the claim in progress.
    claiming: Vec<Slot>,
    /// And for the next one.
    to_claim: Vec<Slot>,
    /// `None` while tenants are not told apart.
    by_tenant: Option<ByTenant>,
    surveying: Surveying,
    /// When the subscription's own gates open again.
    opens_at: Option<Instant>,
    claim_at: Option<Instant>,
    /// Delivered and waiting messages take turns when both want the same slot.
    claimed_last: bool,
    sweep_at: Option<Instant>,
    outage: Outage,
}

impl Dispatcher {
    pub(super) fn new(consumer: Arc<Consumer>, deliveries: Deliveries, handle: LoopHandle) -> Self {
        Self {
            outage: Outage::new(handle.clone()),
            consumer,
            handle,
            deliveries,
            undecided: VecDeque::new(),
            is_reading_register: false,
            lines: Lines::new(),
            tasks: JoinSet::new(),
            jobs: HashMap::new(),
            jobs_started: 0,
            parking: None,
            claiming: Vec::new(),
            to_claim: Vec::new(),
            by_tenant: None,
            surveying: Surveying::default(),
            opens_at: None,
            claim_at: None,
            claimed_last: false,
            sweep_at: None,
        }
    }

    pub(super) async fn run(mut self) -> Result<(), Error> {
        let (consumer, handle) = (self.consumer.clone(), self.handle.clone());
        if let Some(inbox) = &consumer.node.inbox {
            tokio::select! {
                () = inbox.ready() => {}
                () = handle.stopping() => return Ok(()),
            }
        }
        handle.up();
        let stopping = handle.stopping();
        let timer = tokio::time::sleep(Duration::ZERO);
        tokio::pin!(stopping, timer);
        while !self.is_done() {
            let (is_stopping, mut wake_at) = (handle.is_stopping(), self.advance());
            if is_stopping {
                wake_at = Some(Instant::now() + STOPPING_POLL);
            }
            if let Some(wake_at) = wake_at.filter(|wake_at| *wake_at != timer.deadline()) {
                timer.as_mut().reset(wake_at);
            }
            tokio::select! {
                Some(event) = self.tasks.join_next() => self.on_event(event)?,
                Some(delivery) = self.deliveries.next() => self.accept(delivery),
                () = consumer.signals.changed() => {}
                () = &mut timer, if wake_at.is_some() => {}
                () = &mut stopping, if !is_stopping => {}
            }
            while let Some(event) = self.tasks.try_join_next() {
                self.on_event(event)?;
            }
            for _ in 0..consumer.wired.spec.prefetch {
                let Some(delivery) = self.deliveries.try_next() else { break };
                self.accept(delivery);
            }
        }
        while let Some(event) = self.tasks.join_next().await {
            self.on_event(event)?;
        }
        Ok(())
    }

    /// Starts whatever can start, and says when to look again if nothing else happens.
    fn advance(&mut self) -> Option<Instant> {
        let now = Instant::now();
        if let Some(due) = self.consumer.signals.take_due() {
            self.claim_by(due);
        }
        let rest_ends = self.lines.wake(now);
        let rests_until = self.outage.rests_until(now);
        if rests_until.is_none() {
            self.read_register();
        }
        self.opens_at = None;
        self.follow_pauses();
        let start_at = match rests_until {
            Some(until) => Some(until),
            // With nothing to do it has no fault, and the inbox's own loops watch the database.
            None if self.consumer.signals.is_paused() => self.outage.inbox_answered(),
            None if self.may_start() && self.by_tenant.is_some() => self.start_in_turn(now),
            None if self.may_start() => self.start_work(now),
            None => None,
        };
        self.sweep(now);
        self.start_parking();
        let unsettled = self.undecided.len() + self.lines.queued() + self.tasks.len();
        self.consumer.signals.set_load(self.jobs.len(), unsettled);
        let tidy_at = self.consumer.gates.tidy();
        [rest_ends, start_at, self.sweep_at, self.opens_at, tidy_at].into_iter().flatten().min()
    }

    fn claim_by(&mut self, due: Instant) {
        self.claim_at = Some(self.claim_at.map_or(due, |known| known.min(due)));
    }

    fn free_slots(&self) -> usize {
        let taken = self.jobs.len() + self.claiming.len() + self.to_claim.len();
        self.consumer.wired.settings.concurrency.saturating_sub(taken)
    }

    /// How many jobs may start now.
    fn room(&mut self) -> usize {
        match self.consumer.gates.room() {
            Room::For(calls) => calls.min(self.free_slots()),
            Room::At(opens_at) => {
                self.opens_at = Some(opens_at);
                0
            }
            Room::Later => 0,
        }
    }

    /// Finds the queues whose deliveries should move to the inbox, so that they stop filling the
    /// transport's prefetch or the relay's window.
    fn sweep(&mut self, now: Instant) {
        let is_idle = self.jobs.is_empty() && self.lines.queued() == 0;
        if self.consumer.node.inbox.is_none() || is_idle || self.handle.is_stopping() {
            self.sweep_at = None;
            return;
        }
        let HandlerSettings { slow_key_after: slow, batch_wait, .. } = self.consumer.wired.settings;
        if self.sweep_at.is_some_and(|at| at > now) {
            return;
        }
        self.sweep_at = Some(now + slow / 4);

        // With every slot taken, a broker is the best place for a backlog. In memory there is no
        // broker, and the backlog would hold up the other subscriptions; with fair shares, other tenants.
        let in_process = self.consumer.node.transport.capabilities().in_process;
        let holds_up_others =
            in_process || (self.consumer.wired.settings.fair && !self.consumer.signals.is_paused());
        let has_free_slot = self.free_slots() > 0;
        let blocked = self.lines.fronts().filter(|(_, entry, busy)| {
            // The time in which a batch fills is not time spent behind anything.
            let fills = !*busy && self.consumer.group_size(&entry.plan) > 1;
            let ready_at = entry.arrived + if fills { batch_wait } else { Duration::ZERO };
            let waited = now.saturating_duration_since(ready_at);
            waited > LONGEST_UNSETTLED
                || (waited > slow && (holds_up_others || (*busy && has_free_slot)))
        });
        let long_running = self.jobs.values().filter(|job| now > job.started + slow);
        let queues: Vec<_> = long_running
            .flat_map(|job| job.entries.iter().flatten().map(|entry| entry.item.queue))
            .chain(blocked.map(|(queue, ..)| queue))
            .collect();
        for queue in queues {
            self.lines.want_parked(queue);
        }
    }

    fn on_event(&mut self, event: Result<Event, tokio::task::JoinError>) -> Result<(), Error> {
        let attempted = || format!("run the subscription {}", self.consumer.name());
        match event.map_err(|panic| Error::new(ErrorKind::Setup, attempted(), panic))? {
            Event::Ran(job, outcomes) => self.on_ran(job, outcomes),
            Event::Claimed(claims) => self.on_claimed(claims),
            Event::ClaimedInTurn(jobs) => self.on_claimed_in_turn(jobs),
            Event::Surveyed(survey) => self.on_surveyed(survey),
            Event::Parked(result) => self.on_parked(result),
            Event::Read(covered, register) => self.on_read(covered, register),
        }
    }
}
