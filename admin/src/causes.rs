//! Dead letters in groups.

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;

use ferrybox_core::{Error, ErrorKind};
use ferrybox_diesel::internal::Cause;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::filter::named;
use crate::sources::WINDOW;
use crate::{Admin, Filter, State};

const MOST_GROUPS: usize = 100;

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
}

impl Grouping {
    fn filter(self, group: &DeadGroup) -> Filter {
        let mut filter = Filter::new(State::Dead);
        if self != Self::Type {
            filter.subscription.clone_from(&group.subscription);
            filter.unsent = group.subscription.is_none();
        }
        filter.event_type = (self != Self::Subscription).then(|| group.event_type.clone());
        filter.cause = (self == Self::Cause).then(|| group.error.clone());
        filter
    }
}

impl DeadShare {
    fn add(&mut self, group: &DeadGroup) {
        self.count += group.count;
        self.first_at = self.first_at.min(group.first_at);
        self.last_at = self.last_at.max(group.last_at);
        if let Some(text) = &mut self.filter.cause {
            let mut cause = Cause::new(text);
            cause.widen(&group.error);
            *text = cause.to_string();
        }
    }
}

impl Admin {
    /// The newest 20,000 dead letters by their exact error, in up to 100 groups, largest first.
    pub async fn dead_groups(&self) -> Result<Vec<DeadGroup>, Error> {
        self.exact_groups("error", MOST_GROUPS).await
    }

    /// The dead letters in groups. By cause, 130 errors like `503 for order 7` are one group.
    pub async fn dead_summary(&self, by: Grouping) -> Result<DeadSummary, Error> {
        let mut groups = self.dead_shares(by).await?;
        groups.sort_by_key(|share| (std::cmp::Reverse(share.count), share.first_at));
        let more_groups = groups.len().saturating_sub(MOST_GROUPS);
        groups.truncate(MOST_GROUPS);
        Ok(DeadSummary { groups, more_groups, is_cut: self.has_uncounted_dead().await? })
    }

    pub(crate) async fn has_uncounted_dead(&self) -> Result<bool, Error> {
        let older = format!("select seq from @dead order by seq desc limit 1 offset {WINDOW}");
        let older = self.database.sql("count the dead letters", older);
        Ok(!self.database.read::<()>(older).await?.is_empty())
    }

    pub(crate) async fn dead_shares(&self, by: Grouping) -> Result<Vec<DeadShare>, Error> {
        let error = if by == Grouping::Cause { "error" } else { "cast('' as text)" };
        let (mut shares, mut places) = (Vec::<DeadShare>::new(), HashMap::new());
        for group in self.exact_groups(error, WINDOW).await? {
            let filter = by.filter(&group);
            let common =
                (filter.subscription.clone(), filter.event_type.clone(), Cause::of(&group.error));
            let place = *places.entry(common).or_insert_with(|| {
                let DeadGroup { first_at, last_at, .. } = group;
                shares.push(DeadShare { filter, count: 0, first_at, last_at });
                shares.len() - 1
            });
            shares[place].add(&group);
        }
        Ok(shares)
    }

    async fn exact_groups(&self, error: &str, limit: usize) -> Result<Vec<DeadGroup>, Error> {
        let select = format!(
            "select subscription, type, error, count(*), min(at), max(at)
             from (select subscription, type, {error} as error, at from @dead order by seq desc limit {WINDOW}) newest
             group by subscription, type, error order by count(*) desc, min(at) limit {limit}"
        );
        let group = |(subscription, event_type, error, count, first_at, last_at)| DeadGroup {
            subscription,
            event_type,
            error,
            count,
            first_at,
            last_at,
        };
        let found = self.database.read(self.database.sql("group the dead letters", select)).await?;
        Ok(found.into_iter().map(group).collect())
    }
}
