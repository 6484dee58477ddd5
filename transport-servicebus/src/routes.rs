//! Which types any subscription takes.
//!
//! The service confirms a message that no rule matches, and drops it. So a sender reads the rules
//! itself. An old listing may say yes, but only one that began after the question may say no.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ferrybox_core::{Error, ErrorKind};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use crate::client::Client;
use crate::entity::Entity;
use crate::rules::{Found, Rule};

const REQUESTS_AT_ONCE: usize = 8;
/// A listing takes a request for each subscription, and the service throttles those. So both times
/// grow with their number: how long it is trusted, and how long the next one must wait.
const TRUSTED_FOR_EACH: Duration = Duration::from_secs(1);
const REST_FOR_EACH: Duration = Duration::from_millis(50);
const TRUSTED_AT_LEAST: Duration = Duration::from_secs(5);
const REFUSAL_TRUSTED: Duration = Duration::from_secs(300);

#[derive(Default)]
pub(crate) struct Routes {
    latest: parking_lot::Mutex<Option<Arc<Listing>>>,
    turn: tokio::sync::Mutex<()>,
}

pub(crate) struct Listing {
    began: Instant,
    /// Each subscription's rules, by its path in lower case. `None` if the login may not read them.
    rules: Option<BTreeMap<String, Vec<Found>>>,
    /// Whether the one before it said the same.
    is_steady: bool,
}

impl Listing {
    fn requests(&self) -> u32 {
        self.rules.as_ref().map_or(0, |all| all.len() as u32) + 1
    }

    fn is_trusted(&self) -> bool {
        let life = match self.rules {
            Some(_) => TRUSTED_AT_LEAST.max(TRUSTED_FOR_EACH * self.requests()),
            None => REFUSAL_TRUSTED,
        };
        self.began.elapsed() < life
    }

    fn any(&self, holds: impl Fn(&Found) -> bool) -> bool {
        self.rules.as_ref().is_none_or(|all| all.values().flatten().any(holds))
    }

    pub(crate) fn takes(&self, event_type: &str) -> bool {
        self.any(|found| match found {
            Found::Ours(Rule::Types(pattern)) => pattern.matches(event_type),
            Found::Ours(Rule::Replays(_) | Rule::Nothing) => false,
            Found::Foreign => true,
        })
    }

    pub(crate) fn takes_replays_of(&self, subscription: &str) -> bool {
        self.any(|found| matches!(found, Found::Ours(Rule::Replays(name)) if name == subscription))
    }

    pub(crate) fn lacks(&self, subscription: &Entity) -> bool {
        let path = subscription.to_string().to_ascii_lowercase();
        self.rules.as_ref().is_some_and(|all| !all.contains_key(&path))
    }
}

impl Routes {
    /// A listing that is young enough to say yes. While none can be had, an older one does.
    pub(crate) async fn recent(&self, client: &Client) -> Result<Arc<Listing>, Error> {
        let latest = self.latest.lock().clone();
        match latest {
            Some(listing) if listing.is_trusted() => Ok(listing),
            _ => self.fresh(client).await.or_else(|error| latest.ok_or(error)),
        }
    }

    /// A listing by which `suffices` holds, or else one that is fit to say no.
    pub(crate) async fn certain(
        &self,
        client: &Client,
        suffices: impl Fn(&Listing) -> bool,
    ) -> Result<Arc<Listing>, Error> {
        let listing = self.fresh(client).await?;
        // A rule that moved between two subscriptions meanwhile may have been missed in both.
        match suffices(&listing) || listing.is_steady {
            true => Ok(listing),
            false => self.fresh(client).await,
        }
    }

    pub(crate) fn forget(&self) {
        *self.latest.lock() = None;
    }

    async fn fresh(&self, client: &Client) -> Result<Arc<Listing>, Error> {
        let asked = Instant::now();
        let _turn = self.turn.lock().await;
        let earlier = self.latest.lock().clone();
        if let Some(earlier) = &earlier {
            if earlier.began >= asked {
                return Ok(earlier.clone());
            }
            tokio::time::sleep_until(earlier.began + REST_FOR_EACH * earlier.requests()).await;
        }
        let began = Instant::now();
        let rules = match read(client).await {
            Err(error) if error.kind() == ErrorKind::Denied => {
                if earlier.as_ref().is_none_or(|earlier| earlier.rules.is_some()) {
                    tracing::warn!(%error, "an event that no subscription takes is dropped unseen");
                }
                None
            }
            read => Some(read?),
        };
        let is_steady = earlier.is_some_and(|earlier| earlier.rules == rules);
        Ok(self.latest.lock().insert(Arc::new(Listing { began, rules, is_steady })).clone())
    }
}

async fn read(client: &Client) -> Result<BTreeMap<String, Vec<Found>>, Error> {
    let (management, topic) = (&client.management, &client.config.events);
    let listed = management.subscriptions(topic).await?;
    if listed.is_empty() {
        crate::topology::refuse_queue(client).await?;
    }
    let subscriptions: Vec<_> = listed.iter().map(|one| topic.subscription(one.name())).collect();
    let rules_of = |subscription: Entity| async move {
        let rules = management.rules(&subscription).await?;
        Ok((subscription.to_string().to_ascii_lowercase(), rules))
    };
    stream::iter(subscriptions).map(rules_of).buffer_unordered(REQUESTS_AT_ONCE).try_collect().await
}
