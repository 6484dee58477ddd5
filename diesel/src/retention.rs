//! Deletes finished rows. Ids expire by their own subscription's setting, and history by the longest
//! setting of any service on these tables.

use std::collections::HashMap;
use std::time::Duration;

use ferrybox_core::internal::{LoopHandle, Stage, Wiring};
use ferrybox_core::settings::RetentionSettings;
use ferrybox_core::{Error, Settings};
use tokio::time::Instant;

use crate::Database;
use crate::sql::cleaning::stated::{self, PROCESSED, Wish};
use crate::sql::cleaning::{self, Expiring, Sweep};

const HOUR: Duration = Duration::from_secs(3600);
const ACTIONS_KEPT: Duration = Duration::from_hours(90 * 24);
/// A look from the start that takes longer than this has stepped over many deleted rows.
const QUICK_LOOK: Duration = Duration::from_millis(50);

/// The first three are in the order of the kinds of message.
const HISTORY: [(&str, Expiring); 4] = [
    ("sent", Expiring::SENT[0]),
    ("sent_delayed", Expiring::SENT[1]),
    ("sent_recurring", Expiring::SENT[2]),
    ("unrouted", Expiring::UNROUTED),
];
/// What any node cleans up after all of them.
const HOUSEKEEPING: [(Expiring, Duration); 7] = [
    (Expiring::ACTIONS, ACTIONS_KEPT),
    (Expiring::ACTED_ON, ACTIONS_KEPT),
    (Expiring::ORIGINALS, ACTIONS_KEPT),
    (Expiring::FAILURES, Duration::from_hours(7 * 24)),
    (Expiring::TRENDS, Duration::from_hours(25)),
    (Expiring::SAMPLES, HOUR),
    (Expiring::NODES, HOUR),
];

fn wanted_history(settings: &RetentionSettings) -> [Duration; 4] {
    let RetentionSettings { sent, sent_delayed, sent_recurring, unrouted, .. } = *settings;
    [sent, sent_delayed, sent_recurring, Some(unrouted)].map(Option::unwrap_or_default)
}

fn longest(wishes: &[(Wish, i64)], matches: impl Fn(&Wish) -> bool) -> Duration {
    let matching = wishes.iter().filter(|(wish, _)| matches(wish));
    matching.map(|(wish, _)| wish.keep).max().unwrap_or_default()
}

/// For each kind of message, whether this service or another wants its history.
pub async fn history(database: &Database, own: &RetentionSettings) -> Result<[bool; 3], Error> {
    let (wishes, own) = (stated::all(database).await?, wanted_history(own));
    Ok(std::array::from_fn(|kind| {
        !own[kind].max(longest(&wishes, |wish| wish.what == HISTORY[kind].0)).is_zero()
    }))
}

/// Deletes the expired rows of one outbox or inbox, in bounded batches.
#[derive(Clone)]
pub struct Cleaner {
    database: Database,
    settings: RetentionSettings,
    wishes: Vec<Wish>,
    is_of_outbox: bool,
    /// Where each sweep ended.
    positions: HashMap<Expiring, i64>,
    /// When to look behind those again, for rows that committed late.
    start_over_at: Instant,
}

impl Cleaner {
    /// The cleaner of an outbox's history.
    pub fn of_outbox(database: &Database, service: &str, settings: &Settings) -> Self {
        let wish = |((what, _), keep): ((&str, _), _)| Wish {
            what: what.into(),
            by: service.into(),
            keep,
        };
        Self {
            database: database.clone(),
            settings: settings.retention.clone(),
            wishes: HISTORY
                .into_iter()
                .zip(wanted_history(&settings.retention))
                .map(wish)
                .collect(),
            is_of_outbox: true,
            positions: HashMap::new(),
            start_over_at: Instant::now(),
        }
    }

    /// The cleaner of an inbox's ids. Its service may leave the relay to another process, so it has
    /// a say in the history wherever it has changed the default.
    pub fn of_inbox(database: &Database, wiring: &Wiring) -> Self {
        let Wiring { service, settings, subscriptions, .. } = wiring;
        let defaults = Self::of_outbox(database, service, &Settings::default()).wishes;
        let mut cleaner =
            Self { is_of_outbox: false, ..Self::of_outbox(database, service, settings) };
        cleaner.wishes.retain(|wish| !defaults.contains(wish));
        cleaner.wishes.extend(subscriptions.iter().map(|one| Wish {
            what: PROCESSED.to_owned(),
            by: one.spec.name.clone(),
            keep: settings.retention.processed,
        }));
        cleaner
    }

    /// Tells the other services what this one wants kept.
    pub async fn state(&self) -> Result<(), Error> {
        // One order for everyone, so that no two nodes wait for each other.
        let mut wishes = self.wishes.clone();
        wishes.sort();
        stated::renew(&self.database, &wishes, 3 * self.settings.interval).await
    }

    /// Runs it as a loop of the service.
    pub fn spawn(self, wiring: &Wiring, name: String) {
        wiring.supervisor.spawn(name, Stage::Consumers, move |handle| self.clone().run(handle));
    }

    async fn run(mut self, handle: LoopHandle) -> Result<(), Error> {
        self.database.check_schema().await?;
        while !handle.is_stopping() {
            // Messages flow whether or not old rows are deleted.
            let fault = self.clean(Some(&handle)).await.err();
            if let Some(error) = &fault {
                tracing::warn!(%error, "expired rows stay until the next sweep");
            }
            handle.up_despite(fault.as_ref());
            handle.sleep(self.settings.interval).await;
        }
        Ok(())
    }

    /// Deletes all that has expired. In a loop, it rests between batches.
    pub async fn clean(&mut self, handle: Option<&LoopHandle>) -> Result<(), Error> {
        let (mut sweeps, mut planned) = (self.overdue().await?, Instant::now());
        loop {
            let (started, mut unfinished) = (Instant::now(), Vec::new());
            for mut sweep in sweeps {
                let has_more = sweep.step(&self.database, self.settings.batch).await?;
                self.positions.insert(sweep.rows, sweep.from);
                if sweep.rows == Expiring::OWN_IDS {
                    stated::note_swept(&self.database, &sweep.names, sweep.from).await?;
                }
                unfinished.extend(has_more.then_some(sweep));
            }
            sweeps = unfinished;
            handle.inspect(|handle| handle.up());
            if sweeps.is_empty() || handle.is_some_and(LoopHandle::is_stopping) {
                return Ok(());
            }
            // Resting as long as it worked leaves the database to live traffic half of the time.
            if let Some(handle) = handle {
                handle.sleep(started.elapsed()).await;
            }
            if planned.elapsed() > self.settings.interval {
                (sweeps, planned) = (self.overdue().await?, Instant::now());
            }
        }
    }

    /// The sweeps that have anything to do. Asking spares an idle node a transaction for each.
    async fn overdue(&mut self) -> Result<Vec<Sweep>, Error> {
        self.state().await?;
        let wishes = stated::all(&self.database).await?;
        let (started, starts_over) = (Instant::now(), self.start_over_at <= Instant::now());
        let positions = if starts_over { &HashMap::new() } else { &self.positions };
        let mut sweeps = self.sweeps(&wishes, positions);
        let overdue = cleaning::overdue(&self.database, &sweeps).await;
        if starts_over {
            self.start_over_at =
                Instant::now() + 1000 * started.elapsed().saturating_sub(QUICK_LOOK);
        }
        let (overdue, mut index) = (overdue?, 0..);
        sweeps.retain(|_| index.next().is_some_and(|index| overdue.contains(&index)));
        Ok(sweeps)
    }

    fn sweeps(&self, wishes: &[(Wish, i64)], positions: &HashMap<Expiring, i64>) -> Vec<Sweep> {
        let sweep = |(rows, keep)| {
            let from = positions.get(&rows).copied().unwrap_or(0);
            Sweep { rows, keep, names: Vec::new(), from }
        };
        let mut sweeps = Vec::from(HOUSEKEEPING.map(sweep));
        if self.is_of_outbox {
            let history =
                HISTORY.map(|(what, rows)| (rows, longest(wishes, |one| one.what == what)));
            sweeps
                .extend(history.into_iter().chain([(Expiring::SPENT_REMINDERS, HOUR)]).map(sweep));
            return sweeps;
        }
        // One sweep serves all at the longest setting. A shorter one steps over the others' rows,
        // so it never starts over.
        let of_all = longest(wishes, |wish| wish.what == PROCESSED).max(self.settings.processed);
        sweeps.extend([(Expiring::ALL_IDS, of_all), (Expiring::SPENT_SAGAS, of_all)].map(sweep));
        let is_own = |wish: &Wish| {
            wish.what == PROCESSED
                && self.wishes.iter().any(|own| own.what == PROCESSED && own.by == wish.by)
        };
        let own = || wishes.iter().filter(|(wish, _)| is_own(wish));
        let keep = longest(wishes, is_own);
        if let Some(from) = own().map(|(_, swept_to)| *swept_to).min().filter(|_| keep < of_all) {
            let names = own().map(|(wish, _)| wish.by.clone()).collect();
            sweeps.push(Sweep { rows: Expiring::OWN_IDS, keep, names, from });
        }
        sweeps
    }
}

ferrybox_core::opaque_debug!(Cleaner);
