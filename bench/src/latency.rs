//! The time from a commit to the start of its handler, which is idempotent and has a connection.

use std::sync::Arc;
use std::time::{Duration, Instant};

use diesel_async::{AsyncConnection, AsyncPgConnection};
use ferrybox::{
    BoxError, Envelope, HandlerError, Idempotent, Inbox, Outbox, Service, State, transport_from_url,
};
use futures_util::future::try_join_all;
use parking_lot::Mutex;

use crate::brokers::fresh_url;
use crate::figures::{Figures, quantile};
use crate::order::{KEYS, OrderPlaced};
use crate::stage::{Stage, connect};
use crate::tally::Tally;

const WRITERS: u64 = 4;
/// These open every connection, and let Kafka's JVM compile the path of small requests.
const WARM_UP_PER_SECOND: u64 = 1000;

type Starts = Arc<Mutex<Vec<(u64, Instant)>>>;

async fn note(
    order: Envelope<OrderPlaced>,
    tally: State<Tally>,
    starts: State<Starts>,
    _: &mut AsyncPgConnection,
) -> Result<(), HandlerError> {
    let mut starts = starts.lock();
    if tally.note(order.number) {
        starts.push((order.number, Instant::now()));
    }
    Ok(())
}

pub(crate) async fn run(
    stage: &Stage,
    transports: &[&str],
    figures: &mut Figures,
) -> Result<(), BoxError> {
    let seconds = stage.size.watch.as_secs();
    let loads = [("idle", 10, 10 * seconds), ("busy", 1000, 1000 * seconds.div_ceil(3))];
    let mut worst = [0.0; 2];
    for &transport in transports {
        stage.reset().await?;
        let (tally, starts) = (Tally::new(KEYS), Starts::default());
        // Another `Outbox` than the publishers', so that it gets no hint from within the process.
        let service = Service::builder("shop", transport_from_url(&fresh_url(transport)?)?)
            .outbox(Outbox::new("shop", &stage.database))
            .inbox(Inbox::new(&stage.database))
            .state(tally.clone())
            .state(starts.clone())
            .subscribe("note", Idempotent::new(note))
            .start()?;
        service.ready().await?;
        let warm_up =
            WARM_UP_PER_SECOND * if transport == "kafka" { (2 * seconds).min(10) } else { 1 };
        publish(&stage.outbox, 0..warm_up, WARM_UP_PER_SECOND).await?;
        tally.expect(warm_up).await?;
        for ((load, rate, events), worst) in loads.into_iter().zip(&mut worst) {
            let numbers = tally.arrived()..tally.arrived() + events;
            starts.lock().clear();
            let commits = publish(&stage.outbox, numbers.clone(), rate).await?;
            tally.expect(numbers.end).await?;
            starts.lock().sort();
            let wait = |((_, commit), (_, start)): (&(u64, Instant), &(u64, Instant))| {
                start.saturating_duration_since(*commit).as_secs_f64() * 1e3
            };
            let waits: Vec<_> = commits.iter().zip(&*starts.lock()).map(wait).collect();
            figures.add(format!("{load}_{transport}_p50_ms"), quantile(&waits, 0.5));
            figures.add(format!("{load}_{transport}_p99_ms"), quantile(&waits, 0.99));
            *worst = quantile(&waits, 0.99).max(*worst);
        }
        service.shutdown().await?;
    }
    figures.add("idle_p99_ms", worst[0]);
    figures.add("busy_p99_ms", worst[1]);
    Ok(())
}

/// Publishes one event in each transaction, at a steady rate. Returns when each was committed.
async fn publish(
    outbox: &Outbox,
    numbers: std::ops::Range<u64>,
    rate: u64,
) -> Result<Vec<(u64, Instant)>, BoxError> {
    let started = Instant::now();
    let writer = async |own: u64| {
        let (mut conn, mut commits) = (connect().await?, Vec::new());
        for number in numbers.clone().filter(|number| number % WRITERS == own) {
            let due = Duration::from_micros((number - numbers.start) * 1_000_000 / rate);
            tokio::time::sleep_until((started + due).into()).await;
            let order = OrderPlaced::new(number).enveloped();
            conn.transaction(async |conn| outbox.publish(conn, order).await).await?;
            commits.push((number, Instant::now()));
        }
        Ok::<_, BoxError>(commits)
    };
    let mut commits = try_join_all((0..WRITERS).map(writer)).await?.concat();
    commits.sort();
    Ok(commits)
}
