//! Checks what arrives.

use std::sync::Arc;

use ferrybox::{BoxError, Envelope, HandlerError, State};
use parking_lot::Mutex;

use crate::order::OrderPlaced;
use crate::stage::until;

/// Counts events that are numbered from 0, where event `n` has the key `n % keys`.
#[derive(Clone)]
pub(crate) struct Tally(Arc<Mutex<Counts>>);

struct Counts {
    /// For each key, the number that is due.
    next: Vec<u64>,
    arrived: u64,
    /// The first event that came while an earlier one of its key was missing.
    early: Option<u64>,
}

impl Tally {
    pub(crate) fn new(keys: u64) -> Self {
        Self(Arc::new(Mutex::new(Counts { next: (0..keys).collect(), arrived: 0, early: None })))
    }

    /// Says whether it is the first copy.
    pub(crate) fn note(&self, number: u64) -> bool {
        let counts = &mut *self.0.lock();
        let keys = counts.next.len() as u64;
        let next = &mut counts.next[(number % keys) as usize];
        if number < *next {
            return false;
        }
        if number > *next {
            counts.early.get_or_insert(number);
        }
        (*next, counts.arrived) = (number + keys, counts.arrived + 1);
        true
    }

    pub(crate) fn arrived(&self) -> u64 {
        self.0.lock().arrived
    }

    /// Waits for `count` events, and fails on a loss or a swap.
    pub(crate) async fn expect(&self, count: u64) -> Result<(), BoxError> {
        let early = || self.0.lock().early;
        until("every event has arrived", || self.arrived() >= count || early().is_some()).await?;
        match early() {
            Some(number) => {
                Err(format!("event {number} came before an earlier one of its key").into())
            }
            None => Ok(()),
        }
    }
}

/// A handler that does nothing else.
pub(crate) async fn count(
    order: Envelope<OrderPlaced>,
    tally: State<Tally>,
) -> Result<(), HandlerError> {
    tally.note(order.number);
    Ok(())
}
