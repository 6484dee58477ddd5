//! Whether memory stays flat: the process's peak after a tenth of the load, and after all of it.

use std::time::Instant;

use ferrybox::{BoxError, Context, HandlerError, Message, State, Subscription};

use crate::figures::Figures;
use crate::order::KEYS;
use crate::stage::{Stage, fill_outbox, per_second};
use crate::tally::Tally;

async fn count(message: Message, tally: State<Tally>) -> Result<(), HandlerError> {
    tally.note(message.correlation_id().as_str().parse()?);
    Ok(())
}

async fn stall(_: Message, context: Context) -> Result<(), HandlerError> {
    context.shutting_down().await;
    Ok(())
}

pub(crate) async fn backlog(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    drain(stage, figures, "backlog", stage.size.rows, 256).await
}

pub(crate) async fn large(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    drain(stage, figures, "large", (stage.size.rows / 500).max(10), 949_000).await
}

async fn drain(
    stage: &Stage,
    figures: &mut Figures,
    name: &str,
    rows: usize,
    payload_bytes: usize,
) -> Result<(), BoxError> {
    fill_outbox(rows, payload_bytes).await?;
    let (tally, rows) = (Tally::new(KEYS), rows as u64);
    let subscription = Subscription::new("count").pattern("bench.*").on(count);
    let started = Instant::now();
    let service = stage.service().state(tally.clone()).subscription(subscription).start()?;
    tally.expect(rows / 10).await?;
    figures.add(format!("{name}_early_mb"), peak_megabytes()?);
    tally.expect(rows).await?;
    figures.add(format!("{name}_mb"), peak_megabytes()?);
    figures.add(format!("{name}_per_second"), per_second(rows, started));
    Ok(service.shutdown().await?)
}

pub(crate) async fn stalled(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    fill_outbox(stage.size.rows, 256).await?;
    let subscription = Subscription::new("stall").pattern("bench.*").on(stall);
    let service = stage.service().subscription(subscription).start()?;
    let tenth = stage.size.watch / 5;
    tokio::time::sleep(tenth).await;
    figures.add("stalled_early_mb", peak_megabytes()?);
    tokio::time::sleep(9 * tenth).await;
    figures.add("stalled_mb", peak_megabytes()?);
    Ok(service.shutdown().await?)
}

pub(crate) fn peak_megabytes() -> Result<f64, BoxError> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    let kilobytes = line.and_then(|line| line.split_whitespace().next()).ok_or("no VmHWM")?;
    Ok(kilobytes.parse::<f64>()? / 1024.0)
}
