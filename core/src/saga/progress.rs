//! What one message does to a locked instance. No I/O happens here.

use jiff::Timestamp;

use super::definition::{Definition, Overdue, Role, StepFn, Way};
use super::state::Stored;
use super::step::{Next, Step};
use crate::duration_text::LONGEST_WAIT;
use crate::event::KEY;
use crate::panics::guarded;
use crate::publisher::Publisher;
use crate::store::{Changes, Instance, Kept, Retrying};
use crate::{Due, Error, Event, EventId, HandlerError, IntoMessage, Message, Origin, attribute};

/// How many messages one instance may keep for later.
const MOST_KEPT: usize = 100;

/// What became of a message that was offered.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Offered {
    ChangedState,
    Taken,
    Later,
}

pub(super) struct Progress<'a> {
    definition: &'a Definition,
    publisher: &'a Publisher,
    changes: Changes,
    kept: Vec<Kept>,
}

impl<'a> Progress<'a> {
    pub(super) fn new(
        definition: &'a Definition,
        publisher: &'a Publisher,
        mut changes: Changes,
        kept: Vec<Kept>,
    ) -> Self {
        changes.instance.notes.kept = kept.len();
        Self { definition, publisher, changes, kept }
    }

    pub(super) fn receive(mut self, message: &Message) -> Result<Changes, HandlerError> {
        self.release_overdue();
        let (retrying, now) = (&mut self.changes.instance.notes.retrying, self.changes.now);
        let place =
            retrying.as_ref().filter(|one| one.message == message.id()).map(|one| one.number);
        // What was kept behind the retried message comes before any other.
        if retrying.take_if(|one| one.follower == message.id() || one.until <= now).is_some() {
            self.offer_kept()?;
        }
        match self.offer(message)? {
            Offered::ChangedState => self.offer_kept()?,
            Offered::Taken => {}
            Offered::Later => self.keep(message, place)?,
        }
        self.watch_kept(message)?;
        Ok(self.changes)
    }

    /// After an error, or [`Offered::Later`], nothing has changed.
    fn offer(&mut self, message: &Message) -> Result<Offered, HandlerError> {
        let ((taken, way), instance) = (self.definition.route(message)?, &self.changes.instance);
        let timer = instance.notes.timers.iter().find(|(_, (token, _))| *token == message.id());
        let timer = timer.map(|(name, _)| name.clone());
        let role = match way {
            Way::Addressed(_, Role::Timer) if timer.is_none() => return Ok(Offered::Taken),
            Way::Addressed(_, Role::Timer) if taken.event.name == Overdue::NAME => {
                self.changes.instance.notes.timers.remove(Overdue::NAME);
                return Ok(Offered::Taken);
            }
            _ if instance
                .notes
                .retrying
                .as_ref()
                .is_some_and(|one| one.message != message.id()) =>
            {
                return Ok(Offered::Later);
            }
            _ if instance.has_ended() => Role::AfterEnd,
            Way::ById if !instance.has_started() => Role::Start,
            _ if !instance.has_started() => return Ok(Offered::Later),
            Way::ById => Role::Event,
            Way::Addressed(_, role) => role,
        };
        let (next, step) = match (taken.steps.get(&role), role) {
            (Some(take), _) => self.call(take, role, &taken.event.marked(message))?,
            (None, Role::Start) => return Ok(Offered::Later),
            (None, Role::Timer) => return Err("the saga has no `.on_timer` for it".into()),
            // A second start, or a late message that nothing takes.
            (None, _) => (Next::Stay, self.new_step()),
        };
        if matches!(next, Next::Later) {
            return Ok(Offered::Later);
        }
        self.apply(step, &next, (role, timer), message)?;
        Ok(self.move_on(next, role, message))
    }

    fn new_step(&self) -> Step {
        Step::at(self.changes.instance.id.clone(), self.changes.now)
    }

    /// All that an instance sends has its start's correlation id.
    fn origin(&self, message: &Message, is_start: bool) -> Origin {
        let instance = &self.changes.instance;
        let correlation_id =
            if is_start { message.correlation_id() } else { &instance.correlation_id };
        Origin {
            tenant: instance.tenant.clone(),
            ..Origin::caused_by(message).with_correlation_id(correlation_id.clone())
        }
    }

    fn call(
        &self,
        take: &StepFn,
        role: Role,
        message: &Message,
    ) -> Result<(Next<Stored>, Step), HandlerError> {
        let (mut state, mut step) = (self.changes.instance.state.clone(), self.new_step());
        state.mark_sensitive(&self.definition.sensitive);
        let origin = self.origin(message, role == Role::Start);
        let call = || guarded(|| origin.sync_scope(|| take(&state, message, &mut step)));
        let turn = crate::panics::hiding([state.clone(), message.clone()], call);
        let turn = turn.unwrap_or_else(|panic| Err(format!("the step {panic}").into()));
        Ok((turn.map_err(|error| error.hiding(&state.secrets()))?, step))
    }

    /// Takes over what a step has sent and set, all or nothing. `fired` is the timer that it took.
    fn apply(
        &mut self,
        Step { published, timers, .. }: Step,
        next: &Next<Stored>,
        (role, fired): (Role, Option<String>),
        cause: &Message,
    ) -> Result<(), HandlerError> {
        let is_open = matches!(next, Next::To(_) | Next::Done)
            || !matches!(role, Role::Start | Role::AfterEnd);
        if let Next::To(Stored { message: state, .. }) = next {
            self.changes.instance.check_id_against(state);
        }
        let mut checked = Vec::new();
        for (event, timer) in timers {
            let is_taken = self
                .definition
                .taken(event.name)
                .is_some_and(|one| one.steps.contains_key(&Role::Timer));
            if timer.is_some() && !(is_taken && is_open) {
                let why = if is_open {
                    "the saga has no `.on_timer` for it"
                } else {
                    "its instance is not open"
                };
                let reason = format!(
                    "the step for {} sets the timer {}, but {why}",
                    cause.event_type(),
                    event.name
                );
                return Err(HandlerError::permanent(reason));
            }
            let timer = timer.map(|(due, message)| self.timer(due, message?));
            checked.push((event, timer.transpose().map_err(HandlerError::permanent)?));
        }
        let published: Result<Vec<_>, _> =
            published.into_iter().map(|one| self.outgoing(one?, is_open)).collect();

        self.changes.published.extend(published.map_err(HandlerError::permanent)?);
        if let Some(name) = fired {
            self.changes.instance.notes.timers.remove(&name);
        }
        for (event, timer) in checked {
            event.names().for_each(|name| self.changes.cancel_timer(name));
            timer.into_iter().for_each(|timer| self.set_timer(timer));
        }
        Ok(())
    }

    fn move_on(&mut self, next: Next<Stored>, role: Role, message: &Message) -> Offered {
        let changes = &mut self.changes;
        let status = match next {
            Next::To(Stored { label, message }) => {
                changes.instance.state = message;
                label
            }
            Next::Done => Instance::DONE,
            Next::Stay | Next::Later => {
                changes.instance.notes.late += u64::from(role == Role::AfterEnd);
                let outcome =
                    if role == Role::AfterEnd { "came after the end" } else { "no change" };
                changes.note(message.event_type(), Some(message.id()), outcome);
                return Offered::Taken;
            }
        };
        if role == Role::Start {
            changes.instance.notes.started_at = Some(changes.now);
            changes.instance.correlation_id = message.correlation_id().clone();
        }
        changes.enter(status);
        changes.note(message.event_type(), Some(message.id()), status);
        Offered::ChangedState
    }

    fn keyed(&self, message: Message) -> Message {
        let mut message = message.with_key(&self.changes.instance.id);
        if self.changes.instance.notes.hides_id {
            message.mark_sensitive(KEY);
        }
        message
    }

    fn address(&self) -> String {
        let Instance { saga, instance, notes, .. } = &self.changes.instance;
        format!(
            "{saga}/{instance}.{}",
            notes.started_at.unwrap_or(self.changes.now).as_microsecond()
        )
    }

    fn outgoing(&self, message: Message, is_open: bool) -> Result<Message, Error> {
        let mut message = self.keyed(message);
        // A message that is passed on must not go where it was addressed before.
        message.metadata_mut().attributes.remove(attribute::TO_SAGA);
        let has_started = is_open || self.changes.instance.notes.started_at.is_some();
        if has_started && self.definition.awaited(message.event_type()).is_some() {
            message.metadata_mut().set(attribute::FROM_SAGA, self.address());
        }
        self.publisher.prepare(message)
    }

    fn timer(&self, due: Due, message: Message) -> Result<(Timestamp, Message), Error> {
        let due_at = match due {
            Due::After(delay) => self.after(delay),
            Due::At(instant) => instant,
        };
        let mut message = self.keyed(message).with_id(EventId::generate());
        message.metadata_mut().set(attribute::TO_SAGA, self.address() + "/");
        Ok((due_at, self.publisher.prepare(message)?))
    }

    fn after(&self, delay: std::time::Duration) -> Timestamp {
        self.changes.now.checked_add(delay.min(LONGEST_WAIT)).unwrap_or(Timestamp::MAX)
    }

    fn set_timer(&mut self, (due_at, message): (Timestamp, Message)) {
        self.changes
            .instance
            .notes
            .timers
            .insert(message.event_type().to_owned(), (message.id(), due_at));
        self.changes.timers.push((due_at, message));
    }

    fn keep(&mut self, message: &Message, former_place: Option<i64>) -> Result<(), HandlerError> {
        if self.kept.len() >= MOST_KEPT && former_place.is_none() {
            return Err(HandlerError::permanent(format!(
                "its instance keeps {MOST_KEPT} messages for later already"
            )));
        }
        let retried = self.changes.instance.notes.retrying.as_ref().map(|one| one.number);
        let used =
            self.kept.iter().map(|kept| kept.number).chain(self.changes.taken.iter().copied());
        let number = former_place.unwrap_or(used.chain(retried).max().unwrap_or(0) + 1);
        let until = self.after(self.definition.keeps_for);
        let until = message.expires_at().map_or(until, |expiry| until.min(expiry));
        let kept = Kept { number, until, message: message.clone() };
        self.kept.push(kept.clone());
        self.changes.kept = Some(kept);
        self.changes.instance.notes.kept += 1;
        self.changes.note(message.event_type(), Some(message.id()), "kept for later");
        Ok(())
    }

    /// Offers the kept messages in order, and from the first again after each change of state.
    fn offer_kept(&mut self) -> Result<(), Error> {
        let mut index = 0;
        while let Some(message) = self.kept.get(index).map(|kept| kept.message.clone()) {
            match self.offer(&message) {
                Ok(Offered::Later) => index += 1,
                Ok(offered) => {
                    self.changes.take(&self.kept.remove(index));
                    index = if offered == Offered::ChangedState { 0 } else { index };
                }
                // Its failure is its own, with its own attempts. It must not undo the step that let it in.
                Err(_) => return self.retry_kept(index),
            }
        }
        Ok(())
    }

    fn retry_kept(&mut self, index: usize) -> Result<(), Error> {
        let failed = self.kept.remove(index);
        let (_, follower) = self.overdue(self.changes.now, &failed.message)?;
        self.changes.instance.notes.retrying = Some(Retrying {
            message: failed.message.id(),
            follower: follower.id(),
            number: failed.number,
            until: self.after(self.definition.keeps_for),
        });
        self.changes.note(
            failed.message.event_type(),
            Some(failed.message.id()),
            "failed, and is retried",
        );
        self.changes.release(failed);
        self.changes.released.push(follower);
        Ok(())
    }

    fn overdue(&self, at: Timestamp, cause: &Message) -> Result<(Timestamp, Message), Error> {
        self.timer(at.into(), self.origin(cause, false).sync_scope(|| Overdue.into_message())?)
    }

    /// Sends those whose time is up to the inbox, which records each as expired or dead.
    fn release_overdue(&mut self) {
        let (now, status) = (self.changes.now, self.changes.instance.status.clone());
        for mut kept in self.kept.extract_if(.., |kept| kept.until <= now) {
            if kept.message.expires_at().is_none_or(|expiry| expiry > now) {
                let reason = format!(
                    "it came early, and its instance had not taken it by {}; that is {status}",
                    kept.until
                );
                kept.message.metadata_mut().set(attribute::GIVEN_UP, reason);
            }
            self.changes.note(kept.message.event_type(), Some(kept.message.id()), "kept too long");
            self.changes.release(kept);
        }
    }

    /// Has a timer set for the first kept message to be overdue.
    fn watch_kept(&mut self, cause: &Message) -> Result<(), Error> {
        let first = self.kept.iter().map(|kept| kept.until).min();
        if !self.changes.instance.has_started() {
            self.changes.instance.spent_at = first;
        }
        if first == self.changes.instance.notes.timers.get(Overdue::NAME).map(|(_, due_at)| *due_at)
        {
            return Ok(());
        }
        self.changes.cancel_timer(Overdue::NAME);
        if let Some(first) = first {
            self.set_timer(self.overdue(first, cause)?);
        }
        Ok(())
    }
}
