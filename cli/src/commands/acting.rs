//! The commands that act on messages.

use std::io::{IsTerminal, Write};

use ferrybox::admin::{Action, Filter, State};
use indicatif::ProgressBar;
use serde_json::json;

use crate::Failure;
use crate::args::{Selection, Shared};
use crate::output::{self, counted};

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

async fn apply_to(
    shared: &Shared,
    action: Action,
    filter: Filter,
    selection: &Selection,
) -> Result<(), Failure> {
    let state = filter.state;
    if selection.ids.is_empty()
        && !selection.all
        && selection.matching.filter(state) == Filter::new(state)
    {
        return Err(Failure::Input(
            "say which: give ids, a filter such as --tenant, or --all".to_owned(),
        ));
    }
    let admin = shared.admin().await?;
    let (verb, done, is_final) = match action {
        Action::Replay => ("Replay", "Replayed", false),
        Action::RetryNow => ("Retry", "Ended the wait of", false),
        Action::MarkHandled => ("Mark as handled", "Marked as handled:", true),
        _ => ("Discard", "Discarded", true),
    };
    let (noun, mut count, mut missing) = (format!("{state} message"), 0, Vec::new());
    if selection.ids.is_empty() {
        let total = admin.count(&filter).await?;
        if is_final && total > 0 && !selection.yes {
            confirm(&format!("{verb} {}? This cannot be undone.", counted(total, &noun)))?;
        }
        let left_out =
            if action == Action::Replay { admin.left_out_of_replay(&filter).await? } else { 0 };
        if left_out > 0 {
            output::note(&format!(
                "Leaving out {} whose caller was told that it failed. Give its id, or --with-requests.",
                counted(left_out, "request")
            ));
        }
        let bar = ProgressBar::new(total);
        let applied =
            admin.apply_with_progress(action, &filter, |so_far| bar.set_position(so_far)).await;
        bar.finish_and_clear();
        count = applied?;
    }
    for id in &selection.ids {
        match admin.apply(action, &filter.clone().id(*id)).await? {
            0 => missing.push(id.to_string()),
            applied => count += applied,
        }
    }
    output::either(
        shared.json,
        &json!({ "count": count }),
        &format!("{done} {}.", counted(count, &noun)),
    )?;
    if missing.is_empty() {
        Ok(())
    } else {
        Err(Failure::NotFound(format!("no {noun} has the id {}", missing.join(", "))))
    }
}

fn confirm(question: &str) -> Result<(), Failure> {
    if !std::io::stdin().is_terminal() {
        return Err(Failure::Input(format!("{question} Add --yes to go ahead.")));
    }
    let mut answer = String::new();
    let asked = write!(std::io::stderr(), "{question} [y/N] ")
        .and_then(|()| std::io::stdin().read_line(&mut answer));
    asked.map_err(Failure::io("ask for confirmation"))?;
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(Failure::Input("nothing was changed".to_owned())),
    }
}

pub(super) async fn replay_on_broker(
    shared: &Shared,
    selection: &Selection,
    with_requests: bool,
) -> Result<(), Failure> {
    let subscription = super::listing::broker_subscription(&selection.matching)?;
    // A service with no inbox may have no database at all. If there is one, the action is logged there.
    let count = match shared.database {
        Some(_) => {
            let admin = shared.admin().await?.with_transport(shared.broker()?);
            match with_requests {
                true => admin.replay_broker_dead_letters_and_requests(subscription, 1000).await?,
                false => admin.replay_broker_dead_letters(subscription, 1000).await?,
            }
        }
        None if with_requests => {
            shared.broker()?.replay_dead_letters_and_requests(subscription, 1000).await?
        }
        None => shared.broker()?.replay_dead_letters(subscription, 1000).await?,
    };
    output::either(
        shared.json,
        &json!({ "count": count }),
        &format!("Replayed {}.", counted(count as u64, "dead letter")),
    )
}
