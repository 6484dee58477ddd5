//! What caused what, among the messages of one correlation id.

use std::collections::{BTreeMap, HashSet};

use ferrybox_core::{Error, EventId, Message};
use ferrybox_diesel::internal::subscriptions::{self, Registered};
use jiff::Timestamp;
use serde::Serialize;

use crate::entry::Found;
use crate::sql::listing;
use crate::{Admin, Entry, Filter, State};

const MOST_STEPS: usize = 500;
const MOST_ROWS: usize = 5000;
/// Each follows causes and effects one step further.
const MOST_ROUNDS: usize = 30;
/// A publisher's clock may be ahead of the database's.
const CLOCK_SKEW_MICROS: i64 = 1_000_000;

/// The messages of one correlation id.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Timeline {
    /// The correlation id.
    pub correlation_id: String,
    /// Up to 500, each followed by what it caused.
    pub steps: Vec<TimelineStep>,
    /// Whether it stopped at a bound while it was still finding more.
    pub is_cut: bool,
    /// The states in which it looked at only 20,000 rows, and at those that a cause led to.
    pub cut_short: Vec<State>,
}

/// One message of a timeline.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TimelineStep {
    /// Its id.
    pub id: EventId,
    /// The event's name.
    #[serde(rename = "type")]
    pub event_type: String,
    /// When it was made.
    pub time: Timestamp,
    /// The id of the message that caused it.
    pub causation_id: Option<String>,
    /// How many of its causes are above it in the timeline.
    pub depth: usize,
    /// Each state that it is in, for each subscription.
    pub states: Vec<Entry>,
    /// If it is sent, the subscriptions that take its type and have no record of it. It is on its way,
    /// or their handler is not idempotent, or they have let its id expire.
    pub unrecorded: Vec<String>,
}

/// The messages found so far, each with its pending states, which only a scan can find.
type Known = BTreeMap<EventId, (Message, Vec<Entry>)>;

impl Admin {
    /// The timeline of a correlation id, or of the one that the message with this id has. A message's
    /// id finds an old timeline however much has been sent since.
    pub async fn timeline(&self, id: &str) -> Result<Timeline, Error> {
        let id = id.trim();
        let mut found = self.with_ids(id.parse().into_iter().collect()).await?;
        if let (true, Ok(id)) = (found.is_empty(), id.parse()) {
            found = self.find(&Filter::new(State::Pending).id(id), None, 1).await?.found;
        }
        let of_message = found.first().map(|one| one.message.correlation_id().as_str());
        let correlation_id = of_message.unwrap_or(id).to_owned();
        found.retain(|one| one.entry.state != State::Pending);

        let (mut cut_short, mut is_cut) = (Vec::new(), false);
        for state in State::WITH_MESSAGE {
            let filter =
                Filter { correlation_id: Some(correlation_id.clone()), ..Filter::new(state) };
            let stretch = self.find(&filter, None, MOST_STEPS).await?;
            cut_short.extend(stretch.is_cut_short.then_some(state));
            is_cut |= stretch.next.is_some() && !stretch.is_cut_short;
            found.extend(stretch.found);
        }
        if cut_short.contains(&State::Sent) {
            found.extend(self.sent_near_its_start(&correlation_id).await?);
        }

        let mut known = Known::new();
        for round in 0.. {
            found.retain(|one| one.message.correlation_id().as_str() == correlation_id);
            let new = add(&mut known, found);
            if new.is_empty() || known.len() > MOST_STEPS || round == MOST_ROUNDS {
                is_cut |= !new.is_empty();
                break;
            }
            let causes = new.iter().filter_map(|id| known[id].0.causation_id()?.parse().ok());
            found = self.with_ids(causes.filter(|id| !known.contains_key(id)).collect()).await?;
            found.extend(listing::sent_effects(&self.database, &new, MOST_STEPS + 1).await?);
        }
        let mut steps = self.steps(known).await?;
        steps.truncate(MOST_STEPS);
        Ok(Timeline { correlation_id, steps, is_cut, cut_short })
    }

    async fn with_ids(&self, ids: Vec<EventId>) -> Result<Vec<Found>, Error> {
        let mut found = Vec::new();
        for state in State::WITH_MESSAGE {
            if state != State::Pending && !ids.is_empty() {
                found.extend(
                    listing::with_ids(&self.database, state, ids.clone(), MOST_ROWS).await?,
                );
            }
        }
        Ok(found)
    }

    /// A correlation id that ferrybox made says when its first message was published.
    async fn sent_near_its_start(&self, correlation_id: &str) -> Result<Vec<Found>, Error> {
        let made = correlation_id.parse::<uuid::Uuid>().ok().and_then(|id| id.get_timestamp());
        let Some((seconds, nanos)) = made.map(|made| made.to_unix()) else { return Ok(Vec::new()) };
        let from =
            (seconds as i64).saturating_mul(1_000_000).saturating_add(i64::from(nanos / 1000));
        listing::sent_from(&self.database, from - CLOCK_SKEW_MICROS, correlation_id, MOST_STEPS)
            .await
    }

    async fn steps(&self, mut known: Known) -> Result<Vec<TimelineStep>, Error> {
        let ids: Vec<_> = known.keys().copied().collect();
        let mut found = self.with_ids(ids.clone()).await?;
        found.extend(listing::with_ids(&self.database, State::Processed, ids, MOST_ROWS).await?);
        for Found { entry, .. } in found {
            known.entry(entry.id).and_modify(|(_, states)| states.push(entry));
        }
        self.explain(known.values_mut().flat_map(|(_, states)| states).collect()).await?;
        let registered = subscriptions::all(&self.database).await?;
        Ok(in_tree_order(known.into_values().map(|one| step(one, &registered)).collect()))
    }
}

/// Returns the ids that are new.
fn add(known: &mut Known, found: Vec<Found>) -> Vec<EventId> {
    let mut new = Vec::new();
    for Found { entry, message, .. } in found {
        let (_, states) = known.entry(entry.id).or_insert_with(|| {
            new.push(entry.id);
            (message, Vec::new())
        });
        states.extend(Some(entry).filter(|entry| entry.state == State::Pending));
    }
    new
}

fn step((message, mut states): (Message, Vec<Entry>), registered: &[Registered]) -> TimelineStep {
    states.sort_by_key(|entry| (entry.subscription.clone(), entry.at));
    let has_state = |name| states.iter().any(|entry| entry.subscription.as_ref() == Some(name));
    let is_sent = states.iter().any(|entry| entry.state == State::Sent);
    let takers =
        registered.iter().filter(|one| is_sent && one.has_inbox && one.spec.wants(&message));
    let names = takers.map(|one| &one.spec.name);
    TimelineStep {
        id: message.id(),
        event_type: message.event_type().to_owned(),
        time: message.time(),
        causation_id: message.causation_id().map(str::to_owned),
        depth: 0,
        unrecorded: names.filter(|name| !has_state(name)).cloned().collect(),
        states,
    }
}

fn in_tree_order(mut left: Vec<TimelineStep>) -> Vec<TimelineStep> {
    left.sort_by_key(|step| (step.time, step.id));
    let ids: HashSet<_> = left.iter().map(|step| step.id.to_string()).collect();
    let (mut ordered, mut path) = (Vec::new(), Vec::<String>::new());
    while !left.is_empty() {
        let next = match path.last() {
            Some(cause) => left.iter().position(|step| step.causation_id.as_ref() == Some(cause)),
            // Reused ids can make a circle, which has no root.
            None => {
                let is_root =
                    |step: &TimelineStep| step.causation_id.iter().all(|id| !ids.contains(id));
                left.iter().position(is_root).or(Some(0))
            }
        };
        match next.map(|index| left.remove(index)) {
            Some(step) => {
                path.push(step.id.to_string());
                ordered.push(TimelineStep { depth: path.len() - 1, ..step });
            }
            None => drop(path.pop()),
        }
    }
    ordered
}
