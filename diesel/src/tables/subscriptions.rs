//! The register of subscriptions. One stays in it until it is retired.

use ferrybox_core::Error;
use ferrybox_core::internal::Wiring;
use ferrybox_core::transport::SubscriptionSpec;

use crate::Database;
use crate::sql::{FromRow, Row};

/// A registered subscription.
#[derive(Clone, Debug)]
pub struct Registered {
    /// Its name, group, patterns, source and order.
    pub spec: SubscriptionSpec,
    /// The service that last registered it.
    pub service: String,
    /// Whether it runs on the in-memory transport.
    pub in_process: bool,
    /// Whether it reads waiting deliveries from these tables.
    pub has_inbox: bool,
    /// Whether an operator has paused it.
    pub paused: bool,
}

impl FromRow for Registered {
    fn read(row: &mut Row) -> Option<Self> {
        let (name, patterns): (String, String) = row.take()?;
        let patterns = patterns.split(' ').filter_map(|pattern| pattern.parse().ok()).collect();
        let mut spec = SubscriptionSpec::new(&name, patterns);
        (spec.group, spec.source, spec.ordered) = row.take()?;
        let (service, in_process, has_inbox, paused) = row.take()?;
        Some(Self { spec, service, in_process, has_inbox, paused })
    }
}

/// Every registered subscription, by name.
pub async fn all(database: &Database) -> Result<Vec<Registered>, Error> {
    let read =
        "select name, patterns, queue_group, source, ordered, service, in_process, has_inbox,
        paused from @subscriptions order by name";
    database.query_prepared(database.sql("read the subscriptions", read)).await
}

/// Registers a service's subscriptions, or brings them up to date.
pub async fn register(database: &Database, wiring: &Wiring) -> Result<(), Error> {
    for spec in wiring.subscriptions.iter().map(|one| &one.spec) {
        let patterns: Vec<_> = spec.patterns.iter().map(|pattern| pattern.as_str()).collect();
        let write = database.sql(
            "register a subscription",
            "insert into @subscriptions (name, service, patterns, source, ordered, in_process, has_inbox,
                 queue_group)
             values ($1, $2, $3, $4, $5, $6, $7, $8) on conflict (name) do update
             set service = $2, patterns = $3, source = $4, ordered = $5, in_process = $6,
                 has_inbox = $7, queue_group = $8",
        );
        let write = write.bind(&*spec.name).bind(&*wiring.service).bind(patterns.join(" "));
        let write = write.bind(spec.source.clone()).bind(spec.ordered);
        let write = write.bind(wiring.transport.capabilities().in_process);
        let write = write.bind(wiring.inbox_database == Some(database.id()));
        database.query::<()>(write.bind(&*spec.group)).await?;
    }
    Ok(())
}
