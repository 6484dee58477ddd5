//! Takes deliveries in.
//!
//! One that this node has no handler for may be skipped only by a register that was read after it
//! came, since a newer node may have started just before. It waits for that read, and so do those
//! behind it, to keep their order.

use std::sync::Arc;

use tokio::time::Instant;

use super::{Dispatcher, Entry, Event};
use crate::consumer::plan::Plan;
use crate::register::Register;
use crate::store::Item;
use crate::transport::Delivery;
use crate::{Error, Message};

pub(super) type Undecided = (Delivery, Message, Plan);

impl Dispatcher {
    pub(super) fn accept(&mut self, delivery: Delivery) {
        let (message, plan) = self.consumer.wired.read(delivery.received());
        let waits = matches!(plan, Plan::Lacking(_)) || !self.undecided.is_empty();
        match waits {
            true => self.undecided.push_back((delivery, message, plan)),
            false => self.line_up((delivery, message, plan)),
        }
    }

    fn line_up(&mut self, (delivery, message, plan): Undecided) {
        if let Plan::Skip(_) = plan {
            return delivery.ack();
        }
        let wired = &self.consumer.wired;
        let item = Item::of(&wired.spec, message);
        let (arrived, group_limit) = (Instant::now(), wired.settings.batch);
        self.lines
            .push(item.queue, Entry { delivery, item, plan, arrived, attempts: 0, group_limit });
    }

    pub(super) fn read_register(&mut self) {
        if self.is_reading_register || self.undecided.is_empty() {
            return;
        }
        let Some(inbox) = self.consumer.node.inbox.clone() else { return };
        let covered = self.undecided.len();
        self.is_reading_register = true;
        self.tasks.spawn(async move { Event::Read(covered, inbox.register().await) });
    }

    /// The first `covered` deliveries came before the read began.
    pub(super) fn on_read(
        &mut self,
        covered: usize,
        register: Result<Arc<Register>, Error>,
    ) -> Result<(), Error> {
        self.is_reading_register = false;
        let register = match register {
            Ok(register) => register,
            Err(error) => return self.stalled(error),
        };
        let known = self
            .undecided
            .iter()
            .skip(covered)
            .take_while(|(.., plan)| !matches!(plan, Plan::Lacking(_)));
        let count = covered + known.count();
        let decided: Vec<_> = self.undecided.drain(..count).collect();
        for (delivery, message, plan) in decided {
            let plan = self.consumer.wired.resolve(&message, plan, &register);
            self.line_up((delivery, message, plan));
        }
        Ok(())
    }
}
