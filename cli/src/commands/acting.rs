//! The commands that act on messages.

use std::io::{IsTerminal, Write};

use ferrybox::admin::{Action, Admin, Filter, Preview, State, Steps};
use indicatif::ProgressBar;
use serde_json::json;

use crate::args::{Selection, Shared};
use crate::output::{self, counted};
use crate::{Failure, failure};

pub(super) async fn apply(
    shared: &Shared,
    action: Action,
    state: State,
    selection: &Selection,
) -> Result<(), Failure> {
    apply_to(shared, action, selection.matching.filter(state), selection).await
}

pub(super) async fn replay_dead(
    shared: &Shared,
    selection: &Selection,
    with_requests: bool,
) -> Result<(), Failure> {
    let mut filter = selection.matching.filter(State::Dead);
    filter.with_requests = with_requests;
    apply_to(shared, Action::Replay, filter, selection).await
}

/// An action's verb, what is said when it is done, and whether it cannot be undone.
fn words(action: Action) -> (&'static str, &'static str, bool) {
    match action {
        Action::Replay => ("Replay", "Replayed", false),
        Action::RetryNow => ("Retry", "Ended the wait of", false),
        Action::MarkHandled => ("Mark as handled", "Marked as handled:", true),
        _ => ("Discard", "Discarded", true),
    }
}

async fn apply_to(
    shared: &Shared,
    action: Action,
    filter: Filter,
    selection: &Selection,
) -> Result<(), Failure> {
    let state = filter.state;
    let is_unfiltered = selection.matching.filter(state) == Filter::new(state);
    if selection.ids.is_empty() && !selection.all && is_unfiltered {
        let reason = "say which: give ids, a filter such as --tenant, or --all";
        return Err(Failure::Input(reason.to_owned()));
    }
    let (admin, noun) = (shared.admin().await?, format!("{state} message"));
    let (mut count, mut first, mut missing) = (0, Vec::new(), Vec::new());
    if selection.ids.is_empty() {
        let preview = admin.preview(action, &filter, selection.steps()).await?;
        count = in_bulk(&admin, action, &preview, selection).await?;
        first = preview.first;
    }
    let mut seen = std::collections::HashSet::new();
    for id in selection.ids.iter().filter(|id| seen.insert(**id)) {
        let (one, before) = (filter.clone().id(*id), count);
        if selection.dry_run {
            let preview = admin.preview(action, &one, Steps::default()).await?;
            count += preview.count;
            first.extend(preview.first);
        } else {
            count += admin.apply(action, &one).await?;
        }
        missing.extend((count == before).then(|| id.to_string()));
    }
    let ((verb, done, _), taken) = (words(action), counted(count, &noun));
    let printed = match (selection.dry_run, shared.json) {
        (false, _) => {
            output::either(shared.json, &json!({ "count": count }), &format!("{done} {taken}."))
        }
        (true, true) => output::json(&json!({ "count": count, "first": first })),
        (true, false) if first.is_empty() => output::lines(&format!("No {noun} matches.")),
        (true, false) => {
            let shown = if count > first.len() as u64 { " These come first:" } else { "" };
            output::lines(&format!("Would {} {taken}.{shown}", verb.to_lowercase()))
                .and_then(|()| super::entries::table(&first))
        }
    };
    let which = if is_unfiltered { "" } else { " that matches the filter" };
    let not_found =
        Failure::NotFound(format!("no {noun}{which} has the id {}", missing.join(", ")));
    failure::verdict(printed, (!missing.is_empty()).then_some(not_found))
}

/// Acts on just what was counted, unless it is a dry run.
async fn in_bulk(
    admin: &Admin,
    action: Action,
    preview: &Preview,
    selection: &Selection,
) -> Result<u64, Failure> {
    let Preview { count, matching, left_out, filter, hint, .. } = preview;
    hint.iter().for_each(|hint| output::note(hint));
    if *left_out > 0 {
        output::note(&format!(
            "Leaving out {} whose caller was told that it failed. Give its id, or --with-requests.",
            counted(*left_out, "request")
        ));
    }
    if matching > count {
        output::note(&format!("Taking the oldest {count} of {matching}."));
    }
    if selection.dry_run || *count == 0 {
        return Ok(*count);
    }
    let (verb, _, is_final) = words(action);
    if is_final && !selection.yes {
        let (which, database) = (filter.criteria(), admin.database_name().await?);
        let which =
            if which.is_empty() { "No filter".to_owned() } else { format!("Filter: {which}") };
        let taken = counted(*count, &format!("{} message", filter.state));
        confirm(&format!("{verb} {taken}? {which}. Database: {database}. This cannot be undone."))?;
    }
    let (bar, mut done) = (ProgressBar::new(*count), 0);
    let progress = |so_far| {
        done = so_far;
        bar.set_position(so_far);
    };
    let applied = admin.apply_in_steps(action, filter, selection.steps(), progress).await;
    bar.finish_and_clear();
    if applied.is_err() && done > 0 {
        output::note(&format!("It stopped after {done} of {count}."));
    }
    Ok(applied?)
}

pub(super) fn confirm(question: &str) -> Result<(), Failure> {
    if !std::io::stdin().is_terminal() {
        return Err(Failure::Input(format!("{question} Add --yes to go ahead.")));
    }
    let (question, mut answer) =
        (ferrybox::internal::printable(question, usize::MAX), String::new());
    let asked = write!(std::io::stderr(), "{question} [y/N] ")
        .and_then(|()| std::io::stdin().read_line(&mut answer));
    asked.map_err(Failure::io("ask for confirmation"))?;
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(Failure::Input("nothing was changed".to_owned())),
    }
}
