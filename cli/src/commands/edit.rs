//! `ferrybox dead edit`.

use std::io::Write;
use std::path::Path;
use std::process::Command;

use ferrybox::admin::{Filter, State};
use serde_json::json;

use crate::args::{Edit, Shared};
use crate::input::Text;
use crate::{Failure, output};

pub(super) async fn run(shared: &Shared, options: Edit) -> Result<(), Failure> {
    let (admin, mut filter) = (shared.admin().await?, Filter::new(State::Dead).id(options.id));
    filter.subscription = options.subscription;
    let not_found =
        || Failure::NotFound(format!("there is no dead letter with {}", filter.criteria()));
    // If someone else replays it meanwhile and it dies again, that is another row.
    let mut opened = filter.clone();
    opened.rows =
        Some(admin.list(&filter, None, 10).await?.entries.iter().flat_map(|one| one.row).collect());
    let before = admin.payload_to_edit(&opened).await?.ok_or_else(not_found)?;
    if options.print {
        return output::either(shared.json, &json!({ "payload": before }), &escaped(&before));
    }
    let replay = async |payload: &str| match admin.edit_and_replay(&opened, payload).await? {
        true => output::either(
            shared.json,
            &json!({ "count": 1 }),
            "Edited and replayed 1 dead message.",
        ),
        false => Err(Failure::NotFound(
            "someone has replayed, edited or discarded it since you opened it".to_owned(),
        )),
    };
    if let Some(path) = &options.payload {
        return replay(not_empty(&Text::read(path)?.content)?).await;
    }

    let draft = tempfile::Builder::new().prefix("ferrybox-").suffix(".json").tempfile();
    let mut draft = draft.map_err(Failure::io("make a temporary file"))?;
    draft.write_all(escaped(&before).as_bytes()).map_err(Failure::io("write a temporary file"))?;
    open_editor(draft.path())?;
    let after = Text::read(draft.path())?.content;
    if not_empty(&after)?.trim_end() == escaped(&before).trim_end() {
        return Err(Failure::Input("the payload is as it was, so nothing was replayed".to_owned()));
    }
    let replayed = replay(&after).await;
    if replayed.is_err()
        && let Ok((_, path)) = draft.keep()
    {
        output::note(&format!("Your edit is kept. To try again: --payload {}", path.display()));
    }
    replayed
}

/// JSON stays JSON, and the same, when what could steer a terminal is escaped.
fn escaped(payload: &str) -> String {
    if serde_json::from_str::<serde::de::IgnoredAny>(payload).is_err() {
        return payload.to_owned();
    }
    let lines = payload.lines().map(|line| ferrybox::internal::escape_controls(line.to_owned()));
    lines.collect::<Vec<_>>().join("\n")
}

/// An empty file is usually a pipe that failed, or an edit that was given up.
fn not_empty(payload: &str) -> Result<&str, Failure> {
    match payload.trim().is_empty() {
        true => Err(Failure::Input("the new payload is empty, so nothing was replayed".to_owned())),
        false => Ok(payload),
    }
}

fn open_editor(file: &Path) -> Result<(), Failure> {
    let editor = ["VISUAL", "EDITOR"]
        .into_iter()
        .flat_map(std::env::var)
        .find(|name| !name.trim().is_empty());
    let unset = || Failure::Input("set EDITOR, or use --print and then --payload FILE".to_owned());
    let editor = editor.ok_or_else(unset)?;
    let mut words = editor.split_whitespace();
    let status = Command::new(words.next().ok_or_else(unset)?).args(words).arg(file).status();
    match status.map_err(Failure::io(format!("start the editor {editor:?}")))?.success() {
        true => Ok(()),
        false => Err(Failure::Input("the editor failed, so nothing was replayed".to_owned())),
    }
}
