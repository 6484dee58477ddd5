//! The statements that a node runs with nothing to do.

use std::time::{Duration, Instant};

use ferrybox::{BoxError, Idempotent};

use crate::figures::Figures;
use crate::handle::bill;
use crate::order::KEYS;
use crate::stage::{Stage, per_second, statements};
use crate::tally::Tally;

const SUBSCRIPTIONS: usize = 10;
/// Leaves out the work of starting.
const SETTLING: Duration = Duration::from_secs(1);

pub(crate) async fn run(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    let mut service = stage.service().state(Tally::new(KEYS));
    for number in 0..SUBSCRIPTIONS {
        service = service.subscribe(&format!("bill{number}"), Idempotent::new(bill));
    }
    let service = service.start()?;
    service.ready().await?;
    tokio::time::sleep(SETTLING).await;
    let (before, started) = (statements().await?, Instant::now());
    // In a full run this is a minute, which takes in one sweep of the cleaners.
    tokio::time::sleep(2 * stage.size.watch).await;
    figures.add("idle_statements", per_second(statements().await? - before, started));
    Ok(service.shutdown().await?)
}
