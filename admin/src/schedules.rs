//! Recurring messages.

use ferrybox_core::{Error, EventId};
use ferrybox_diesel::internal::{FromRow, Operation, Row};
use ferrybox_outbox_diesel::internal::{ScheduleChange, edit, set_frozen};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::Admin;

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
}

/// One occurrence of a schedule.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Run {
    /// When it was due.
    pub at: Timestamp,
    /// Its message.
    pub id: EventId,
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
        // The scheduler has not worked it out yet.
        let next_at = match next_at {
            Some(unknown) if unknown == Timestamp::UNIX_EPOCH => {
                let cron = ferrybox_core::Cron::new(&expression, &zone).ok();
                cron.and_then(|cron| cron.next_after(changed_at)).map(|next| next.timestamp())
            }
            known => known,
        };
        let runs: Vec<_> =
            runs.and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default();
        let last_runs = runs.into_iter().map(|(at, id)| Run { at, id }).collect();
        Some(Self {
            name,
            expression,
            zone,
            event_type,
            deliver_to,
            declared_by,
            edited,
            paused,
            next_at,
            last_runs,
            error,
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
        let select = "select name, expression, zone, type, deliver_to, declared_by, edited and declared_by is not null,
            paused, next_at, changed_at, last_runs, error from @schedules where name > $1 order by name limit $2";
        let select =
            self.database.sql("read the schedules", select).bind(after.unwrap_or_default());
        self.database.read(select.bind(limit.min(1000))).await
    }

    /// Acts on a schedule, and says whether it exists.
    pub async fn change_schedule(&self, name: &str, action: ScheduleAction) -> Result<bool, Error> {
        ferrybox_core::limits::check_name("schedule", name)?;
        let database = &self.database;
        let (what, operation) = match action {
            ScheduleAction::Trigger => {
                ("trigger".to_owned(), ScheduleChange::Trigger.of(database, name))
            }
            ScheduleAction::Pause => ("pause".to_owned(), ScheduleChange::Pause.of(database, name)),
            ScheduleAction::Resume => {
                ("resume".to_owned(), ScheduleChange::Resume.of(database, name))
            }
            ScheduleAction::Delete => {
                ("delete".to_owned(), ScheduleChange::Remove.of(database, name))
            }
            ScheduleAction::Edit { expression, zone } => {
                let stored = database
                    .sql("read the schedule", "select zone from @schedules where name = $1");
                let Some(stored) = database.query::<String>(stored.bind(name)).await?.pop() else {
                    return Ok(false);
                };
                let zone = zone.unwrap_or(stored);
                (
                    format!("set {expression:?} in {zone} on"),
                    edit(database, name, &expression, &zone)?,
                )
            }
        };
        self.commit_and_log(operation, format!("{what} the schedule {name}")).await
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
