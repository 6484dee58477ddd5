//! The commands that only look.

use ferrybox::admin::{BrokerDeadLetter, Entry, Filter, Size, State};
use ferrybox::{ErrorKind, EventId};
use serde_json::json;

use crate::Failure;
use crate::args::{Listing, Shared};
use crate::output::{self, counted, or_blank, relative};

fn entries(entries: &[Entry]) -> Result<(), Failure> {
    let row = |entry: &Entry| {
        [
            entry.id.to_string(),
            entry.state.to_string(),
            or_blank(&entry.event_type),
            or_blank(&entry.subscription),
            or_blank(&entry.tenant),
            or_blank(&entry.key),
            relative(entry.at),
            if entry.attempts > 0 { entry.attempts.to_string() } else { String::new() },
            or_blank(&entry.error),
        ]
    };
    output::table(
        ["id", "state", "type", "subscription", "tenant", "key", "when", "attempts", "error"],
        entries.iter().map(row),
    )
}

pub(super) async fn status(shared: &Shared, check: bool) -> Result<(), Failure> {
    let status = shared.admin().await?.status().await?;
    let backlogs = status.backlogs;
    let is_stranded = status.relays == 0 && backlogs.pending.count > 0;
    if shared.json {
        output::json(&status)?;
    } else {
        let row = |(state, size): (&str, Size)| {
            let oldest = if size.count > 0 {
                output::duration(size.oldest_seconds as u64)
            } else {
                String::new()
            };
            [
                state.to_owned(),
                format!("{}{}", if size.estimated { "up to " } else { "" }, size.count),
                oldest,
            ]
        };
        let sizes = [
            ("pending", backlogs.pending),
            ("waiting", backlogs.waiting),
            ("unrouted", backlogs.unrouted),
            ("dead", backlogs.dead),
        ];
        output::table(["state", "messages", "oldest"], sizes.map(row))?;
        output::lines(&format!(
            "\nRunning: {}, {}.",
            counted(status.relays as u64, "relay"),
            counted(status.consumers as u64, "consumer")
        ))?;
        let notes = [
            (is_stranded, "No relay is running, or none can reach its broker.".to_owned()),
            (!status.paused.is_empty(), format!("Paused: {}.", status.paused.join(", "))),
            (status.frozen, "All schedules are frozen.".to_owned()),
            (status.stuck.is_empty(), "No key is stuck.".to_owned()),
            (!status.stuck.is_empty(), "\nStuck keys:".to_owned()),
        ];
        notes
            .iter()
            .filter(|(applies, _)| *applies)
            .try_for_each(|(_, note)| output::lines(note))?;
        if !status.stuck.is_empty() {
            let rows = status.stuck.iter().map(|stuck| {
                let entry = &stuck.entry;
                let place = entry.subscription.clone().unwrap_or_else(|| "(outbox)".to_owned());
                let (behind, next) =
                    (stuck.behind.map(|behind| behind.to_string()), entry.due_at.map(relative));
                [
                    or_blank(&entry.key),
                    or_blank(&entry.tenant),
                    place,
                    relative(entry.at),
                    or_blank(&behind),
                    or_blank(&next),
                    entry.id.to_string(),
                    or_blank(&entry.error),
                ]
            });
            output::table(
                ["key", "tenant", "subscription", "since", "behind", "next try", "id", "error"],
                rows,
            )?;
        }
    }
    let has_trouble = is_stranded
        || backlogs.dead.count + backlogs.unrouted.count > 0
        || !status.stuck.is_empty();
    if check && has_trouble { Err(Failure::NeedsAttention) } else { Ok(()) }
}

pub(super) async fn messages(
    shared: &Shared,
    state: Option<State>,
    listing: &Listing,
) -> Result<(), Failure> {
    let (admin, limit) = (shared.admin().await?, usize::from(listing.limit));
    let Some(state) = state else {
        if listing.after.is_some() {
            return Err(Failure::Input(
                "--after needs the --state of the listing that it came from".to_owned(),
            ));
        }
        let (mut found, mut unfinished) = (Vec::new(), Vec::new());
        for state in [
            State::Dead,
            State::Waiting,
            State::Unrouted,
            State::Pending,
            State::Scheduled,
            State::Sent,
        ] {
            match admin.list(&listing.matching.filter(state), None, limit).await {
                // Not every state has a subscription.
                Err(error) if error.kind() == ErrorKind::Invalid => {}
                page => {
                    let page = page?;
                    unfinished.extend(
                        (page.next.is_some() || found.len() + page.entries.len() > limit)
                            .then_some(state),
                    );
                    found.extend(page.entries.into_iter().take(limit - found.len()));
                }
            }
        }
        match (shared.json, found.is_empty()) {
            (true, _) => {
                return output::json(&json!({ "entries": found, "states_with_more": unfinished }));
            }
            (_, true) => output::lines("No message matches.")?,
            (_, false) => entries(&found)?,
        }
        unfinished
            .iter()
            .for_each(|state| output::note(&format!("There may be more: add --state {state}")));
        return Ok(());
    };
    let page = admin.list(&listing.matching.filter(state), listing.after.as_ref(), limit).await?;
    match (shared.json, page.entries.is_empty()) {
        (true, _) => return output::json(&page),
        (_, true) => output::lines(&format!("No {state} message matches."))?,
        (_, false) => entries(&page.entries)?,
    }
    if let Some(next) = page.next {
        let why = if page.search_cut_short {
            "The search stopped after 20,000 rows"
        } else {
            "There are more"
        };
        output::note(&format!("{why}: add --after '{next}'"));
    }
    Ok(())
}

pub(super) async fn show(shared: &Shared, id: EventId) -> Result<(), Failure> {
    let detail = shared
        .admin()
        .await?
        .show(id)
        .await?
        .ok_or_else(|| Failure::NotFound(format!("no message has the id {id}")))?;
    if shared.json {
        return output::json(&detail);
    }
    if let Some(message) = &detail.message {
        let mut headers = Vec::new();
        ferrybox::cloudevents::Binding::Amqp.write_headers(message, |name, value| {
            if name != "traceparent" && name != "ce-specversion" {
                headers.push(format!(
                    "{:16}{}",
                    name.trim_start_matches("ce-"),
                    ferrybox::internal::printable(value, usize::MAX)
                ));
            }
        });
        output::lines(&format!(
            "{}\n\n{}\n",
            headers.join("\n"),
            detail.payload_text().unwrap_or_default()
        ))?;
    }
    for entry in &detail.states {
        let place =
            entry.subscription.as_ref().map(|name| format!(" for {name}")).unwrap_or_default();
        let attempts = if entry.attempts > 0 {
            format!(", after {}", counted(entry.attempts.into(), "attempt"))
        } else {
            String::new()
        };
        let error = entry.error.as_ref().map(|error| format!(": {error}")).unwrap_or_default();
        output::lines(&format!("{}{place}, {}{attempts}{error}", entry.state, relative(entry.at)))?;
    }
    for (title, related) in
        [("Caused by", detail.cause.as_slice()), ("Followed by", &detail.effects)]
    {
        if !related.is_empty() {
            output::lines(&format!("\n{title}:"))?;
            entries(related)?;
        }
    }
    Ok(())
}

/// The subscription whose dead letters are on the broker. No other filter works there.
pub(super) fn broker_subscription(matching: &crate::args::Matching) -> Result<&str, Failure> {
    let name = matching.subscription.as_deref().unwrap_or_default();
    ferrybox::limits::check_name("subscription", name)?;
    match matching.filter(State::Dead) == Filter::new(State::Dead).subscription(name) {
        true => Ok(name),
        false => Err(Failure::Input("with --broker, the only filter is --subscription".to_owned())),
    }
}

pub(super) async fn on_broker(shared: &Shared, listing: &Listing) -> Result<(), Failure> {
    let subscription = broker_subscription(&listing.matching)?;
    let letters = shared.broker()?.dead_letters(subscription, listing.limit.into()).await?;
    let letters: Vec<_> = letters.iter().map(BrokerDeadLetter::from).collect();
    if shared.json || letters.is_empty() {
        return output::either(shared.json, &letters, "There are none on the broker.");
    }
    let rows = letters.iter().map(|letter| {
        let (message, attempts) = (&letter.message, letter.attempts.to_string());
        let (tenant, key) =
            (message.tenant().map(ToString::to_string), message.key().unwrap_or_default());
        [
            message.id().to_string(),
            message.event_type().to_owned(),
            or_blank(&tenant),
            key.to_owned(),
            attempts,
            letter.error.clone(),
        ]
    });
    output::table(["id", "type", "tenant", "key", "attempts", "error"], rows)
}
