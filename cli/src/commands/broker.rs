//! Dead letters that a subscription with no inbox left on its broker.

use ferrybox::DeadLetter;
use ferrybox::admin::{BrokerDeadLetter, Filter, State};
use serde_json::json;
use tokio::time::Instant;

use crate::Failure;
use crate::args::{Listing, Matching, Selection, Shared};
use crate::output::{self, counted, or_blank};

const MOST_AT_ONCE: usize = 1000;

/// The subscription whose dead letters are on the broker. No other filter works there.
fn subscription(matching: &Matching) -> Result<&str, Failure> {
    let name = matching.subscription.as_deref().unwrap_or_default();
    ferrybox::limits::check_name("subscription", name)?;
    match matching.filter(State::Dead) == Filter::new(State::Dead).subscription(name) {
        true => Ok(name),
        false => Err(Failure::Input("with --broker, the only filter is --subscription".to_owned())),
    }
}

pub(super) async fn list(shared: &Shared, listing: &Listing) -> Result<(), Failure> {
    let subscription = subscription(&listing.matching)?;
    let letters = shared.broker()?.dead_letters(subscription, listing.limit.into()).await?;
    if listing.after.is_some() {
        output::note("warning: --after does nothing with --broker; this is the start of the list");
    }
    if letters.len() == usize::from(listing.limit) {
        output::note("There may be more: raise --limit, up to 1000");
    }
    print(shared, &letters).await
}

async fn print(shared: &Shared, letters: &[DeadLetter]) -> Result<(), Failure> {
    let fields = shared.sensitive_fields().await;
    let letters: Vec<_> =
        letters.iter().map(|letter| BrokerDeadLetter::new(letter, &fields)).collect();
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

pub(super) async fn replay(
    shared: &Shared,
    selection: &Selection,
    with_requests: bool,
) -> Result<(), Failure> {
    let (name, broker) = (subscription(&selection.matching)?, shared.broker()?);
    let (at_once, time_for_each) = selection.steps().pace()?;
    let mut most = selection.limit.map_or(MOST_AT_ONCE, |limit| MOST_AT_ONCE.min(limit as usize));
    // One that fails again comes back, and a later step must not take it a second time.
    if selection.dry_run || !time_for_each.is_zero() {
        let mut letters = broker.dead_letters(name, MOST_AT_ONCE).await?;
        letters.retain(|letter| with_requests || !letter.is_request());
        letters.truncate(most);
        most = letters.len();
        if selection.dry_run {
            let text = format!("Would replay {}.", counted(most as u64, "dead letter"));
            output::either(shared.json, &json!({ "count": most }), &text)?;
            return if shared.json || most == 0 {
                Ok(())
            } else {
                print(shared, &letters[..most.min(20)]).await
            };
        }
    }
    // A service with no inbox may have no database at all. If there is one, the action is logged there.
    let admin = match shared.database {
        Some(_) => Some(shared.admin().await?.with_transport(broker.clone())),
        None => None,
    };
    let step = async |limit| match (&admin, with_requests) {
        (Some(admin), true) => admin.replay_broker_dead_letters_and_requests(name, limit).await,
        (Some(admin), false) => admin.replay_broker_dead_letters(name, limit).await,
        (None, true) => broker.replay_dead_letters_and_requests(name, limit).await,
        (None, false) => broker.replay_dead_letters(name, limit).await,
    };
    let at_once = if time_for_each.is_zero() { most } else { at_once };
    let (mut count, mut next_step) = (0, Instant::now());
    while count < most {
        tokio::time::sleep_until(next_step).await;
        let limit = at_once.min(most - count);
        next_step = Instant::now() + time_for_each * limit as u32;
        let replayed = step(limit).await?;
        count += replayed;
        if replayed < limit {
            break;
        }
    }
    if count == MOST_AT_ONCE {
        output::note("It replays 1,000 at most, so there may be more.");
    }
    let text = format!("Replayed {}.", counted(count as u64, "dead letter"));
    output::either(shared.json, &json!({ "count": count }), &text)
}
