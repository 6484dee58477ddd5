//! `ferrybox schedules`.

use ferrybox::admin::{Admin, ScheduleAction, ScheduleInfo};
use serde_json::json;

use super::changed;
use crate::Failure;
use crate::args::{Schedules, Shared};
use crate::output::{self, or_blank, relative};

pub(super) async fn run(shared: &Shared, command: Option<Schedules>) -> Result<(), Failure> {
    let admin = shared.admin().await?;
    let (name, action, done) = match command.unwrap_or(Schedules::List) {
        Schedules::List => return list_schedules(shared, &admin).await,
        all @ (Schedules::Freeze | Schedules::Thaw) => {
            let frozen = matches!(all, Schedules::Freeze);
            admin.freeze_schedules(frozen).await?;
            return output::either(
                shared.json,
                &json!({}),
                if frozen { "All schedules are frozen." } else { "The schedules run again." },
            );
        }
        Schedules::Trigger { name } => (name, ScheduleAction::Trigger, "Triggered"),
        Schedules::Pause { name } => (name, ScheduleAction::Pause, "Paused"),
        Schedules::Resume { name } => (name, ScheduleAction::Resume, "Resumed"),
        Schedules::Edit { name, expression, zone } => {
            (name, ScheduleAction::edit(&expression, zone.as_deref()), "Changed")
        }
        Schedules::Delete { name } => (name, ScheduleAction::Delete, "Deleted"),
    };
    changed(shared, admin.change_schedule(&name, action).await?, done, "schedule", &name)
}

async fn list_schedules(shared: &Shared, admin: &Admin) -> Result<(), Failure> {
    let mut all: Vec<ScheduleInfo> = Vec::new();
    while let page @ [_, ..] =
        &admin.schedules(all.last().map(|last| last.name.as_str()), 1000).await?[..]
    {
        all.extend_from_slice(page);
    }
    if shared.json || all.is_empty() {
        return output::either(shared.json, &all, "There are no schedules.");
    }
    let frozen = admin.status().await?.frozen;
    let row = |one: ScheduleInfo| {
        let next = match (one.paused, frozen) {
            (true, _) => "paused".to_owned(),
            (_, true) => "frozen".to_owned(),
            _ => or_blank(&one.next_at.map(relative)),
        };
        let last = one.last_runs.first().map(|run| relative(run.at));
        let note = one.error.or(one.edited.then(|| "edited".to_owned()));
        [one.name, one.expression, one.zone, one.event_type, next, or_blank(&last), or_blank(&note)]
    };
    output::table(
        ["name", "expression", "zone", "type", "next", "last", "note"],
        all.into_iter().map(row),
    )
}
