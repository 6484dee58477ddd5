//! How late handlers get delayed and recurring messages, while many future ones are stored.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use diesel_async::AsyncConnection;
use ferrybox::{BoxError, Envelope, Event, EventId, HandlerError, Schedule, State, Subscription};
use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::figures::{Figures, quantile};
use crate::stage::{self, Stage, connect, fill, until};

const DELAYED_PER_SECOND: usize = 1000;
const SCHEDULES: usize = 100;
const DELAYED_PER_TRANSACTION: usize = 100;
/// How long before it is due a delayed message is published.
const LEAD: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize, Event)]
#[event(name = "bench.due")]
struct Due;

struct Arrival {
    id: EventId,
    due: Timestamp,
    late_ms: f64,
    is_recurring: bool,
}

type Arrivals = Arc<Mutex<Vec<Arrival>>>;

async fn note(event: Envelope<Due>, arrivals: State<Arrivals>) -> Result<(), HandlerError> {
    let due = event.due_at().ok_or("it has no due time")?;
    let late_ms = Timestamp::now().duration_since(due).as_millis_f64();
    let is_recurring = event.schedule_name().is_some();
    arrivals.lock().push(Arrival { id: event.id(), due, late_ms, is_recurring });
    Ok(())
}

pub(crate) async fn run(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    let tomorrow = ("due_at", "now + 86400000000 + n");
    fill("delayed", tomorrow, stage.size.rows, 256).await?;
    stage::run("checkpoint").await?;
    let every_second = |number| Schedule::new(&format!("tick{number}"), "* * * * * *", Due);
    let subscription = (0..SCHEDULES)
        .map(every_second)
        .fold(Subscription::new("note").on(note), Subscription::schedule);
    let arrivals = Arrivals::default();
    let service = stage.service().state(arrivals.clone()).subscription(subscription).start()?;
    service.ready().await?;

    // The database keeps microseconds, and a finer start would leave the first message outside.
    let start = Timestamp::from_millisecond((Timestamp::now() + LEAD).as_millisecond())?;
    let seconds = stage.size.watch.as_secs() as usize;
    publish_delayed(stage, start).await?;
    let window = start..start + Duration::from_secs(seconds as u64);
    let measured = |arrival: &&Arrival| window.contains(&arrival.due);
    let expected = seconds * (DELAYED_PER_SECOND + SCHEDULES);
    until("all have arrived", || arrivals.lock().iter().filter(measured).count() >= expected)
        .await?;
    service.shutdown().await?;

    let arrivals = arrivals.lock();
    let ids: HashSet<_> = arrivals.iter().map(|arrival| arrival.id).collect();
    if ids.len() < arrivals.len() || arrivals.iter().any(|arrival| arrival.late_ms < 0.0) {
        return Err("a message came twice or early".into());
    }
    for (kind, is_recurring) in [("delayed", false), ("recurring", true)] {
        let of_kind =
            arrivals.iter().filter(measured).filter(|one| one.is_recurring == is_recurring);
        let late: Vec<_> = of_kind.map(|arrival| arrival.late_ms).collect();
        figures.add(format!("{kind}_per_second"), late.len() as f64 / seconds as f64);
        figures.add(format!("{kind}_p50_ms"), quantile(&late, 0.5));
        figures.add(format!("{kind}_p99_ms"), quantile(&late, 0.99));
    }
    Ok(())
}

/// Publishes at the rate at which they fall due, with due times evenly spread from `start` on.
async fn publish_delayed(stage: &Stage, start: Timestamp) -> Result<(), BoxError> {
    let spacing = Duration::from_secs(1) / DELAYED_PER_SECOND as u32;
    let due_times: Vec<_> = (0..stage.size.watch.as_secs() as usize * DELAYED_PER_SECOND)
        .map(|n| start + spacing * n as u32)
        .collect();
    let mut pace = tokio::time::interval(spacing * DELAYED_PER_TRANSACTION as u32);
    let mut conn = connect().await?;
    for batch in due_times.chunks(DELAYED_PER_TRANSACTION) {
        pace.tick().await;
        let events = batch.iter().map(|due| (*due, Due));
        conn.transaction(async |conn| stage.outbox.publish_all_later(conn, events).await).await?;
    }
    Ok(())
}
