//! An outbox at work: in a service, or for one pass.

use std::sync::Arc;

use ferrybox_core::internal::{OutboxStore, Publisher, TypeMap, Wiring};
use ferrybox_core::{BatchReport, Error, Settings, Transport};
use ferrybox_diesel::internal::retention::Cleaner;
use ferrybox_diesel::internal::spawn_sampler;

use crate::{Outbox, relay, scheduler};

impl Outbox {
    /// Publishes what has fallen due, sends what is in the outbox, and returns. It is for callers
    /// with a scheduler of their own; it leaves alone the lanes that a running relay holds, and it
    /// deletes what has passed its retention.
    pub async fn relay_once(
        &self,
        transport: impl Transport,
        settings: &Settings,
    ) -> Result<BatchReport, Error> {
        settings.check()?;
        let report = relay::run_once(self, Arc::new(transport), settings).await?;
        Cleaner::of_outbox(&self.database, self.publisher.source(), settings).clean(None).await?;
        Ok(report)
    }
}

impl OutboxStore for Outbox {
    fn database_id(&self) -> usize {
        self.database.id()
    }

    fn publisher(&self) -> Publisher {
        (*self.publisher).clone()
    }

    fn provide(&self, state: &mut TypeMap) {
        state.insert(self.clone());
    }

    fn start(&self, wiring: &Wiring, position: usize) {
        let name = |part: &str| match position {
            0 => format!("outbox/{part}"),
            _ => format!("outbox-{}/{part}", position + 1),
        };
        relay::spawn(self, wiring, name("relay"));
        scheduler::spawn(&self.database, wiring, name("scheduler"), position == 0);
        Cleaner::of_outbox(&self.database, &wiring.service, &wiring.settings)
            .spawn(wiring, name("cleaner"));
        if wiring.inbox_database != Some(self.database.id()) {
            spawn_sampler(wiring, name("sampler"), &self.database);
        }
    }
}

/// An outbox that handlers can publish to, and that another service relays.
#[derive(Debug)]
pub struct Unrelayed(pub Outbox);

impl OutboxStore for Unrelayed {
    fn database_id(&self) -> usize {
        self.0.database_id()
    }

    fn publisher(&self) -> Publisher {
        self.0.publisher()
    }

    fn provide(&self, state: &mut TypeMap) {
        self.0.provide(state);
    }

    fn start(&self, _: &Wiring, _: usize) {}
}
