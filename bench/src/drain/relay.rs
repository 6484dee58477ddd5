//! One relay, in a process of its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use ferrybox::{BoxError, Bus, EventBus, Message, Outbox, Service, transport_from_url};
use serde::{Deserialize, Serialize};

use super::backlog::WARM_UP;
use crate::memory::peak_megabytes;
use crate::stage::{self, per_second, until};

#[derive(Serialize, Deserialize)]
pub(crate) struct Job {
    pub(super) url: String,
    pub(super) events: u64,
    pub(super) keeps_history: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Drained {
    pub(super) per_second: f64,
    pub(super) megabytes: f64,
}

/// Times it from the start of the service to the removal of the last row.
pub(crate) async fn relay(Job { url, events, keeps_history }: Job) -> Result<Drained, BoxError> {
    let transport = transport_from_url(&url)?;
    let warm_up = Message::raw("shop.order_placed", "{}").with_id(WARM_UP);
    Bus::new("shop", transport.clone()).publish(warm_up).await?;

    let sent = Arc::new(AtomicU64::new(0));
    let (counter, started) = (sent.clone(), Instant::now());
    let service = Service::builder("shop", transport)
        .outbox(Outbox::new("shop", &stage::database()?))
        .configure(|settings| {
            settings.retention.sent = settings.retention.sent.filter(|_| keeps_history)
        })
        .on_batch_done(move |report| {
            counter.fetch_add(report.sent as u64, Relaxed);
        })
        .start()?;
    until("the outbox is empty", || sent.load(Relaxed) >= events).await?;
    let drained = Drained { per_second: per_second(events, started), megabytes: peak_megabytes()? };
    service.shutdown().await?;
    Ok(drained)
}
