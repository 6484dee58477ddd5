use std::fmt::Display;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use super::definition::{Definition, Overdue, Role, StepFn, Taken};
use super::state::{self, SagaState};
use super::step::{Next, Step, Turn};
use super::transaction;
use crate::duration_text::LONGEST_WAIT;
use crate::handler::{EventType, Route, Single};
use crate::{
    Command, Envelope, Event, Failed, HandlerError, Isolation, Message, Subscription, limits,
};

/// The steps of a process whose state is `S`. Give it to [`ServiceBuilder::saga`](crate::ServiceBuilder::saga).
///
/// It runs as a subscription of the same name, and its service needs an inbox and an outbox on one
/// database.
///
/// ```
/// # use ferrybox_core as ferrybox;
/// use std::time::Duration;
/// use ferrybox::saga::{Next, Saga, SagaState, Step, Turn};
/// use ferrybox::{Envelope, Event};
/// use serde::{Deserialize, Serialize};
///
/// #[derive(Serialize, Deserialize, Event)] #[event(name = "shop.placed")] struct Placed { order: u64 }
/// #[derive(Serialize, Deserialize, Event)] #[event(name = "bank.paid")] struct Paid { order: u64 }
/// #[derive(Serialize, Deserialize, Event)] #[event(name = "shop.lapsed")] struct Lapsed;
///
/// #[derive(Serialize, Deserialize, SagaState)]
/// #[saga(name = "shop.payment")]
/// struct Unpaid;
///
/// fn placed(_: Envelope<Placed>, step: &mut Step) -> Turn<Unpaid> {
///     step.set_timer(Duration::from_secs(3600), Lapsed);
///     Ok(Next::To(Unpaid))
/// }
///
/// fn lapsed(_: Unpaid, _: Envelope<Lapsed>, step: &mut Step) -> Turn<Unpaid> {
///     step.publish(Lapsed);
///     Ok(Next::Done)
/// }
///
/// let payment = Saga::new("payment")
///     .starts(|event| event.order, placed)
///     .on(|event: &Envelope<Paid>| event.order, |_, _, _| Ok(Next::Done))
///     .on_timer(lapsed);
/// ```
#[must_use]
pub struct Saga<S> {
    definition: Definition,
    subscription: Subscription,
    state: PhantomData<fn(S)>,
}

impl<S: SagaState> Saga<S> {
    /// A saga with no steps yet. Its instances are stored under its name, so keep that stable.
    pub fn new(name: &str) -> Self {
        let definition = Definition {
            name: name.to_owned(),
            state_version: S::VERSION,
            sensitive: state::sensitive::<S>(),
            keeps_for: Duration::from_hours(24),
            taken: Vec::new(),
            awaited: Vec::new(),
        };
        let subscription = Subscription::new(name).isolation(Isolation::ReadCommitted);
        let saga = Self { definition, subscription, state: PhantomData };
        saga.on_timer(|_, _: Envelope<Overdue>, _| Ok(Next::Stay))
    }

    /// Starts the instance whose id `find` gives, unless that has started before.
    pub fn starts<E: Event, Id: Display>(
        self,
        find: impl Fn(&Envelope<E>) -> Id + Send + Sync + 'static,
        start: impl Fn(Envelope<E>, &mut Step) -> Turn<S> + Send + Sync + 'static,
    ) -> Self {
        let start = move |_: &Message, message: &Message, step: &mut Step| {
            start(Envelope::read(message)?, step)?.try_map(|state| state::write(&state))
        };
        self.add::<E>(Role::Start, Box::new(start)).found_by(find)
    }

    /// Takes an event, in the instance whose id `find` gives. One that comes before the start is kept.
    ///
    /// If the event also [`starts`](Self::starts) the saga, this step takes those that come after the
    /// first, and the first `find` holds for both.
    pub fn on<E: Event, Id: Display>(
        self,
        find: impl Fn(&Envelope<E>) -> Id + Send + Sync + 'static,
        step: impl Fn(S, Envelope<E>, &mut Step) -> Turn<S> + Send + Sync + 'static,
    ) -> Self {
        self.step(Role::Event, step).found_by(find)
    }

    /// Takes the reply to the command `C`, in the instance that sent it. It needs
    /// [`on_failure`](Self::on_failure) too.
    pub fn on_reply<C: Command>(
        self,
        step: impl Fn(S, Envelope<C::Reply>, &mut Step) -> Turn<S> + Send + Sync + 'static,
    ) -> Self {
        self.step(Role::Answer(C::NAME), step)
    }

    /// Takes the refusal, the death or the expiry of the command `C`, in the instance that sent it.
    pub fn on_failure<C: Event>(
        mut self,
        step: impl Fn(S, Envelope<Failed<C>>, &mut Step) -> Turn<S> + Send + Sync + 'static,
    ) -> Self {
        self.definition.awaited.push(EventType::of::<C>());
        self.step(Role::Answer(C::NAME), step)
    }

    /// Takes a timer that [`Step::set_timer`] has set.
    pub fn on_timer<T: Event>(
        self,
        step: impl Fn(S, Envelope<T>, &mut Step) -> Turn<S> + Send + Sync + 'static,
    ) -> Self {
        self.step(Role::Timer, step)
    }

    /// Takes an event, a reply or a failure that finds its instance done or aborted. It can publish.
    /// Without this, such a message is only counted.
    pub fn after_end<E: Event>(
        self,
        late: impl Fn(Envelope<E>, &mut Step) -> Result<(), HandlerError> + Send + Sync + 'static,
    ) -> Self {
        let late = move |_: &Message, message: &Message, step: &mut Step| {
            late(Envelope::read(message)?, step).map(|()| Next::Stay)
        };
        self.add::<E>(Role::AfterEnd, Box::new(late))
    }

    /// Sets how long a message that came early is kept before it is a dead letter. The default is a day.
    pub fn keep_early_for(mut self, time: Duration) -> Self {
        self.definition.keeps_for = time.min(LONGEST_WAIT);
        self
    }

    /// Sets any option of its subscription, such as retries, a layer or a schedule.
    pub fn with(mut self, change: impl FnOnce(Subscription) -> Subscription) -> Self {
        self.subscription = change(self.subscription);
        self
    }

    fn step<E: Event>(
        self,
        role: Role,
        take: impl Fn(S, Envelope<E>, &mut Step) -> Turn<S> + Send + Sync + 'static,
    ) -> Self {
        let take = move |stored: &Message, message: &Message, step: &mut Step| {
            take(state::read(stored)?, Envelope::read(message)?, step)?
                .try_map(|state| state::write(&state))
        };
        self.add::<E>(role, Box::new(take))
    }

    fn add<E: Event>(mut self, role: Role, step: StepFn) -> Self {
        if self.taken::<E>().steps.insert(role, step).is_some() {
            self.subscription
                .mistake
                .get_or_insert(format!("it has the same step twice for {}", E::NAME));
        }
        self
    }

    fn found_by<E: Event, Id: Display>(
        mut self,
        find: impl Fn(&Envelope<E>) -> Id + Send + Sync + 'static,
    ) -> Self {
        let find = move |message: &Message| Ok(find(&Envelope::read(message)?).to_string());
        self.taken::<E>().find.get_or_insert(Box::new(find));
        self
    }

    fn taken<E: Event>(&mut self) -> &mut Taken {
        let all = &mut self.definition.taken;
        let index = all.iter().position(|taken| taken.event.name == E::NAME).unwrap_or(all.len());
        if index == all.len() {
            all.push(Taken { event: EventType::of::<E>(), find: None, steps: Default::default() });
        }
        &mut all[index]
    }
}

impl<S: SagaState> From<Saga<S>> for Subscription {
    fn from(Saga { definition, mut subscription, .. }: Saga<S>) -> Self {
        let of_state =
            limits::check_type(S::NAME).err().map(|why| format!("its state's name {why}"));
        let renamed = (subscription.name != definition.name)
            .then(|| "`with` has replaced its subscription".to_owned());
        subscription.mistake =
            subscription.mistake.or(of_state).or(renamed).or(definition.mistake());
        let mut scheduled = subscription.schedules.iter().filter_map(|one| one.event_type());
        if let Some(name) = scheduled.find(|name| definition.taken(name).is_none()) {
            subscription
                .mistake
                .get_or_insert(format!("no step takes {name}, which its schedule publishes"));
        }
        let names = [S::NAME].into_iter().chain(S::FORMER_NAMES.iter().copied());
        subscription.sensitive_states =
            names.map(|name| (name, definition.sensitive.clone())).collect();
        let definition = Arc::new(definition);
        let service = transaction::service(definition.clone());
        subscription.routes.extend(
            definition.taken.iter().map(|taken| Route::of_saga(taken.event, service.clone())),
        );
        subscription.filter(move |message| !definition.is_anothers(message))
    }
}

impl<S> std::fmt::Debug for Saga<S> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Saga").field("name", &self.definition.name).finish_non_exhaustive()
    }
}
