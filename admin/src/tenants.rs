//! Tenants' backlogs and pauses.

use ferrybox_core::limits::{MAX_FIELD_BYTES, check_text};
use ferrybox_core::{Error, ErrorKind, TenantId};
use ferrybox_diesel::internal::{subscriptions, tenants};
use jiff::Timestamp;
use serde::Serialize;

use crate::{Admin, nearest, sql};

const MOST_LISTED: usize = 1000;
/// Every node keeps the pauses in memory.
const MOST_PAUSES: usize = 10_000;

/// The tenants with the largest backlogs, and those that are paused.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Tenants {
    /// The largest first. Only messages that wait in the inbox count, and not those on a broker.
    pub backlogs: Vec<TenantBacklog>,
    /// Whether only the oldest 200,000 waiting messages were counted.
    pub is_cut: bool,
    /// Every pause, by tenant.
    pub pauses: Vec<TenantPause>,
}

/// One tenant's waiting messages in one subscription.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TenantBacklog {
    /// The tenant.
    pub tenant: TenantId,
    /// The subscription.
    pub subscription: String,
    /// How many wait.
    pub waiting: u64,
    /// Since when the oldest has.
    pub oldest: Timestamp,
    /// Whether a pause holds them.
    pub paused: bool,
}

/// A tenant whose handlers do not run.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TenantPause {
    /// The tenant.
    pub tenant: TenantId,
    /// The one subscription that it holds for; `None` for all that have an inbox here.
    pub subscription: Option<String>,
    /// When it began.
    pub since: Timestamp,
}

impl TenantPause {
    pub(crate) fn holds(&self, tenant: &str, subscription: &str) -> bool {
        self.tenant.as_str() == tenant
            && self.subscription.as_deref().is_none_or(|only| only == subscription)
    }
}

fn describe(verb: &str, tenant: &TenantId, subscription: Option<&str>) -> String {
    let place = subscription.map(|name| format!(" in {name}")).unwrap_or_default();
    format!("{verb} the tenant {:?}{place}", tenant.as_str())
}

impl Admin {
    /// The `limit` largest backlogs, up to 1,000, and every pause.
    pub async fn tenants(&self, limit: usize) -> Result<Tenants, Error> {
        let pauses = self.tenant_pauses().await?;
        let (largest, is_cut) =
            sql::tenants::backlogs(&self.database, limit.min(MOST_LISTED)).await?;
        let backlog = |(tenant, subscription, waiting, oldest): (TenantId, String, _, _)| {
            let paused = pauses.iter().any(|pause| pause.holds(tenant.as_str(), &subscription));
            TenantBacklog { tenant, subscription, waiting, oldest, paused }
        };
        Ok(Tenants { backlogs: largest.into_iter().map(backlog).collect(), is_cut, pauses })
    }

    pub(crate) async fn tenant_pauses(&self) -> Result<Vec<TenantPause>, Error> {
        let pause = |(subscription, tenant, since)| TenantPause { tenant, subscription, since };
        Ok(tenants::paused(&self.database).await?.into_iter().map(pause).collect())
    }

    /// Stops a tenant's handlers on every node within one poll: in one subscription, or in all that
    /// have an inbox here, now or later. Its messages wait in the inbox.
    pub async fn pause_tenant(
        &self,
        tenant: impl Into<TenantId>,
        subscription: Option<&str>,
    ) -> Result<(), Error> {
        let tenant = tenant.into();
        let action = self.check_change("pause", &tenant, subscription).await?;
        if self.tenant_pauses().await?.len() >= MOST_PAUSES {
            let reason =
                format!("there are {MOST_PAUSES} pauses already; pause the subscription instead");
            return Err(Error::new(ErrorKind::Invalid, action, reason));
        }
        let mut transaction = self.database.transaction().await?;
        sql::tenants::pause(&self.database, &mut transaction, &tenant, subscription).await?;
        self.commit_with_log(transaction, &action).await
    }

    /// Ends a tenant's pause in one subscription, or all of its pauses. Says whether it had one.
    pub async fn resume_tenant(
        &self,
        tenant: impl Into<TenantId>,
        subscription: Option<&str>,
    ) -> Result<bool, Error> {
        let tenant = tenant.into();
        let action = self.check_change("resume", &tenant, subscription).await?;
        let is_everywhere =
            |pause: &TenantPause| pause.tenant == tenant && pause.subscription.is_none();
        if subscription.is_some() && self.tenant_pauses().await?.iter().any(is_everywhere) {
            let reason = "it is paused in all subscriptions, so resume it without naming one";
            return Err(Error::new(ErrorKind::Invalid, action, reason));
        }
        let mut transaction = self.database.transaction().await?;
        if !sql::tenants::resume(&self.database, &mut transaction, &tenant, subscription).await? {
            return transaction.commit().await.map(|()| false);
        }
        self.commit_with_log(transaction, &action).await.map(|()| true)
    }

    /// Returns the action in words.
    async fn check_change(
        &self,
        verb: &str,
        tenant: &TenantId,
        subscription: Option<&str>,
    ) -> Result<String, Error> {
        let invalid =
            |action: String, reason: String| Error::new(ErrorKind::Invalid, action, reason);
        let id = tenant.as_str();
        let checked = if id.is_empty() {
            Err("is empty".to_owned())
        } else {
            check_text(id, MAX_FIELD_BYTES)
        };
        checked
            .map_err(|reason| invalid(format!("{verb} the tenant"), format!("its id {reason}")))?;
        let action = describe(verb, tenant, subscription);
        let Some(name) = subscription else { return Ok(action) };
        let all = subscriptions::all(&self.database).await?;
        let reason = match all.iter().find(|one| one.spec.name == name) {
            Some(one) if one.has_inbox || verb == "resume" => return Ok(action),
            Some(_) => {
                "that subscription has no inbox, so it does not read this database".to_owned()
            }
            None => match nearest(name, all.iter().map(|one| one.spec.name.as_str())) {
                Some(near) => format!("there is no such subscription; did you mean {near}?"),
                None => "there is no such subscription".to_owned(),
            },
        };
        Err(invalid(action, reason))
    }
}
