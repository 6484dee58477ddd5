//! Stores and changes schedules. Where `next_at` is 0, the scheduler works it out from `changed_at`.
//!
//! MySQL assigns from left to right, so a column that is read comes after those that read it.

use ferrybox_core::internal::CheckedSchedule;
use ferrybox_core::{Calendar, Cron, Error, EventId, Missed};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::{Operation, Statement, message_rows};

use super::waking;

/// A change to a stored schedule that needs nothing but its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScheduleChange {
    /// See [`Outbox::pause_schedule`](crate::Outbox::pause_schedule).
    Pause,
    /// See [`Outbox::resume_schedule`](crate::Outbox::resume_schedule).
    Resume,
    /// See [`Outbox::trigger_schedule`](crate::Outbox::trigger_schedule).
    Trigger,
    /// See [`Outbox::remove_schedule`](crate::Outbox::remove_schedule).
    Remove,
}

impl ScheduleChange {
    /// The operation, which says whether the schedule exists.
    pub fn of(self, database: &Database, name: &str) -> Operation<bool> {
        let change = match self {
            Self::Pause => "update @schedules set paused = true, next_at = null where name = $name",
            Self::Resume => {
                "update @schedules set paused = false,
                     changed_at = case when next_at is null then {now} else changed_at end,
                     next_at = coalesce(next_at, 0)
                 where name = $name"
            }
            Self::Trigger => "update @schedules set triggers = triggers + 1 where name = $name",
            Self::Remove => "delete from @schedules where name = $name",
        };
        let change = database.sql("change a schedule", change).bind("name", name);
        operation(database, vec![change.replanned().answering()])
    }
}

/// It wakes the schedulers too, and says whether the answering statement changed a row.
fn operation(database: &Database, mut statements: Vec<Statement>) -> Operation<bool> {
    statements.splice(..0, waking::scheduler(database));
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
    let edit =
        "update @schedules set expression = $expression, zone = $zone, edited = true, error = null,
        next_at = case when not paused then 0 end, changed_at = {now} where name = $name";
    let expression = expression.split_whitespace().collect::<Vec<_>>().join(" ");
    let edit =
        database.sql("edit a schedule", edit).bind("name", name).bind("expression", expression);
    Ok(operation(database, vec![edit.bind("zone", zone).replanned().answering()]))
}

/// Stops or restarts all schedules. The operation says whether that changed anything.
pub fn set_frozen(database: &Database, frozen: bool) -> Operation<bool> {
    let sql = |template| database.sql("freeze or thaw the schedules", template).replanned();
    let freeze = match database.engine() {
        Postgres | Sqlite => "insert into @flags (name) values ('frozen') on conflict do nothing",
        Mysql => "insert ignore into @flags (name) values ('frozen')",
    };
    let restart = "update @schedules set next_at = 0, changed_at = {now}
        where next_at <= {now} and exists (select 1 from @flags where name = 'frozen')";
    let statements = match frozen {
        true => vec![sql(freeze).answering()],
        false => vec![sql(restart), sql("delete from @flags where name = 'frozen'").answering()],
    };
    operation(database, statements)
}

const UPSERT: &str = "insert into @schedules as old
        (name, expression, zone, calendar, catch_up, deliver_to, declaration, declared_by, changed_at, next_at, {message})
    select $name, $expression, $zone, $calendar, $catch_up, $deliver_to, $declaration, $declared_by, {now}, 0, {message}
    from {rows} where true
    on conflict (name) do update set
        (expression, zone, catch_up, deliver_to, {message}) = ($expression, $zone, $catch_up, $deliver_to,
            excluded.id, excluded.time, excluded.type, excluded.source, excluded.key, excluded.tenant,
            excluded.correlation_id, excluded.causation_id, excluded.attributes, excluded.payload),
        declaration = coalesce($declaration, old.declaration), declared_by = coalesce($declared_by, old.declared_by),
        edited = $declaration is null, error = null, calendar = $calendar,
        changed_at = case when old.expression = $expression and old.zone = $zone and old.calendar is not distinct from $calendar
            and old.next_at is not null then old.changed_at else {now} end,
        next_at = case when old.paused then null
            when old.expression = $expression and old.zone = $zone and old.calendar is not distinct from $calendar
            then coalesce(old.next_at, 0) else 0 end
    where $declaration is null or old.declaration is distinct from $declaration";

const UPSERT_ON_MYSQL: [&str; 2] = [
    "insert into @schedules
         (name, expression, zone, calendar, catch_up, deliver_to, declaration, declared_by, changed_at, next_at, {message})
     values ($name, $expression, $zone, $calendar, $catch_up, $deliver_to, $declaration, $declared_by, {now}, 0, {message_values})
     on duplicate key update name = name",
    "update @schedules set
         changed_at = if(expression = $expression and zone = $zone and calendar <=> $calendar and next_at is not null, changed_at, {now}),
         next_at = case when paused then null
             when expression = $expression and zone = $zone and calendar <=> $calendar then coalesce(next_at, 0) else 0 end,
         expression = $expression, zone = $zone, calendar = $calendar, catch_up = $catch_up, deliver_to = $deliver_to,
         id = $id, time = $time, type = $type, source = $source, `key` = $key, tenant = $tenant,
         correlation_id = $correlation_id, causation_id = $causation_id, attributes = $attributes, payload = $payload,
         declaration = coalesce($declaration, declaration), declared_by = coalesce($declared_by, declared_by),
         edited = $declaration is null, error = null
     where name = $name and ($declaration is null or not declaration <=> $declaration)",
];

/// Stores a schedule. One that `declared_by` a service declares replaces the stored one only if
/// the declaration has changed, so an operator's edit outlasts a restart.
pub(crate) fn store(
    database: &Database,
    schedule: &CheckedSchedule,
    declared_by: Option<&str>,
) -> Operation<bool> {
    let CheckedSchedule { name, expression, zone, template, missed, deliver_to, cron } = schedule;
    let calendar = cron.calendar().map(Calendar::to_json);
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
            .chain(calendar.as_deref())
            .collect();
        uuid::Uuid::new_v5(
            &EventId::derive("schedule", &text.join("\n")).as_uuid(),
            template.payload(),
        )
    });
    // Its occurrences' ids derive from this one, and one `Schedule` may be stored in many databases.
    let template = template.clone().with_id(EventId::generate());
    let rows = message_rows("", [(&template, [])]).pop().unwrap_or_default();
    let statement = |upsert: &&'static str| {
        database
            .sql("store a schedule", *upsert)
            .bind("name", &**name)
            .bind("expression", &**expression)
            .bind("zone", &**zone)
            .bind("calendar", calendar.clone())
            .bind("catch_up", catch_up)
            .bind("deliver_to", deliver_to.clone())
            .bind("declaration", declaration)
            .bind("declared_by", declared_by)
            .rows(rows.clone())
    };
    let upserts: &[_] = match database.engine() {
        Postgres | Sqlite => &[UPSERT],
        Mysql => &UPSERT_ON_MYSQL,
    };
    operation(database, upserts.iter().map(statement).collect())
}
