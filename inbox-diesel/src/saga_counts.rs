//! Reports how many instances each saga has in each state.

use std::time::{Duration, Instant};

use ferrybox_core::internal::{LoopHandle, Stage, Wiring};
use ferrybox_core::{Error, ErrorKind};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::sagas;

const SHORTEST_REST: Duration = Duration::from_secs(10);
const LONGEST_REST: Duration = Duration::from_secs(300);

pub(crate) fn spawn(database: &Database, wiring: &Wiring) {
    if wiring.subscriptions.iter().any(|one| one.is_saga) {
        let (database, wired) = (database.clone(), wiring.clone());
        wiring.supervisor.spawn("inbox/sagas".to_owned(), Stage::Consumers, move |handle| {
            run(database.clone(), wired.clone(), handle)
        });
    }
}

async fn run(database: Database, wiring: Wiring, handle: LoopHandle) -> Result<(), Error> {
    database.check_schema().await?;
    handle.up();
    while !handle.is_stopping() {
        let (started, mut counts) = (Instant::now(), Vec::new());
        for saga in wiring.subscriptions.iter().filter(|one| one.is_saga) {
            match sagas::counts(&database, Some(&saga.spec.name), usize::MAX).await {
                // A statement time-out leaves a gap in the figures, and the service at work.
                Err(error) if error.kind() == ErrorKind::Contention => {}
                counted => {
                    counts.extend(counted?.into_iter().map(|one| (one.saga, one.status, one.count)))
                }
            }
        }
        // Counting reads every instance, so it gets a hundredth of the time.
        let rest = (100 * started.elapsed()).clamp(SHORTEST_REST, LONGEST_REST);
        wiring.observer.metrics().sagas(counts, 2 * rest);
        handle.sleep(rest).await;
    }
    Ok(())
}
