//! What a step may do, and what it returns.

use std::fmt::Display;

use jiff::Timestamp;

use crate::handler::EventType;
use crate::{Due, Error, Event, HandlerError, IntoMessage, Message};

/// What a step returns. After an error nothing of the step is kept, and its message is retried.
pub type Turn<S> = Result<Next<S>, HandlerError>;

/// What becomes of an instance.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Next<S> {
    /// It has this state now.
    To(S),
    /// It stays as it was. After a start, that means that there is none.
    Stay,
    /// It cannot take the message yet. That is kept, and offered again after each change of state.
    /// What the step has published or set is dropped.
    Later,
    /// It has ended, and its timers are cancelled.
    Done,
}

impl<S> Next<S> {
    pub(super) fn try_map<T, E>(
        self,
        convert: impl FnOnce(S) -> Result<T, E>,
    ) -> Result<Next<T>, E> {
        Ok(match self {
            Self::To(state) => Next::To(convert(state)?),
            Self::Stay => Next::Stay,
            Self::Later => Next::Later,
            Self::Done => Next::Done,
        })
    }
}

/// Gathers what one step sends and sets. All of it commits with the new state.
///
/// A test makes one, calls the step, and looks at it:
///
/// ```
/// # use ferrybox_core::saga::{Next, Step, Turn};
/// # use ferrybox_core::{Envelope, Event};
/// # #[derive(serde::Serialize, serde::Deserialize, Event)] #[event(name = "shop.paid")] struct Paid;
/// # #[derive(serde::Serialize, serde::Deserialize, Event)] #[event(name = "shop.ship")] struct Ship(u32);
/// fn paid(order: u32, _: Envelope<Paid>, step: &mut Step) -> Turn<u32> {
///     step.publish(Ship(order));
///     Ok(Next::Done)
/// }
///
/// let mut step = Step::new(7);
/// assert_eq!(paid(7, Envelope::new(Paid), &mut step).unwrap(), Next::Done);
/// assert_eq!(step.published::<Ship>()[0].0, 7);
/// ```
pub struct Step {
    id: String,
    now: Timestamp,
    pub(super) published: Vec<Result<Message, Error>>,
    /// In order. One with no message is cancelled.
    pub(super) timers: Vec<(EventType, Option<Timer>)>,
}

pub(super) type Timer = (Due, Result<Message, Error>);

impl Step {
    /// A step of the instance with this id, for a test.
    pub fn new(id: impl Display) -> Self {
        Self::at(id.to_string(), Timestamp::now())
    }

    pub(super) fn at(id: String, now: Timestamp) -> Self {
        Self { id, now, published: Vec::new(), timers: Vec::new() }
    }

    /// The instance's id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The time, on the database's clock.
    pub fn now(&self) -> Timestamp {
        self.now
    }

    /// Publishes an event or a command. Its key is the instance's id, whatever key it has itself, so
    /// that all that the instance sends keeps its order. If it cannot be published, the step fails.
    pub fn publish(&mut self, event: impl IntoMessage) {
        self.published.push(event.into_message());
    }

    /// Hands `timer` to this instance after a delay or at an instant. It replaces an earlier one of
    /// its type.
    pub fn set_timer<T: Event>(&mut self, due: impl Into<Due>, timer: T) {
        self.timers.push((EventType::of::<T>(), Some((due.into(), timer.into_message()))));
    }

    /// Cancels the timer of this type, even if it is due already.
    pub fn cancel_timer<T: Event>(&mut self) {
        self.timers.push((EventType::of::<T>(), None));
    }

    /// The events of this type that the step has published.
    pub fn published<E: Event>(&self) -> Vec<crate::Envelope<E>> {
        self.published.iter().flatten().filter_map(|message| message.decode().ok()).collect()
    }

    /// When the timer of this type that the step has set is due.
    pub fn timer<T: Event>(&self) -> Option<Due> {
        self.last_word_on::<T>()?.as_ref().map(|(due, _)| *due)
    }

    /// Whether the step has cancelled the timer of this type.
    pub fn has_cancelled<T: Event>(&self) -> bool {
        self.last_word_on::<T>().is_some_and(Option::is_none)
    }

    fn last_word_on<T: Event>(&self) -> Option<&Option<Timer>> {
        self.timers.iter().rfind(|(event, _)| event.name == T::NAME).map(|(_, timer)| timer)
    }
}

opaque_debug!(Step);
