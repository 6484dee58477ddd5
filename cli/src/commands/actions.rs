//! `ferrybox actions`.

use ferrybox::admin::{Admin, LoggedAction};
use ferrybox::uuid::Uuid;

use crate::args::{Actions, Shared};
use crate::{Failure, output};

pub(super) async fn run(shared: &Shared, options: Actions) -> Result<(), Failure> {
    let admin = shared.admin().await?;
    if let Some(action) = options.action {
        return messages(shared, &admin, action).await;
    }
    let found = admin.actions_before(options.before, options.limit.into()).await?;
    if shared.json || found.is_empty() {
        return output::either(shared.json, &found, "No action is logged.");
    }
    let row = |one: &LoggedAction| {
        let id = one.id.filter(|_| one.messages > 0).map(|id| id.to_string());
        [output::time(one.at), one.actor.clone(), output::or_blank(&id), one.action.clone()]
    };
    output::whole_table(["when", "who", "id", "what"], found.iter().map(row))?;
    if let Some(last) = found.last().filter(|_| found.len() >= options.limit.into()) {
        output::note(&format!("There may be more: add --before {}", last.at));
    }
    Ok(())
}

/// One id a line, or with `--json` an array of up to 1,000 a line.
async fn messages(shared: &Shared, admin: &Admin, action: Uuid) -> Result<(), Failure> {
    let mut printed = 0;
    while let ids @ [_, ..] = &admin.acted_on(action, printed).await?[..] {
        let lines: Vec<_> = ids.iter().map(ToString::to_string).collect();
        output::either(shared.json, &ids, &lines.join("\n"))?;
        printed += ids.len();
    }
    match printed {
        0 => Err(Failure::NotFound(format!("no action on messages has the id {action}"))),
        _ => Ok(()),
    }
}
