//! `ferrybox schedules`.

use ferrybox::admin::{Admin, ScheduleAction, ScheduleInfo};
use serde_json::json;

use super::{no_such, say_in_words};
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
    if !admin.change_schedule(&name, action.clone()).await? {
        let all = admin.schedules(None, 1000).await?;
        return Err(no_such("schedule", &name, all.iter().map(|one| one.name.as_str())));
    }
    if let ScheduleAction::Edit { expression, .. } = action {
        say_in_words(&ferrybox::Cron::new(&expression, "UTC")?);
    }
    output::either(shared.json, &json!({}), &format!("{done} {name}."))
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
            _ if one.next_at.is_none() && one.error.is_none() => "ended".to_owned(),
            _ => or_blank(&one.next_at.map(relative)),
        };
        let last = one.last_runs.first().map(|run| match run.outcome {
            Some(outcome) => format!("{}, {outcome}", relative(run.at)),
            None => relative(run.at),
        });
        let last_error = one.last_runs.first().and_then(|run| run.error.clone());
        let note = one.error.or(last_error).or(one.edited.then(|| "edited".to_owned()));
        for warning in one.warnings {
            output::note(&format!("warning: {}: {warning}", one.name));
        }
        [
            one.name,
            one.expression,
            one.zone,
            one.event_type,
            next,
            or_blank(&last),
            one.instances.to_string(),
            output::percent(one.failure_rate),
            one.dead.to_string(),
            one.in_words,
            or_blank(&one.calendar),
            or_blank(&note),
        ]
    };
    let titles = [
        "name",
        "expression",
        "zone",
        "type",
        "next",
        "last",
        "instances",
        "failing",
        "dead",
        "in words",
        "calendar",
        "note",
    ];
    output::table(titles, all.into_iter().map(row))
}
