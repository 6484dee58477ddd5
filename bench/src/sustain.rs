//! The whole path under a lasting load: publish, relay, broker, and a handler with one insert.

use std::sync::Arc;
use std::time::{Duration, Instant};

use diesel_async::{AsyncConnection, AsyncPgConnection};
use ferrybox::{
    BoxError, Envelope, HandlerError, Idempotent, Inbox, Outbox, Service, State, transport_from_url,
};
use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::brokers::fresh_url;
use crate::figures::Figures;
use crate::handle::bill;
use crate::in_own_process;
use crate::memory::peak_megabytes;
use crate::order::{CREATE_INVOICES, KEYS, OrderPlaced};
use crate::stage::{self, Stage, connect, per_second, until};
use crate::tally::Tally;

const PER_TRANSACTION: u64 = 250;
/// The publisher goes as fast as it can, but never further ahead of the handlers than this.
const MOST_AHEAD: u64 = 4000;
/// Time for a broker to share its shards out among several consumers.
const REBALANCING: Duration = Duration::from_secs(4);

#[derive(Serialize, Deserialize)]
pub(crate) struct Job {
    url: String,
    length: Duration,
    /// Each has a relay and a consumer, and connections of its own.
    nodes: usize,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Flow {
    per_second: f64,
    p99_ms: f64,
    /// The rate in the last tenth of the time, against that of the whole.
    late_pace: f64,
    /// The peak after half of the time, and at the end.
    megabytes: (f64, f64),
}

/// How many events took each number of milliseconds from their creation to their handler.
type Waits = Arc<Mutex<std::collections::BTreeMap<i128, u64>>>;

async fn timed_bill(
    order: Envelope<OrderPlaced>,
    tally: State<Tally>,
    waits: State<Waits>,
    conn: &mut AsyncPgConnection,
) -> Result<(), HandlerError> {
    *waits.lock().entry(Timestamp::now().duration_since(order.time()).as_millis()).or_default() +=
        1;
    bill(order, tally, conn).await
}

/// The best is taken from the brokers only.
pub(crate) async fn run(
    stage: &Stage,
    transports: &[&str],
    figures: &mut Figures,
) -> Result<(), BoxError> {
    let mut best = (0.0, 0.0);
    for transport in transports {
        let job = Job { url: fresh_url(transport)?, length: stage.size.sustain, nodes: 1 };
        let Flow { per_second, p99_ms, late_pace, megabytes } = measure(stage, &job).await?;
        let name = |figure: &str| format!("sustain_{transport}_{figure}");
        figures.add(name("per_second"), per_second);
        figures.add(name("p99_ms"), p99_ms);
        figures.add(name("late_pace"), late_pace);
        figures.add(name("early_mb"), megabytes.0);
        figures.add(name("mb"), megabytes.1);
        if *transport != "memory" && per_second > best.0 {
            best = (per_second, p99_ms);
        }
    }
    if best.0 > 0.0 {
        figures.add("sustain_per_second", best.0);
        figures.add("sustain_p99_ms", best.1);
    }
    Ok(())
}

/// The same over Kafka, with one, two and four relays, and as many consumers.
pub(crate) async fn scale(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    for nodes in [1, 2, 4] {
        let job = Job { url: fresh_url("kafka")?, length: stage.size.watch / 2, nodes };
        figures.add(format!("scale_{nodes}_per_second"), measure(stage, &job).await?.per_second);
    }
    Ok(())
}

async fn measure(stage: &Stage, job: &Job) -> Result<Flow, BoxError> {
    stage.reset().await?;
    stage::run(CREATE_INVOICES).await?;
    in_own_process(&["--flow", &serde_json::to_string(job)?]).await
}

pub(crate) async fn flow(job: Job) -> Result<Flow, BoxError> {
    let (tally, waits) = (Tally::new(KEYS), Waits::default());
    let services = start(&job, &tally, &waits).await?;
    let (outbox, mut conn) = (Outbox::new("shop", &stage::database()?), connect().await?);
    let mut published = 0;
    let mut publish_until = async |end: Instant| {
        while Instant::now() < end {
            until("the handlers catch up", || published - tally.arrived() <= MOST_AHEAD).await?;
            let orders =
                (published..published + PER_TRANSACTION).map(|n| OrderPlaced::new(n).enveloped());
            conn.transaction(async |conn| outbox.publish_all(conn, orders).await).await?;
            published += PER_TRANSACTION;
        }
        Ok::<_, BoxError>(tally.arrived())
    };

    let started = Instant::now();
    publish_until(started + job.length / 2).await?;
    let early_megabytes = peak_megabytes()?;
    let (before_late, late) = (publish_until(started + job.length * 9 / 10).await?, Instant::now());
    let late_rate = per_second(publish_until(started + job.length).await? - before_late, late);
    tally.expect(published).await?;
    let rate = per_second(published, started);
    let megabytes = (early_megabytes, peak_megabytes()?);
    futures_util::future::try_join_all(services.into_iter().map(Service::shutdown)).await?;
    stage::expect_rows("invoices", published).await?;
    Ok(Flow { per_second: rate, p99_ms: p99(&waits), late_pace: late_rate / rate, megabytes })
}

async fn start(job: &Job, tally: &Tally, waits: &Waits) -> Result<Vec<Service>, BoxError> {
    let mut services = Vec::new();
    for _ in 0..job.nodes {
        let database = stage::database()?;
        let service = Service::builder("shop", transport_from_url(&job.url)?)
            .outbox(Outbox::new("shop", &database))
            .inbox(Inbox::new(&database))
            .state(tally.clone())
            .state(waits.clone())
            .subscribe("bill", Idempotent::new(timed_bill).share_commits());
        services.push(service.start()?);
    }
    futures_util::future::try_join_all(services.iter().map(Service::ready)).await?;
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
