//! Whether memory stays flat: the process's peak after a tenth of the load, and after all of it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ferrybox::{BoxError, Context, HandlerError, Message, State, Subscription};
use parking_lot::Mutex;

use crate::stage::{Figures, Stage, until};

#[derive(Default)]
struct Tally {
    count: usize,
    swaps: usize,
    latest: HashMap<String, usize>,
}

async fn count(message: Message, tally: State<Arc<Mutex<Tally>>>) -> Result<(), HandlerError> {
    let number: usize = message.correlation_id().as_str().parse()?;
    let mut tally = tally.lock();
    tally.count += 1;
    let before = tally.latest.insert(message.key().unwrap_or_default().to_owned(), number);
    tally.swaps += usize::from(before >= Some(number));
    Ok(())
}

async fn stall(_: Message, context: Context) -> Result<(), HandlerError> {
    context.shutting_down().await;
    Ok(())
}

pub(crate) async fn backlog(stage: &Stage) -> Figures {
    drain(stage, "backlog", stage.size.rows, 256).await
}

pub(crate) async fn large(stage: &Stage) -> Figures {
    drain(stage, "large", (stage.size.rows / 500).max(10), 949_000).await
}

async fn drain(stage: &Stage, name: &str, rows: usize, payload_bytes: usize) -> Figures {
    stage.fill_outbox(rows, payload_bytes).await?;
    let tally = Arc::<Mutex<Tally>>::default();
    let subscription = Subscription::new("count").pattern("bench.*").on(count);
    let started = Instant::now();
    let service = stage.service().state(tally.clone()).subscription(subscription).start()?;
    until("a tenth has arrived", || tally.lock().count >= rows / 10).await?;
    let early = peak_megabytes()?;
    until("all have arrived", || tally.lock().count >= rows).await?;
    let rate = rows as f64 / started.elapsed().as_secs_f64();
    service.shutdown().await?;
    if tally.lock().swaps > 0 {
        return Err("a message came twice or out of order".into());
    }
    let mut figures = peaks(name, early)?;
    figures.push((format!("{name}_per_second"), rate));
    Ok(figures)
}

pub(crate) async fn stalled(stage: &Stage) -> Figures {
    stage.fill_outbox(stage.size.rows, 256).await?;
    let subscription = Subscription::new("stall").pattern("bench.*").on(stall);
    let service = stage.service().subscription(subscription).start()?;
    let tenth = Duration::from_secs(stage.size.seconds as u64) / 5;
    tokio::time::sleep(tenth).await;
    let early = peak_megabytes()?;
    tokio::time::sleep(9 * tenth).await;
    let figures = peaks("stalled", early);
    service.shutdown().await?;
    figures
}

fn peaks(name: &str, early: f64) -> Figures {
    Ok(vec![(format!("{name}_early_mb"), early), (format!("{name}_mb"), peak_megabytes()?)])
}

fn peak_megabytes() -> Result<f64, BoxError> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    let kilobytes = line.and_then(|line| line.split_whitespace().next()).ok_or("no VmHWM")?;
    Ok(kilobytes.parse::<f64>()? / 1024.0)
}
