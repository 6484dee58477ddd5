//! Recurring messages.

use std::collections::HashMap;

use ferrybox_core::{Cron, Error, EventId, attribute};
use ferrybox_diesel::internal::{FromRow, Operation, Role, Row};
use ferrybox_outbox_diesel::internal::{ScheduleChange, edit, set_frozen};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::sql::{self, WINDOW, listing};
use crate::{Admin, State};

/// A stored schedule.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ScheduleInfo {
    /// Its name.
    pub name: String,
    /// Its cron expression.
    pub expression: String,
    /// Its time zone.
    pub zone: String,
    /// Its start, end and closed days in English, if it has any.
    pub calendar: Option<String>,
    /// The name of the event that it publishes.
    #[serde(rename = "type")]
    pub event_type: String,
    /// The subscription that gets it with no transport.
    pub deliver_to: Option<String>,
    /// The service that declared it; `None` if it was created at run time.
    pub declared_by: Option<String>,
    /// Whether it has been changed since it was declared.
    pub edited: bool,
    /// Whether it is paused.
    pub paused: bool,
    /// Its next run.
    pub next_at: Option<Timestamp>,
    /// Its latest runs, newest first; at most five.
    pub last_runs: Vec<Run>,
    /// Why it has stopped by itself.
    pub error: Option<String>,
    /// Its expression in English.
    pub in_words: String,
    /// Each way in which its expression may not mean what its writer thinks.
    pub warnings: Vec<String>,
    /// The running nodes that can handle it, if it has a `deliver_to`, or else publish it.
    pub instances: usize,
    /// Its occurrences among the newest 20,000 dead letters.
    pub dead: u64,
    /// The share of its latest runs that are failing or dead, from 0 to 1.
    pub failure_rate: Option<f64>,
}

/// One occurrence of a schedule.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Run {
    /// When it was due.
    pub at: Timestamp,
    /// Its message.
    pub id: EventId,
    /// Where that is now, with the worst of its subscriptions; `None` if nothing is recorded.
    pub outcome: Option<State>,
    /// Its error there.
    pub error: Option<String>,
}

impl FromRow for ScheduleInfo {
    fn read(row: &mut Row) -> Option<Self> {
        let (name, expression, zone, event_type, deliver_to, declared_by): (
            _,
            String,
            String,
            _,
            _,
            _,
        ) = row.take()?;
        let (edited, paused, next_at, changed_at, runs, error): (_, _, _, _, Option<String>, _) =
            row.take()?;
        let calendar: Option<String> = row.take()?;
        let cron = Cron::new(&expression, &zone);
        let cron = cron.and_then(|cron| cron.with_stored_calendar(calendar.as_deref())).ok();
        // The scheduler has not worked it out yet.
        let next_at = match next_at {
            Some(unknown) if unknown == Timestamp::UNIX_EPOCH => cron
                .as_ref()
                .and_then(|cron| cron.next_after(changed_at))
                .map(|next| next.timestamp()),
            known => known,
        };
        let runs: Vec<_> =
            runs.and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default();
        let last_runs =
            runs.into_iter().map(|(at, id)| Run { at, id, outcome: None, error: None }).collect();
        Some(Self {
            name,
            expression,
            zone,
            calendar: cron.as_ref().and_then(Cron::calendar).map(ToString::to_string),
            event_type,
            deliver_to,
            declared_by,
            edited,
            paused,
            next_at,
            last_runs,
            error,
            in_words: cron.as_ref().map(Cron::in_words).unwrap_or_default(),
            warnings: cron.as_ref().map(Cron::warnings).unwrap_or_default(),
            instances: 0,
            dead: 0,
            failure_rate: None,
        })
    }
}

/// What an operator can do to a schedule.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", tag = "action", deny_unknown_fields)]
#[non_exhaustive]
pub enum ScheduleAction {
    /// Runs it once now, and leaves its next run as it is.
    Trigger,
    /// Stops it until it is resumed.
    Pause,
    /// Ends a pause.
    Resume,
    /// Changes when it runs. That lasts through restarts, until its declaration changes.
    /// Make one with [`ScheduleAction::edit`].
    #[non_exhaustive]
    Edit {
        /// The new cron expression.
        expression: String,
        /// The new time zone, or `None` to keep it.
        zone: Option<String>,
    },
    /// Removes it. A declared one returns when its service next starts.
    Delete,
}

impl ScheduleAction {
    /// An [`Edit`](Self::Edit) to this expression, and to this time zone if there is one.
    pub fn edit(expression: &str, zone: Option<&str>) -> Self {
        Self::Edit { expression: expression.to_owned(), zone: zone.map(str::to_owned) }
    }
}

impl Admin {
    /// Up to `limit` (at most 1,000) schedules whose names come after `after`, by name.
    pub async fn schedules(
        &self,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Vec<ScheduleInfo>, Error> {
        let after = after.unwrap_or_default();
        let mut all: Vec<ScheduleInfo> =
            sql::schedules::after(&self.database, after, limit.min(1000)).await?;
        if !all.is_empty() {
            self.add_health(&mut all).await?;
        }
        Ok(all)
    }

    async fn add_health(&self, schedules: &mut [ScheduleInfo]) -> Result<(), Error> {
        let ids: Vec<_> =
            schedules.iter().flat_map(|one| &one.last_runs).map(|run| run.id).collect();
        let mut worst = HashMap::new();
        for state in [State::Sent, State::Processed, State::Unrouted, State::Waiting, State::Dead] {
            let found = listing::with_ids(&self.database, state, ids.clone(), WINDOW).await?;
            worst.extend(found.into_iter().map(|found| (found.entry.id, found.entry)));
        }
        let (nodes, dead) = (self.live_nodes().await?, self.dead_by_schedule().await?);
        for one in schedules {
            for run in &mut one.last_runs {
                let entry = worst.remove(&run.id);
                (run.outcome, run.error) =
                    (entry.as_ref().map(|one| one.state), entry.and_then(|one| one.error));
            }
            let has_failed =
                |run: &&Run| run.error.is_some() && run.outcome != Some(State::Processed);
            let (failed, runs) =
                (one.last_runs.iter().filter(has_failed).count(), one.last_runs.len());
            one.failure_rate = (runs > 0).then(|| failed as f64 / runs as f64);
            one.dead = dead.get(&one.name).copied().unwrap_or(0);
            let serving = nodes.iter().filter(|node| match &one.deliver_to {
                Some(name) => {
                    node.role == Role::Consumer.as_str() && node.subscriptions.contains_key(name)
                }
                None => node.role == Role::Relay.as_str(),
            });
            one.instances = serving.count();
        }
        Ok(())
    }

    async fn dead_by_schedule(&self) -> Result<HashMap<String, u64>, Error> {
        let mut counts = HashMap::new();
        for json in sql::dead::of_schedules(&self.database).await? {
            let mut attributes: HashMap<String, String> =
                serde_json::from_str(&json).unwrap_or_default();
            *counts
                .entry(attributes.remove(attribute::SCHEDULE).unwrap_or_default())
                .or_default() += 1;
        }
        Ok(counts)
    }

    /// Acts on a schedule, and says whether it exists.
    pub async fn change_schedule(&self, name: &str, action: ScheduleAction) -> Result<bool, Error> {
        ferrybox_core::limits::check_name("schedule", name)?;
        let database = &self.database;
        let Some((was, was_zone, event_type, calendar)) =
            sql::schedules::definition(database, name).await?
        else {
            return Ok(false);
        };
        // The log is all that is left of what it was.
        let before = format!(", which was {event_type} at {was:?} in {was_zone}");
        let simple =
            |verb: &str, change: ScheduleChange| (verb.to_owned(), change.of(database, name));
        let loses_it = matches!(action, ScheduleAction::Delete | ScheduleAction::Edit { .. });
        let (what, operation) = match action {
            ScheduleAction::Trigger => simple("trigger", ScheduleChange::Trigger),
            ScheduleAction::Pause => simple("pause", ScheduleChange::Pause),
            ScheduleAction::Resume => simple("resume", ScheduleChange::Resume),
            ScheduleAction::Delete => simple("delete", ScheduleChange::Remove),
            ScheduleAction::Edit { expression, zone } => {
                let zone = zone.unwrap_or(was_zone);
                Cron::new(&expression, &zone)?.with_stored_calendar(calendar.as_deref())?;
                let operation = edit(database, name, &expression, &zone)?;
                (format!("set {expression:?} in {zone} on"), operation)
            }
        };
        let before = if loses_it { &*before } else { "" };
        self.commit_and_log(operation, format!("{what} the schedule {name}{before}")).await
    }

    /// An expression as it would run in this schedule, under its calendar.
    #[cfg(feature = "dashboard")]
    pub(crate) async fn as_schedule(&self, name: &str, cron: Cron) -> Result<Cron, Error> {
        ferrybox_core::limits::check_name("schedule", name)?;
        let found = sql::schedules::definition(&self.database, name).await?;
        cron.with_stored_calendar(found.and_then(|(.., calendar)| calendar).as_deref())
    }

    /// Stops all schedules, or lets them run again.
    pub async fn freeze_schedules(&self, frozen: bool) -> Result<(), Error> {
        let what = format!("{} all schedules", if frozen { "freeze" } else { "thaw" });
        self.commit_and_log(set_frozen(&self.database, frozen), what).await.map(drop)
    }

    async fn commit_and_log(
        &self,
        operation: Operation<bool>,
        what: String,
    ) -> Result<bool, Error> {
        let changed = operation.commit(&self.database).await?;
        if changed {
            self.log(what).await?;
        }
        Ok(changed)
    }
}
