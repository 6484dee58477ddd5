//! One relay, in a process of its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use ferrybox::{BoxError, Bus, EventBus, Message, Outbox, Service, transport_from_url};
use serde::{Deserialize, Serialize};

use super::backlog::WARM_UP;
use crate::cpu::{Cpu, Meter};
use crate::memory::peak_megabytes;
use crate::stage::{self, per_second, until};

#[derive(Serialize, Deserialize)]
pub(crate) struct Job {
    pub(super) url: String,
    /// The variable that has the database's URL.
    pub(super) database: String,
    pub(super) events: u64,
    pub(super) keeps_history: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Drained {
    pub(super) per_second: f64,
    pub(super) megabytes: f64,
    pub(super) cpu: Cpu,
}

/// Times it to the removal of the last row. As for Debezium, the clock starts with the first read.
pub(crate) async fn relay(
    Job { url, database, events, keeps_history }: Job,
) -> Result<Drained, BoxError> {
    let transport = transport_from_url(&url)?;
    let warm_up = Message::raw("shop.order_placed", "{}").with_id(WARM_UP);
    Bus::new("shop", transport.clone()).publish(warm_up).await?;

    let sent = Arc::new(AtomicU64::new(0));
    let counter = sent.clone();
    let service = Service::builder("shop", transport)
        .outbox(Outbox::new("shop", &stage::database_in(&database)?))
        .configure(|settings| {
            settings.retention.sent = settings.retention.sent.filter(|_| keeps_history)
        })
        .on_batch_done(move |report| {
            counter.fetch_add(report.sent as u64, Relaxed);
        })
        .start()?;
    service.ready().await?;
    let meter = Meter::start(&stage::variable(&database)?, &url)?;
    let (started, before) = (Instant::now(), sent.load(Relaxed));
    until("the outbox is empty", || sent.load(Relaxed) >= events).await?;
    let (per_second, cpu) = (per_second(events - before, started), meter.stop(events - before)?);
    let drained = Drained { per_second, megabytes: peak_megabytes()?, cpu };
    service.shutdown().await?;
    Ok(drained)
}
