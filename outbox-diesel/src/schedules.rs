//! Creating and changing recurring messages.

use ferrybox_core::internal::CheckedSchedule;
use ferrybox_core::{Cron, Error, EventId, Missed, Schedule};
use ferrybox_diesel::internal::{Operation, Statement, message_rows};
use ferrybox_diesel::{Connection, Database};

use crate::Outbox;

/// Has the scheduler work out the next run afresh, from now on.
const RESTART: &str = "next_at = 0, changed_at = {now}";

/// A change to a stored schedule that needs nothing but its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScheduleChange {
    /// See [`Outbox::pause_schedule`].
    Pause,
    /// See [`Outbox::resume_schedule`].
    Resume,
    /// See [`Outbox::trigger_schedule`].
    Trigger,
    /// See [`Outbox::remove_schedule`].
    Remove,
}

impl ScheduleChange {
    /// The operation, which says whether the schedule exists.
    pub fn of(self, database: &Database, name: &str) -> Operation<bool> {
        let change = match self {
            Self::Pause => "update @schedules set paused = true, next_at = null",
            Self::Resume => {
                "update @schedules set paused = false, next_at = coalesce(next_at, 0),
                     changed_at = case when next_at is null then {now} else changed_at end"
            }
            Self::Trigger => "update @schedules set triggers = triggers + 1",
            Self::Remove => "delete from @schedules",
        };
        let change =
            database.sql("change a schedule", format!("{change} where name = $1 returning 1"));
        waking(database, vec![change.bind(name).replanned()])
    }
}

/// The notification goes out at the commit, wherever it stands.
fn waking(database: &Database, mut statements: Vec<Statement>) -> Operation<bool> {
    let wake = database.sql(
        "wake the scheduler",
        "select pg_notify('{channel}', 'due') is null where {may_notify}",
    );
    statements.splice(..0, database.choose(Some(wake), None));
    Operation::new(database.dialect(), statements, |rows| Ok(!rows.is_empty()))
}

/// Gives a schedule another expression and zone, until its declaration changes.
pub fn edit(
    database: &Database,
    name: &str,
    expression: &str,
    zone: &str,
) -> Result<Operation<bool>, Error> {
    Cron::new(expression, zone)?.warn(name);
    let edit = database.sql(
        "edit a schedule",
        "update @schedules set expression = $2, zone = $3, edited = true, error = null,
             next_at = case when not paused then 0 end, changed_at = {now}
         where name = $1 returning 1",
    );
    let expression = expression.split_whitespace().collect::<Vec<_>>().join(" ");
    Ok(waking(database, vec![edit.bind(name).bind(expression).bind(zone).replanned()]))
}

/// Stops or restarts all schedules. The operation says whether that changed anything.
pub fn set_frozen(database: &Database, frozen: bool) -> Operation<bool> {
    let sql = |template: String| database.sql("freeze or thaw the schedules", template).replanned();
    let statements = if frozen {
        vec![sql(
            "insert into @flags (name) values ('frozen') on conflict do nothing returning 1".into()
        )]
    } else {
        let was_frozen = "exists (select 1 from @flags where name = 'frozen')";
        vec![
            sql(format!(
                "update @schedules set {RESTART} where next_at <= {{now}} and {was_frozen}"
            )),
            sql("delete from @flags where name = 'frozen' returning 1".into()),
        ]
    };
    waking(database, statements)
}

/// Stores a schedule. One that `declared_by` a service declares replaces the stored one only if
/// the declaration has changed, so an operator's edit outlasts a restart.
pub(crate) fn store(
    database: &Database,
    schedule: &CheckedSchedule,
    declared_by: Option<&str>,
) -> Operation<bool> {
    let CheckedSchedule { name, expression, zone, template, missed, deliver_to, .. } = schedule;
    let catch_up = match missed {
        Missed::Skip => 0,
        Missed::RunAll(cap) => *cap,
        _ => 1,
    };
    let declaration = declared_by.map(|_| {
        let metadata = template.metadata();
        let catch_up = catch_up.to_string();
        let parts = [expression, zone, &catch_up, &metadata.event_type].map(String::as_str);
        let optional = [
            deliver_to.as_deref(),
            template.key(),
            template.tenant().map(|tenant| tenant.as_str()),
        ];
        let attributes =
            metadata.attributes.iter().flat_map(|(name, value)| [name.as_str(), value]);
        let text: Vec<_> = parts
            .into_iter()
            .chain(optional.map(Option::unwrap_or_default))
            .chain(attributes)
            .collect();
        uuid::Uuid::new_v5(
            &EventId::derive("schedule", &text.join("\n")).as_uuid(),
            template.payload(),
        )
    });
    let upsert = "insert into @schedules as old
            (name, expression, zone, catch_up, deliver_to, declaration, declared_by, changed_at, next_at, {message})
        select $1, $2, $3, $4, $5, $6, $7, {now}, 0, {message} from {rows} where true
        on conflict (name) do update set
            (expression, zone, catch_up, deliver_to, {message}) = ($2, $3, $4, $5, excluded.id,
                excluded.time, excluded.type, excluded.source, excluded.key, excluded.tenant,
                excluded.correlation_id, excluded.causation_id, excluded.attributes, excluded.payload),
            declaration = coalesce($6, old.declaration), declared_by = coalesce($7, old.declared_by),
            edited = $6 is null, error = null,
            changed_at = case when old.expression = $2 and old.zone = $3 and old.next_at is not null
                then old.changed_at else {now} end,
            next_at = case when old.paused then null
                when old.expression = $2 and old.zone = $3 then coalesce(old.next_at, 0) else 0 end
        where $6 is null or old.declaration {distinct_from} $6";
    let statement = |rows| {
        let upsert = database
            .sql("store a schedule", upsert)
            .bind(&**name)
            .bind(&**expression)
            .bind(&**zone);
        upsert
            .bind(catch_up)
            .bind(deliver_to.clone())
            .bind(declaration)
            .bind(declared_by)
            .rows(rows)
    };
    // Its occurrences' ids derive from this one, and one `Schedule` may be stored in many databases.
    let template = template.clone().with_id(EventId::generate());
    waking(database, message_rows("", [(&template, [])]).into_iter().map(statement).collect())
}

impl Outbox {
    /// Creates a schedule, or replaces the one of that name. A pause stays.
    pub fn set_schedule<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        schedule: &Schedule,
    ) -> C::Output<'c, ()> {
        let checked = schedule.check(&self.publisher);
        connection
            .run_operation(checked.map(|checked| store(&self.database, &checked, None).map(drop)))
    }

    /// Removes a schedule, and says whether it existed. A declared one returns when its service
    /// next starts.
    pub fn remove_schedule<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        name: &str,
    ) -> C::Output<'c, bool> {
        connection.run_operation(Ok(ScheduleChange::Remove.of(&self.database, name)))
    }

    /// Stops a schedule until it is resumed, and says whether it exists. What it would have run
    /// meanwhile is not made up for.
    pub fn pause_schedule<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        name: &str,
    ) -> C::Output<'c, bool> {
        connection.run_operation(Ok(ScheduleChange::Pause.of(&self.database, name)))
    }

    /// Ends a pause, and says whether the schedule exists.
    pub fn resume_schedule<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        name: &str,
    ) -> C::Output<'c, bool> {
        connection.run_operation(Ok(ScheduleChange::Resume.of(&self.database, name)))
    }

    /// Runs a schedule once now, by its own route, even while it is paused or frozen. Its next run
    /// stays as it is. Says whether it exists.
    pub fn trigger_schedule<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        name: &str,
    ) -> C::Output<'c, bool> {
        connection.run_operation(Ok(ScheduleChange::Trigger.of(&self.database, name)))
    }

    /// Stops all schedules as a pause would, or lets them run again. Each keeps its own pause.
    pub fn freeze_schedules<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        frozen: bool,
    ) -> C::Output<'c, ()> {
        connection.run_operation(Ok(set_frozen(&self.database, frozen).map(drop)))
    }
}
