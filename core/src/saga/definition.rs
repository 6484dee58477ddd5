//! A saga's steps with their types erased, and which of them a message is for.

use std::collections::HashMap;
use std::time::Duration;

use super::state::Stored;
use super::step::{Step, Turn};
use crate::handler::EventType;
use crate::store::{Address, Instance, SagaId};
use crate::{Event, HandlerError, Json, Message, limits};

/// Takes the state and the message.
pub(super) type StepFn = Box<dyn Fn(&Message, &Message, &mut Step) -> Turn<Stored> + Send + Sync>;
pub(super) type FindFn = Box<dyn Fn(&Message) -> Result<String, HandlerError> + Send + Sync>;

/// The timer for the first kept message to be dead.
#[derive(serde::Serialize, serde::Deserialize)]
pub(super) struct Overdue;

impl Event for Overdue {
    const NAME: &'static str = Instance::OVERDUE;
    type Codec = Json;
}

/// What a step is for, within one type of message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Role {
    Start,
    Event,
    /// The reply to this command, or its failure.
    Answer(&'static str),
    Timer,
    AfterEnd,
}

/// One type that a saga takes.
pub(super) struct Taken {
    pub(super) event: EventType,
    pub(super) find: Option<FindFn>,
    pub(super) steps: HashMap<Role, StepFn>,
}

pub(super) struct Definition {
    pub(super) name: String,
    pub(super) state_version: u32,
    /// The state's sensitive fields, which one that was stored earlier may not list.
    pub(super) sensitive: String,
    pub(super) keeps_for: Duration,
    pub(super) taken: Vec<Taken>,
    /// The commands whose answers it waits for.
    pub(super) awaited: Vec<EventType>,
}

/// How a message finds its instance.
#[derive(Clone, Copy)]
pub(super) enum Way {
    ById,
    Addressed(SagaId, Role),
}

impl Definition {
    pub(super) fn taken(&self, event_type: &str) -> Option<&Taken> {
        self.taken.iter().find(|taken| taken.event.names().any(|name| name == event_type))
    }

    pub(super) fn awaited(&self, command_type: &str) -> Option<&'static str> {
        let is_it = |command: &&EventType| command.names().any(|name| name == command_type);
        self.awaited.iter().find(is_it).map(|command| command.name)
    }

    /// Whether a message is for somebody else, as another's reply is.
    pub(super) fn is_anothers(&self, message: &Message) -> bool {
        self.taken(message.event_type())
            .is_some_and(|taken| matches!(self.way(taken, message), Ok(None)))
    }

    pub(super) fn route(&self, message: &Message) -> Result<(&Taken, Way), HandlerError> {
        let taken = self.taken(message.event_type()).ok_or("the saga has no step for its type")?;
        Ok((taken, self.way(taken, message)?.ok_or("it is not for this saga")?))
    }

    fn way(&self, taken: &Taken, message: &Message) -> Result<Option<Way>, HandlerError> {
        let by_id = taken.find.as_ref().map(|_| Way::ById);
        let Some(address) = Address::of(message).filter(|address| address.saga == self.name) else {
            return Ok(by_id);
        };
        let Some(command) = address.command else {
            return Ok(Some(Way::Addressed(address.instance, Role::Timer)));
        };
        let unknown =
            || format!("it answers {command}, which only another version of the saga waits for");
        let role = Role::Answer(self.awaited(command).ok_or_else(unknown)?);
        Ok(taken
            .steps
            .contains_key(&role)
            .then_some(Way::Addressed(address.instance, role))
            .or(by_id))
    }

    /// The instance that a message names, as it would be before its start.
    pub(super) fn named_by(
        &self,
        taken: &Taken,
        message: &Message,
    ) -> Result<Instance, HandlerError> {
        let id = taken.find.as_ref().ok_or("it names no instance")?(message)?;
        let fault = match id.is_empty() {
            true => Err("is empty".to_owned()),
            false => limits::check_text(&id, limits::MAX_FIELD_BYTES),
        };
        fault.map_err(|why| HandlerError::permanent(format!("the id of its instance {why}")))?;
        let mut instance = Instance::unstarted(&self.name, id, message);
        instance.check_id_against(&taken.event.marked(message));
        Ok(instance)
    }

    /// What is wrong with it as a whole.
    pub(super) fn mistake(&self) -> Option<String> {
        let has = |role| self.taken.iter().any(|taken| taken.steps.contains_key(&role));
        if !has(Role::Start) {
            return Some("nothing starts it; add `.starts(..)`".to_owned());
        }
        self.taken.iter().find_map(|Taken { event, steps, .. }| {
            let name = event.name;
            if event.is_command {
                return Some(format!("{name} is a command, and a saga takes only events"));
            }
            if steps.len() == 1 && steps.contains_key(&Role::AfterEnd) {
                return Some(format!("`.after_end` takes {name}, which no other step does, so it would find no instance"));
            }
            steps.keys().find_map(|role| match role {
                Role::Answer(command) if self.awaited(command).is_none() => Some(format!(
                    "it takes the reply to {command}, and would never learn of its failure; add `.on_failure(..)` for it"
                )),
                _ => None,
            })
        })
    }
}
