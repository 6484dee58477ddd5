//! Publishes as fast as the handlers follow.

use std::cell::Cell;
use std::time::{Duration, Instant};

use diesel_async::{AnsiTransactionManager, AsyncPgConnection, TransactionManager};
use ferrybox::{BoxError, Envelope};
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};

use crate::cpu::{Cpu, Meter};
use crate::memory::peak_megabytes;
use crate::order::OrderPlaced;
use crate::stage::{connect, per_second, until};

/// The publishers are never further ahead of the handlers than this.
const MOST_AHEAD: u64 = 4000;

/// How many events share a transaction, at both ends.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Shape {
    Batched,
    Plain,
}

impl Shape {
    /// The publishers, and the events in each of their transactions. A key has one publisher.
    fn publishers(self) -> (u64, u64) {
        match self {
            Self::Batched => (1, 250),
            Self::Plain => (8, 1),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Pace {
    pub(super) events: u64,
    pub(super) per_second: f64,
    pub(super) in_second_half: f64,
    pub(super) in_last_tenth: f64,
    /// The peak after half of the time, and at the end.
    pub(super) megabytes: (f64, f64),
    pub(super) cpu: Cpu,
}

/// Keeps the load up for `length`, and waits for the last event's invoice.
pub(super) async fn drive(
    (shape, length): (Shape, Duration),
    broker: &str,
    publish: impl AsyncFn(&mut AsyncPgConnection, Vec<Envelope<OrderPlaced>>) -> Result<(), BoxError>,
    arrived: impl Fn() -> u64,
) -> Result<Pace, BoxError> {
    let (publishers, each) = shape.publishers();
    let connections = try_join_all((0..publishers).map(|_| connect())).await?;
    let (meter, started, published) =
        (Meter::start("postgres:", broker)?, Instant::now(), Cell::new(0));
    let publisher = async |(own, mut conn): (u64, AsyncPgConnection)| {
        let mut first = own * each;
        while started.elapsed() < length {
            until("the handlers catch up", || published.get() <= arrived() + MOST_AHEAD).await?;
            let orders = (first..first + each).map(|n| OrderPlaced::new(n).enveloped()).collect();
            AnsiTransactionManager::begin_transaction(&mut conn).await?;
            publish(&mut conn, orders).await?;
            AnsiTransactionManager::commit_transaction(&mut conn).await?;
            published.set(published.get() + each);
            first += publishers * each;
        }
        Ok::<_, BoxError>(())
    };
    let watcher = async {
        let at = async |tenths: u32| {
            tokio::time::sleep_until((started + length * tenths / 10).into()).await;
            (arrived(), Instant::now())
        };
        let (half, early_megabytes) = (at(5).await, peak_megabytes()?);
        let (late, (at_end, _)) = (at(9).await, at(10).await);
        Ok((
            [half, late].map(|(before, since)| per_second(at_end - before, since)),
            early_megabytes,
        ))
    };
    let publishing = try_join_all((0..).zip(connections).map(publisher));
    let (_, ([in_second_half, in_last_tenth], early)) = tokio::try_join!(publishing, watcher)?;
    let events = published.get();
    until("every event has arrived", || arrived() >= events).await?;
    Ok(Pace {
        events,
        per_second: per_second(events, started),
        in_second_half,
        in_last_tenth,
        megabytes: (early, peak_megabytes()?),
        cpu: meter.stop(events)?,
    })
}
