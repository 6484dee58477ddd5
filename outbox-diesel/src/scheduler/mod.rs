//! Moves delayed messages to the outbox when they fall due, and publishes schedules' occurrences.
//! Every node runs it; row locks keep each message to one of them.

mod delayed;
mod occurrences;
mod recurring;

use std::time::Duration;

use ferrybox_core::internal::{LoopHandle, Metrics, Stage, Wiring};
use ferrybox_core::{Error, ErrorKind};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::wait_of;

use crate::listener::Listener;
use crate::sql::{scheduler as sql, schedules, waking};

/// Publishers announce only what is due within two seconds, so a poll must come sooner.
const LONGEST_POLL: Duration = Duration::from_secs(1);
/// The poll where nothing is announced, and the wait for rows that others have locked.
const SHORT_POLL: Duration = Duration::from_millis(40);
/// Lets messages that fall due close together share a transaction.
const SPACING: Duration = Duration::from_millis(5);

pub(crate) fn spawn(database: &Database, wiring: &Wiring, name: String, declares: bool) {
    let (database, wired) = (database.clone(), wiring.clone());
    let declared = std::sync::Arc::new(tokio::sync::OnceCell::new());
    wiring.supervisor.spawn(name, Stage::Consumers, move |handle| {
        let (database, wiring, declared) = (database.clone(), wired.clone(), declared.clone());
        async move {
            database.check_schema().await?;
            // Only at start-up: an old instance that reconnects must not undo a new one's changes.
            if declares {
                declared.get_or_try_init(|| declare(&database, &wiring)).await?;
            }
            run(&database, &wiring, &handle).await
        }
    });
}

async fn declare(database: &Database, wiring: &Wiring) -> Result<(), Error> {
    let names: Vec<_> = wiring.schedules.iter().map(|schedule| schedule.name.as_str()).collect();
    for (schedule, other_service) in
        sql::declared_by_others(database, &wiring.service, names.clone()).await?
    {
        tracing::warn!(
            schedule,
            other_service,
            "services on the same tables share a schedule of one name, and this one's declaration \
             replaces the other's; rename it if they are two"
        );
    }
    for schedule in &*wiring.schedules {
        schedules::store(database, schedule, Some(&wiring.service)).commit(database).await?;
    }
    for schedule in sql::declared_besides(database, &wiring.service, names).await? {
        tracing::warn!(
            schedule,
            "this schedule is no longer declared; it runs until it is deleted"
        );
    }
    Ok(())
}

async fn run(database: &Database, wiring: &Wiring, handle: &LoopHandle) -> Result<(), Error> {
    let mut listener = Listener::connect(database, wiring.settings.relay.listen).await;
    let poll = wiring.settings.poll.min(if listener.is_some() { LONGEST_POLL } else { SHORT_POLL });
    let mut nudges = database.nudges();
    while !handle.is_stopping() {
        listener.as_mut().map_or(Ok(()), Listener::forget)?;
        nudges.mark_unchanged();
        let wait = match step(database, wiring.observer.metrics()).await {
            Err(error) if error.kind() == ErrorKind::Contention => SHORT_POLL,
            stepped => stepped?.min(poll),
        };
        handle.up();
        if wait.is_zero() {
            continue;
        }
        tokio::time::sleep(SPACING).await;
        let announced = async {
            match &mut listener {
                Some(listener) => listener.hear(|payload| payload == waking::DUE).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            heard = announced => heard?,
            () = handle.sleep(wait.saturating_sub(SPACING)) => {}
            _ = nudges.changed() => {}
        }
    }
    Ok(())
}

/// Does one batch of whatever is due, and says how long until there is more.
pub(crate) async fn step(database: &Database, metrics: &Metrics) -> Result<Duration, Error> {
    let (delayed, recurring) = sql::next_due(database).await?;
    let mut wait = Duration::MAX;
    for (ahead, is_recurring) in [(recurring, true), (delayed, false)] {
        wait = wait.min(match ahead {
            None => continue,
            Some(ahead @ 0..) => wait_of(ahead + 1),
            Some(_) if is_recurring => recurring::fire_due(database, metrics).await?.wait(),
            Some(_) => delayed::publish_due(database, metrics).await?.wait(),
        });
    }
    Ok(wait)
}

/// How much of what was due a batch got through.
enum Progress {
    Nothing,
    All,
    Some,
}

impl Progress {
    fn wait(&self) -> Duration {
        match self {
            Self::Nothing => SHORT_POLL,
            Self::All => SPACING,
            Self::Some => Duration::ZERO,
        }
    }
}
