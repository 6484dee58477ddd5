//! The whole path through ferrybox, in a process of its own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use diesel_async::AsyncPgConnection;
use ferrybox::{
    BoxError, Envelope, HandlerError, Idempotent, Inbox, Outbox, Service, Settings, State,
    transport_from_url,
};
use futures_util::future::try_join_all;
use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::load::{Pace, Shape, drive};
use crate::brokers::fresh_url;
use crate::handle::bill;
use crate::order::{KEYS, OrderPlaced};
use crate::stage;
use crate::tally::Tally;

/// Time for a broker to share its shards out among several consumers.
const REBALANCING: Duration = Duration::from_secs(4);

#[derive(Serialize, Deserialize)]
pub(crate) struct Job {
    pub(super) transport: String,
    pub(super) length: Duration,
    pub(super) shape: Shape,
    /// Each has a relay and a consumer, and connections of its own.
    pub(super) nodes: usize,
    pub(super) is_fair: bool,
    /// How long history and ids are kept, and the time between sweeps.
    pub(super) retention: Option<Duration>,
}

impl Job {
    pub(super) fn on(transport: &str, length: Duration) -> Self {
        let (transport, shape) = (transport.to_owned(), Shape::Batched);
        Self { transport, length, shape, nodes: 1, is_fair: false, retention: None }
    }

    fn configure(&self, settings: &mut Settings) {
        settings.handlers.fair = self.is_fair;
        if let Some(kept) = self.retention {
            let retention = &mut settings.retention;
            (retention.sent, retention.processed, retention.interval) = (Some(kept), kept, kept);
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Flow {
    pub(super) pace: Pace,
    pub(super) p99_ms: f64,
}

/// How many events took each number of milliseconds from their creation to their handler.
type Waits = Arc<Mutex<BTreeMap<i128, u64>>>;

async fn timed_bill(
    order: Envelope<OrderPlaced>,
    tally: State<Tally>,
    waits: State<Waits>,
    conn: &mut AsyncPgConnection,
) -> Result<(), HandlerError> {
    let wait = Timestamp::now().duration_since(order.time());
    *waits.lock().entry(wait.as_millis()).or_default() += 1;
    bill(order, tally, conn).await
}

pub(crate) async fn flow(job: Job) -> Result<Flow, BoxError> {
    let (url, tally, waits) = (fresh_url(&job.transport)?, Tally::new(KEYS), Waits::default());
    let services = start(&job, &url, &tally, &waits).await?;
    let outbox = Outbox::new("shop", &stage::database()?);
    let publish = async |conn: &mut AsyncPgConnection, orders: Vec<Envelope<OrderPlaced>>| {
        Ok(outbox.publish_all(conn, orders).await.map(drop)?)
    };
    let pace = drive((job.shape, job.length), &url, publish, || tally.arrived()).await?;
    tally.expect(pace.events).await?;
    try_join_all(services.into_iter().map(Service::shutdown)).await?;
    stage::expect_rows("invoices", pace.events).await?;
    Ok(Flow { pace, p99_ms: p99(&waits) })
}

async fn start(
    job: &Job,
    url: &str,
    tally: &Tally,
    waits: &Waits,
) -> Result<Vec<Service>, BoxError> {
    let mut services = Vec::new();
    for _ in 0..job.nodes {
        let database = stage::database()?;
        let service = Service::builder("shop", transport_from_url(url)?)
            .outbox(Outbox::new("shop", &database))
            .inbox(Inbox::new(&database))
            .configure(|settings| job.configure(settings))
            .state(tally.clone())
            .state(waits.clone());
        let service = match job.shape {
            Shape::Batched => {
                service.subscribe("bill", Idempotent::new(timed_bill).share_commits())
            }
            Shape::Plain => service.subscribe("bill", Idempotent::new(timed_bill)),
        };
        services.push(service.start()?);
    }
    try_join_all(services.iter().map(Service::ready)).await?;
    if services.len() > 1 {
        tokio::time::sleep(REBALANCING).await;
    }
    Ok(services)
}

fn p99(waits: &Waits) -> f64 {
    let waits = waits.lock();
    let mut allowed = waits.values().sum::<u64>() / 100;
    let beyond = |(_, count): &(&i128, &u64)| {
        allowed.checked_sub(**count).map(|left| allowed = left).is_none()
    };
    waits.iter().rev().find(beyond).map_or(0.0, |(milliseconds, _)| *milliseconds as f64)
}
