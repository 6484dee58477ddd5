//! What `#[handler]` expands to.

use crate::{Envelope, Event, Schedule, Subscription};

/// One marked function or `impl` block.
#[derive(Debug)]
pub struct Marked {
    /// Its subscription's.
    pub name: &'static str,
    /// Its module and line, since the linker's order can differ from build to build.
    pub place: (&'static str, u32),
    /// Adds its handlers.
    pub add: fn(Subscription) -> Subscription,
}

inventory::collect!(Marked);

pub(crate) fn marked() -> Vec<Subscription> {
    let mut all: Vec<_> = inventory::iter::<Marked>().collect();
    all.sort_by_key(|marked| (marked.name, marked.place));
    all.chunk_by(|a, b| a.name == b.name).map(merge).collect()
}

fn merge(marks: &[&Marked]) -> Subscription {
    let empty = Subscription::new(marks[0].name);
    let mut merged = marks.iter().fold(empty, |subscription, mark| (mark.add)(subscription));
    // The first command names the queue, so moving a function would strand what is in it.
    let has_commands = merged.routes.iter().any(|route| route.event.is_some_and(|e| e.is_command));
    if has_commands && marks.len() > 1 {
        let reason = "its commands' handlers are marked apart; put them in one marked `impl` block";
        merged.mistake = Some(reason.to_owned());
    }
    merged
}

/// The first argument of a marked handler that has a cron expression.
#[diagnostic::on_unimplemented(
    message = "a handler with `cron` must take `Envelope<E>`, where `E` is an event with a default",
    note = "each occurrence is `E::default()`: add `#[derive(Default)]` to the event"
)]
pub trait Recurring {
    /// A schedule that hands the event's default value to the subscription `name`.
    fn schedule(name: &str, expression: &str, zone: &str) -> Schedule;
}

#[diagnostic::do_not_recommend]
impl<E: Event + Default> Recurring for Envelope<E> {
    fn schedule(name: &str, expression: &str, zone: &str) -> Schedule {
        Schedule::new(name, expression, E::default()).zone(zone).deliver_to(name)
    }
}
