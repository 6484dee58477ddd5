//! The commands that list messages.

use ferrybox::ErrorKind;
use ferrybox::admin::{DeadShare, Grouping, State};
use serde_json::json;

use super::entries;
use crate::Failure;
use crate::args::{Listing, Shared};
use crate::output::{self, counted, or_blank, relative};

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
        if found.is_empty() {
            for state in [State::Dead, State::Waiting, State::Sent] {
                if let Ok(Some(hint)) = admin.hint(&listing.matching.filter(state)).await {
                    output::note(&hint);
                    break;
                }
            }
        }
        match (shared.json, found.is_empty()) {
            (true, _) => {
                return output::json(&json!({ "entries": found, "states_with_more": unfinished }));
            }
            (_, true) => output::lines("No message matches.")?,
            (_, false) => entries::table(&found)?,
        }
        unfinished
            .iter()
            .for_each(|state| output::note(&format!("There may be more: add --state {state}")));
        return Ok(());
    };
    let page = admin.list(&listing.matching.filter(state), listing.after.as_ref(), limit).await?;
    if page.entries.is_empty() {
        admin.hint(&listing.matching.filter(state)).await?.inspect(|hint| output::note(hint));
    }
    match (shared.json, page.entries.is_empty()) {
        (true, _) => return output::json(&page),
        (_, true) => output::lines(&format!("No {state} message matches."))?,
        (_, false) => entries::table(&page.entries)?,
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

pub(super) async fn search(shared: &Shared, text: &str) -> Result<(), Failure> {
    let found = shared.admin().await?.search(text).await?;
    match (shared.json, found.hits.is_empty()) {
        (true, _) => return output::json(&found),
        (_, true) => output::lines("No message matches.")?,
        (_, false) => {
            entries::table_of_hits(found.hits.iter().map(|hit| (&hit.entry, hit.matched)))?
        }
    }
    if !found.with_more.is_empty() {
        let states = output::list(&found.with_more);
        output::note(&format!(
            "More {states} messages match; `messages --state` lists them by a filter."
        ));
    }
    if !found.cut_short.is_empty() {
        let states = output::list(&found.cut_short);
        output::note(&format!(
            "Of the {states} messages, it read only 10,000, and 8 MiB of their payloads."
        ));
    }
    Ok(())
}

pub(super) async fn dead_groups(shared: &Shared, by: Grouping) -> Result<(), Failure> {
    let summary = shared.admin().await?.dead_summary(by).await?;
    if shared.json || summary.groups.is_empty() {
        return output::either(shared.json, &summary, "There are no dead letters.");
    }
    let row = |DeadShare { filter, count, first_at, last_at, .. }| {
        let whose =
            if filter.unsent { "(unsent)".to_owned() } else { or_blank(&filter.subscription) };
        let (first, last) = (relative(first_at), relative(last_at));
        [
            count.to_string(),
            whose,
            or_blank(&filter.event_type),
            first,
            last,
            or_blank(&filter.cause),
        ]
    };
    let titles = ["count", "subscription", "type", "first", "latest", "cause"];
    // A cause is for pasting into --cause.
    output::whole_table(titles, summary.groups.into_iter().map(row))?;
    if summary.more_groups > 0 {
        let more = counted(summary.more_groups as u64, "smaller group");
        output::note(&format!("This leaves out {more}."));
    }
    if summary.is_cut {
        output::note(
            "Only the newest 20,000 dead letters are counted. An action takes all that match.",
        );
    }
    Ok(())
}
