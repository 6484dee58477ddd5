//! Dead letters in groups.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::str::FromStr;

use ferrybox_core::internal::Secrets;
use ferrybox_core::{Error, ErrorKind};
use ferrybox_diesel::internal::Cause;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::filter::named;
use crate::sql::{WINDOW, dead};
use crate::{Admin, Filter, State};

const MOST_GROUPS: usize = 100;
const MOST_STATUSES: usize = 6;

/// Dead letters that have the same subscription, type and error.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct DeadGroup {
    /// The subscription; `None` for messages that could not be sent.
    pub subscription: Option<String>,
    /// The event's name.
    #[serde(rename = "type")]
    pub event_type: String,
    /// The error.
    pub error: String,
    /// How many there are.
    pub count: u64,
    /// When the first died.
    pub first_at: Timestamp,
    /// When the latest died.
    pub last_at: Timestamp,
}

named! {
    /// What the dead letters in a group have in common.
    Grouping {
        /// Their subscription, their type, and their error but for its ids and numbers.
        Cause = "cause",
        /// Their subscription.
        Subscription = "subscription",
        /// Their type.
        Type = "type",
    }
}

/// The newest 20,000 dead letters, in groups.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct DeadSummary {
    /// Up to 100, largest first.
    pub groups: Vec<DeadShare>,
    /// How many smaller groups are left out.
    pub more_groups: usize,
    /// Whether there are older dead letters, which were not counted.
    pub is_cut: bool,
}

/// One group of a [`DeadSummary`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct DeadShare {
    /// What they have in common, as the filter that finds them.
    pub filter: Filter,
    /// How many there are.
    pub count: u64,
    /// When the first died.
    pub first_at: Timestamp,
    /// When the latest died.
    pub last_at: Timestamp,
    /// One of their rows.
    #[serde(skip)]
    example: i64,
}

impl Grouping {
    fn filter(self, group: &DeadGroup) -> Filter {
        let mut filter = Filter::new(State::Dead);
        if self != Self::Type {
            filter.subscription.clone_from(&group.subscription);
            filter.unsent = group.subscription.is_none();
        }
        filter.event_type = (self != Self::Subscription).then(|| group.event_type.clone());
        filter
    }
}

impl DeadShare {
    fn of(groups: &[(i64, DeadGroup)], by: Grouping) -> Option<Self> {
        let (example, first @ DeadGroup { first_at, last_at, .. }) = groups.first()?;
        let (filter, mut cause) = (by.filter(first), Cause::new(&first.error));
        let mut share =
            Self { filter, count: 0, first_at: *first_at, last_at: *last_at, example: *example };
        for (_, group) in groups {
            share.add(group.count, group.first_at, group.last_at);
            cause.widen(&group.error);
        }
        share.filter.cause = (by == Grouping::Cause).then(|| cause.to_string());
        Some(share)
    }

    fn add(&mut self, count: u64, first_at: Timestamp, last_at: Timestamp) {
        self.count += count;
        (self.first_at, self.last_at) = (self.first_at.min(first_at), self.last_at.max(last_at));
    }
}

impl Admin {
    /// The newest 20,000 dead letters by their exact error, in up to 100 groups, largest first.
    pub async fn dead_groups(&self) -> Result<Vec<DeadGroup>, Error> {
        let mut groups = self.exact_groups(true, MOST_GROUPS).await?;
        let secrets = self.secrets_in(groups.iter().map(|(row, _)| *row).collect()).await?;
        for (row, group) in &mut groups {
            secrets.get(row).inspect(|secrets| group.error = secrets.hide(&group.error));
        }
        Ok(groups.into_iter().map(|(_, group)| group).collect())
    }

    /// The dead letters in groups. By cause, 130 errors like `503 for order 7` are one group.
    pub async fn dead_summary(&self, by: Grouping) -> Result<DeadSummary, Error> {
        let mut shares = self.dead_shares(by).await?;
        let largest_first = |share: &DeadShare| (Reverse(share.count), share.first_at);
        shares.sort_by_key(largest_first);
        let more_groups = shares.len().saturating_sub(MOST_GROUPS);
        shares.truncate(MOST_GROUPS);
        let secrets = self.secrets_in(shares.iter().map(|share| share.example).collect()).await?;
        let mut groups = Vec::<DeadShare>::new();
        for mut share in shares {
            if let (Some(cause), Some(secrets)) =
                (&mut share.filter.cause, secrets.get(&share.example))
            {
                *cause = secrets.hide(cause);
            }
            match groups.iter_mut().find(|known| known.filter == share.filter) {
                Some(known) => known.add(share.count, share.first_at, share.last_at),
                None => groups.push(share),
            }
        }
        groups.sort_by_key(largest_first);
        Ok(DeadSummary { groups, more_groups, is_cut: dead::has_uncounted(&self.database).await? })
    }

    /// An error may have been stored before its field was known to be sensitive.
    async fn secrets_in(&self, rows: Vec<i64>) -> Result<HashMap<i64, Secrets>, Error> {
        let examples = Filter { rows: Some(rows), ..Filter::new(State::Dead) };
        let found = self.find(&examples, None, MOST_GROUPS).await?.found.into_iter();
        Ok(found.filter_map(|one| Some((one.entry.row?, one.message.secrets()))).collect())
    }

    pub(crate) async fn dead_shares(&self, by: Grouping) -> Result<Vec<DeadShare>, Error> {
        let groups = self.exact_groups(by == Grouping::Cause, WINDOW).await?;
        let common = |(_, group): &(i64, DeadGroup)| {
            let Filter { subscription, event_type, .. } = by.filter(group);
            (subscription, event_type, Cause::of(&group.error))
        };
        let mut alike = HashMap::<_, Vec<_>>::new();
        groups.into_iter().for_each(|one| alike.entry(common(&one)).or_default().push(one));
        let parts = alike.into_values().flat_map(by_status);
        Ok(parts.filter_map(|groups| DeadShare::of(&groups, by)).collect())
    }

    /// Each with one of its rows.
    async fn exact_groups(
        &self,
        by_error: bool,
        limit: usize,
    ) -> Result<Vec<(i64, DeadGroup)>, Error> {
        let group = |(row, subscription, event_type, error, count, first_at, last_at)| {
            (row, DeadGroup { subscription, event_type, error, count, first_at, last_at })
        };
        let found = dead::groups(&self.database, by_error, limit).await?;
        Ok(found.into_iter().map(group).collect())
    }
}

/// A 404 and a 503 are two causes. Ids that merely look like those are many, or not in every error.
fn by_status(groups: Vec<(i64, DeadGroup)>) -> Vec<Vec<(i64, DeadGroup)>> {
    let mut parts = BTreeMap::<_, Vec<_>>::new();
    groups
        .into_iter()
        .for_each(|one| parts.entry(Cause::status_in(&one.1.error)).or_default().push(one));
    match parts.len() > MOST_STATUSES || parts.contains_key(&None) {
        true => vec![parts.into_values().flatten().collect()],
        false => parts.into_values().collect(),
    }
}
