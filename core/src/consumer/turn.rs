//! Runs the waiting messages of claimed queues, oldest first, for one turn.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Consumer;
use super::attempt::Attempt;
use super::fate::{Outcome, Skip};
use super::gates::Ticket;
use super::plan::{Plan, no_handler};
use crate::handler::Mode;
use crate::identity::Fingerprint;
use crate::register::Register;
use crate::store::{Head, InboxSession, Item, QueueId, Remaining};
use crate::supervision::LoopHandle;
use crate::{Error, Message, TenantId, attribute};

/// How long claimed queues keep a handler slot while others may want it.
const TURN: Duration = Duration::from_millis(500);

/// How often a group that is being halved asks whether a limit lets it go on.
const HELD_REST: Duration = Duration::from_millis(100);

/// A waiting message, as its handler would get it, and what to do with it.
struct Planned {
    head: Head,
    message: Message,
    plan: Plan,
}

struct Turn<'a> {
    consumer: &'a Consumer,
    handle: &'a LoopHandle,
    inbox: &'a dyn InboxSession,
    ticket: &'a Ticket,
    queues: Vec<QueueId>,
    /// How many messages to read next.
    wanted: usize,
    /// While a failed group is being halved, the size to try, and how many may be the culprit.
    halving: Option<(usize, usize)>,
    /// How long until a queue that it has let go is due.
    next_due: Option<Duration>,
}

impl Consumer {
    pub(super) async fn run_claimed(
        &self,
        handle: &LoopHandle,
        ticket: &Ticket,
        queues: Vec<QueueId>,
    ) -> Result<Outcome, Error> {
        let Some(inbox) = self.node.inbox.as_deref() else {
            return Ok(Outcome::Finished(Remaining::None));
        };
        let wanted = self.wired.most_at_once();
        let mut turn = Turn {
            consumer: self,
            handle,
            inbox,
            ticket,
            queues,
            wanted,
            halving: None,
            next_due: None,
        };
        let started = Instant::now();
        while !turn.queues.is_empty() {
            turn.step().await?;
            // A new turn would start over with the whole group, and never find the culprit.
            let is_wanted = started.elapsed() > TURN || self.is_contended.load(Relaxed);
            let is_over = is_wanted && turn.halving.is_none();
            if is_over || handle.is_stopping() || self.signals.is_paused() {
                turn.keep_only(&HashSet::new()).await?;
            }
        }
        Ok(turn.next_due.map_or(Outcome::Finished(Remaining::None), Outcome::Waiting))
    }
}

impl Turn<'_> {
    async fn step(&mut self) -> Result<(), Error> {
        let consumer = self.consumer;
        let each = self.wanted.div_ceil(self.queues.len());
        let heads = self.inbox.heads(consumer.name(), &self.queues, each).await?;
        let read = heads.len();
        let (mut planned, mut register) = (Vec::new(), None);
        for head in heads {
            planned.push(self.plan(head, &mut register).await?);
        }
        let (group, fitting) = self.pick(planned);
        // The others go to other slots, so that they do not wait behind this group.
        self.keep_only(&fitting).await?;
        let Some(first) = group.first() else { return Ok(()) };
        let (count, first_queue) = (group.len(), first.head.item.queue);
        let in_group: HashSet<_> = group.iter().map(|one| one.head.item.queue).collect();
        let has_all = self.queues.iter().all(|queue| in_group.contains(queue));
        let most = consumer.wired.most_at_once();
        self.wanted = if count == read { most } else { (2 * count).min(most) };

        let tenant = first.head.item.tenant().clone();
        let outcome = self.run(group).await?;
        if let Outcome::Held = outcome {
            return self.held(&tenant).await;
        }
        self.halving = match (&outcome, self.halving) {
            (Outcome::Again { group_limit, .. }, _) => Some((*group_limit, count)),
            (Outcome::Finished(_), Some((size, left))) if left > count => {
                Some((size, left - count))
            }
            _ => None,
        };
        match outcome {
            // Storing the retry has ended that claim.
            Outcome::Waiting(wait) => {
                self.queues.retain(|queue| *queue != first_queue);
                self.due_in(wait);
            }
            Outcome::Finished(Remaining::None) if has_all => self.queues.clear(),
            _ => {}
        }
        Ok(())
    }

    /// Lets the queues go, unless that would lose the search for a group's culprit.
    async fn held(&mut self, tenant: &TenantId) -> Result<(), Error> {
        let Self { consumer, handle, inbox, .. } = *self;
        let is_paused = consumer.signals.paused_tenants().contains(tenant);
        if self.halving.is_some() && !is_paused && !consumer.gates.is_probing(tenant) {
            handle.sleep(HELD_REST).await;
            return Ok(());
        }
        if *tenant != self.ticket.tenant && (is_paused || consumer.wired.has_tenant_gates()) {
            inbox.refile(consumer.name(), &self.queues).await?;
        }
        self.keep_only(&HashSet::new()).await
    }

    fn due_in(&mut self, wait: Duration) {
        self.next_due = Some(self.next_due.map_or(wait, |known| known.min(wait)));
    }

    async fn keep_only(&mut self, kept: &HashSet<QueueId>) -> Result<(), Error> {
        let others: Vec<_> = self.queues.extract_if(.., |queue| !kept.contains(queue)).collect();
        if !others.is_empty()
            && self.inbox.release(self.consumer.name(), &others).await? == Remaining::Some
        {
            self.due_in(Duration::ZERO);
        }
        Ok(())
    }

    async fn plan(
        &self,
        mut head: Head,
        register: &mut Option<Arc<Register>>,
    ) -> Result<Planned, Error> {
        let Consumer { wired, finished, .. } = self.consumer;
        let marked = head.item.message.attribute(attribute::REUSED).map(|first| first.parse());
        if marked.is_some() {
            head.item.message.metadata_mut().attributes.remove(attribute::REUSED);
        }
        let given_up = head.item.message.attribute(attribute::GIVEN_UP).map(str::to_owned);
        if given_up.is_some() {
            head.item.message.metadata_mut().attributes.remove(attribute::GIVEN_UP);
        }
        let (message, plan) = wired.plan(head.item.message.clone());
        let mut plan = given_up.map_or(plan, Plan::Dead);
        if let Plan::Lacking(_) = plan {
            let register = match register {
                Some(register) => register,
                None => register.insert(self.inbox.register().await?),
            };
            plan = wired.resolve(&message, plan, register);
        }
        if plan == Plan::Skip(Skip::NotTaken) {
            // It was wanted once, and the broker has no copy.
            plan = Plan::Dead(no_handler(message.event_type()));
        }
        let stored = &head.item.message;
        if let Some(first) = head.known_as.or(marked.and_then(Result::ok).map(Fingerprint)) {
            let is_plain =
                matches!(plan, Plan::Route(route) if wired.routes[route].mode() == Mode::Plain);
            // The version that has its handler may know it for a copy under a former name.
            let is_judged_here = matches!(plan, Plan::Route(_))
                || matches!(plan, Plan::Elsewhere(_)) && head.known_as.is_some();
            if wired.is_same_event(stored, first) {
                plan = Plan::Skip(Skip::Copy);
            } else if is_judged_here && !is_plain {
                let id = stored.given_id();
                plan = Plan::Dead(format!(
                    "its id {id} was first used by an event of another type, tenant or source; \
                     it has a new id now, and a replay runs it"
                ));
            }
        }
        if finished.lock().has(stored) {
            plan = Plan::Skip(Skip::Copy);
        } else if head.suspect
            && head.crashes >= wired.settings.crash_limit
            && !matches!(plan, Plan::Skip(_))
        {
            plan =
                Plan::Dead(format!("its process died {} times while it ran alone", head.crashes));
        }
        Ok(Planned { head, message, plan })
    }

    /// The messages that run next, and the queues whose first message could be among them.
    fn pick(&self, planned: Vec<Planned>) -> (Vec<Planned>, HashSet<QueueId>) {
        let may_join = |Planned { head, message, plan }: &Planned| match plan {
            Plan::Skip(_) => true,
            Plan::Route(_) => {
                head.attempts == 0 && !head.suspect && message.id() == head.item.message.id()
            }
            _ => false,
        };
        let mut planned = planned.into_iter();
        let Some(first) = planned.next() else { return Default::default() };
        let size = match &first.plan {
            _ if !may_join(&first) => 1,
            Plan::Skip(_) => usize::MAX,
            plan => self.consumer.size_from(&first.head.item, plan),
        };
        let limit = size.min(self.halving.map_or(usize::MAX, |(size, _)| size));
        let (mut fitting, mut stopped) = (HashSet::from([first.head.item.queue]), HashSet::new());
        let may_accompany = self.consumer.may_accompany(&first.head.item, &first.plan);
        let mut group = vec![first];
        for next in planned.take_while(|_| size > 1) {
            let queue = next.head.item.queue;
            let fits =
                next.plan == group[0].plan && may_join(&next) && may_accompany(&next.head.item);
            if stopped.contains(&queue) || !fits {
                stopped.insert(queue);
                continue;
            }
            fitting.insert(queue);
            if group.len() < limit {
                group.push(next);
            }
        }
        (group, fitting)
    }

    async fn run(&self, group: Vec<Planned>) -> Result<Outcome, Error> {
        let Self { consumer, handle, inbox, ticket, .. } = *self;
        let Some(Planned { head, message, plan }) = group.first() else {
            return Ok(Outcome::MustWait);
        };
        let (id, mut plan) = (head.item.message.id(), plan.clone());
        if matches!(plan, Plan::Route(_)) && message.id() != id {
            // It was unreadable. It runs under its own id and key, so that a second copy is seen.
            let readable = Item::of(&consumer.wired.spec, message.clone());
            inbox.park(consumer.name(), &[readable], &[]).await?;
            plan = Plan::Skip(Skip::Copy);
        }
        let mut _alone = None;
        if matches!(plan, Plan::Route(_)) {
            if head.suspect {
                // What killed the last node may be further back in a group.
                if consumer.wired.has_groups() {
                    consumer.signals.suspect_crash();
                }
                _alone = Some(consumer.node.suspects.lock().await);
                inbox.count_crash(consumer.name(), id).await?;
            }
            consumer.signals.count_careful_run();
        }
        let (number, is_skipped) = (head.attempts.saturating_add(1), matches!(plan, Plan::Skip(_)));
        let (items, messages): (Vec<_>, _) =
            group.into_iter().map(|one| (one.head.item, one.message)).unzip();
        let attempt =
            Attempt { consumer, handle, items: &items, messages, number, stored: true, ticket };
        let outcomes = consumer.follow(plan, &attempt).await?;
        if is_skipped {
            items.iter().for_each(|item| consumer.finished.lock().forget(&item.message));
        }
        Ok(outcomes
            .into_iter()
            .find(|outcome| !matches!(outcome, Outcome::MustWait))
            .unwrap_or(Outcome::MustWait))
    }
}
