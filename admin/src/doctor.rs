//! Looks for what can lose, delay or reorder messages, and changes nothing.

use ferrybox_core::transport::SubscriptionSpec;
use ferrybox_core::{Diagnosis, Error, Transport};
use ferrybox_diesel::internal::subscriptions;

use crate::{Admin, sql};

impl Admin {
    /// Each risk in the settings and the state of the database, and of the broker if it was
    /// [given one](Self::with_transport). It changes nothing, and needs no tables. Rights are those of
    /// the logins that it has, so use the service's.
    pub async fn doctor(&self) -> Result<Diagnosis, Error> {
        let (database, mut found) = (&self.database, Diagnosis::default());
        let is_readable = sql::doctor::look(database, &mut found).await?;
        let mut specs = Vec::new();
        if is_readable {
            let registered = subscriptions::all(database).await?;
            specs.extend(registered.into_iter().filter(|one| !one.in_process).map(|one| one.spec));
        } else {
            found.unchecked.push("what is in ferrybox's tables".to_owned());
        }
        match &self.transport {
            Some(transport) => match of_broker(&**transport, &specs).await {
                Ok(of_broker) => found.merge(of_broker),
                Err(error) => found.add(
                    "unreachable",
                    error.to_string(),
                    "check the broker, and its URL and login",
                ),
            },
            None if specs.is_empty() => {}
            None => found.unchecked.push("the broker, which was not given".to_owned()),
        }
        Ok(found)
    }
}

/// A subscription with no inbox is known only to the broker, and someone else's topic only to the tables.
async fn of_broker(
    transport: &dyn Transport,
    specs: &[SubscriptionSpec],
) -> Result<Diagnosis, Error> {
    let mut found = transport.diagnose(&[]).await?;
    if !specs.is_empty() {
        found.merge(transport.diagnose(specs).await?);
    }
    Ok(found)
}
