//! What `#[handler]` expands to.

use crate::{Envelope, Event, Schedule, Subscription};

/// One marked handler.
#[derive(Debug)]
pub struct Marked(pub fn() -> Subscription);

inventory::collect!(Marked);

pub(crate) fn marked() -> Vec<Subscription> {
    let mut all: Vec<_> = inventory::iter::<Marked>().map(|marked| (marked.0)()).collect();
    all.sort_by(|a, b| a.name.cmp(&b.name));
    all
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
