//! The commands that show one message, or one correlation id.

use ferrybox::admin::{LoggedAction, TimelineStep};
use ferrybox::internal::printable;
use ferrybox::{EventId, Message};

use super::entries;
use crate::args::Shared;
use crate::{Failure, output};

fn logged(action: &LoggedAction) -> String {
    format!("{}, {}: {}", output::time(action.at), action.actor, action.action)
}

fn headers(message: &Message) -> String {
    let mut headers = Vec::new();
    ferrybox::cloudevents::Binding::Amqp.write_headers(message, |name, value| {
        if name != "traceparent" && name != "ce-specversion" {
            let (name, value) = (name.trim_start_matches("ce-"), printable(value, usize::MAX));
            headers.push(format!("{name:15} {value}"));
        }
    });
    headers.join("\n")
}

pub(super) fn section(title: &str, lines: impl Iterator<Item = String>) -> Result<(), Failure> {
    let lines: String = lines.map(|line| format!("\n  {line}")).collect();
    if lines.is_empty() { Ok(()) } else { output::lines(&format!("\n{title}:{lines}")) }
}

pub(super) async fn message(shared: &Shared, id: EventId) -> Result<(), Failure> {
    let admin = shared.admin().await?;
    let Some(detail) = admin.show(id).await? else {
        let last = admin.actions_on(id).await?.first().map(logged);
        let last = last.map(|last| format!("; the last action on it was at {last}"));
        return Err(Failure::NotFound(format!(
            "no message has the id {id}{}",
            last.unwrap_or_default()
        )));
    };
    if shared.json {
        return output::json(&detail);
    }
    if let (Some(message), Some(payload)) = (&detail.message, detail.payload_text()) {
        output::lines(&format!("{}\n\n{payload}\n", headers(message)))?;
    }
    detail.states.iter().try_for_each(|entry| output::lines(&entries::line(entry)))?;
    let failures = detail.failures.iter().map(|one| {
        let whose = one.subscription.as_deref().unwrap_or("the relay");
        format!("{whose}, #{}, {}: {}", one.number, output::time(one.at), one.error)
    });
    section("Failed attempts", failures)?;
    section("Actions", detail.actions.iter().map(logged))?;
    for original in &detail.originals {
        let title = format!("Its payload until the edit at {}", output::time(original.at));
        section(&title, original.payload.lines().map(str::to_owned))?;
        section("What that edit replayed", original.edited.lines().map(str::to_owned))?;
    }
    for (title, related) in
        [("Caused by", detail.cause.as_slice()), ("Followed by", &detail.effects)]
    {
        if !related.is_empty() {
            output::lines(&format!("\n{title}:"))?;
            entries::table(related)?;
        }
    }
    Ok(())
}

pub(super) async fn timeline(shared: &Shared, id: &str) -> Result<(), Failure> {
    let admin = shared.admin().await?;
    let timeline = admin.timeline(id).await?;
    if timeline.is_cut {
        output::note("This is only a part: a timeline has up to 500 messages.");
    }
    if !timeline.cut_short.is_empty() {
        let states = output::list(&timeline.cut_short);
        output::note(&format!(
            "Of the {states} messages, only 20,000 and those that a cause led to were read."
        ));
    }
    if timeline.steps.is_empty() {
        let is_known = match id.parse() {
            Ok(id) => admin.show(id).await?.is_some(),
            Err(_) => false,
        };
        let reason = match is_known {
            true => format!("only the id of {id} is kept here, so it has no timeline; try `show`"),
            false => format!("no message was found with the id or correlation id {id:?}"),
        };
        return Err(Failure::NotFound(reason));
    }
    let text = format!("Correlation id {}\n\n{}", timeline.correlation_id, tree(&timeline.steps));
    output::either(shared.json, &timeline, text.trim_end())
}

fn tree(steps: &[TimelineStep]) -> String {
    let mut text = String::new();
    for (index, step) in steps.iter().enumerate() {
        let later = &steps[index + 1..];
        // Whether a later step hangs from the line at this depth.
        let goes_on = |depth| {
            later.iter().find(|one| one.depth <= depth).is_some_and(|one| one.depth == depth)
        };
        let rails = |end| {
            (1..end).map(|depth| if goes_on(depth) { "│  " } else { "   " }).collect::<String>()
        };
        let branch = match step.depth {
            0 => "",
            depth if goes_on(depth) => "├─ ",
            _ => "└─ ",
        };
        text += &format!("{}{branch}{}  {}\n", rails(step.depth), step.event_type, step.id);
        let unrecorded =
            step.unrecorded.iter().map(|name| format!("nothing recorded yet for {name}"));
        for line in step.states.iter().map(entries::line).chain(unrecorded) {
            text += &format!("{}{line}\n", rails(step.depth + 2));
        }
    }
    text
}
