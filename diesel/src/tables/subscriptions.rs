//! The register of subscriptions. One stays in it until it is retired.

use ferrybox_core::internal::{HandledType, Wiring};
use ferrybox_core::transport::SubscriptionSpec;
use ferrybox_core::{Error, Pattern};

use super::handled_types;
use crate::Database;
use crate::clock::micros;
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
    /// The patterns that any of its versions has a handler for, and whose messages are still kept.
    pub kept: Vec<Pattern>,
}

fn parse(patterns: &str) -> Vec<Pattern> {
    let mut patterns: Vec<_> = patterns.split(' ').flat_map(str::parse).collect();
    patterns.sort();
    patterns.dedup();
    patterns
}

impl FromRow for Registered {
    fn read(row: &mut Row) -> Option<Self> {
        let (name, patterns): (String, String) = row.take()?;
        let mut spec = SubscriptionSpec::new(&name, parse(&patterns));
        (spec.group, spec.source, spec.ordered) = row.take()?;
        let (service, in_process, has_inbox, paused) = row.take()?;
        let kept = parse(&row.take::<Option<String>>()?.filter(|_| has_inbox).unwrap_or_default());
        Some(Self { spec, service, in_process, has_inbox, paused, kept })
    }
}

/// Every registered subscription, by name.
pub async fn all(database: &Database) -> Result<Vec<Registered>, Error> {
    let read = format!(
        "select name, patterns, queue_group, source, ordered, service, in_process, has_inbox, paused,
             (select {}(pattern, ' ') from @handled_types
              where subscription = name and not dropped and seen_at > {{now}} - $1)
         from @subscriptions order by name",
        database.choose("string_agg", "group_concat")
    );
    let read = database.sql("read the subscriptions", read);
    database.query_prepared(read.bind(micros(HandledType::FORGOTTEN_AFTER))).await
}

/// Whether an operator has ever retired a subscription of this name.
pub async fn was_retired(database: &Database, name: &str) -> Result<bool, Error> {
    let select = "select 1 from @flags where name = 'retired/' || $1";
    Ok(!database
        .query::<()>(database.sql("read the subscriptions", select).bind(name))
        .await?
        .is_empty())
}

/// Registers a service's subscriptions, or brings them up to date.
pub async fn register(database: &Database, wiring: &Wiring) -> Result<(), Error> {
    let has_inbox = wiring.inbox_database == Some(database.id());
    for running in &*wiring.subscriptions {
        if has_inbox {
            handled_types::inherit(database, running).await?;
            handled_types::renew(database, running).await?;
        }
        for (event_type, names) in &running.sensitive_types {
            let insert = "insert into @sensitive_fields (type, names) values ($1, $2) on conflict do nothing";
            let insert = database.sql("register a type's sensitive fields", insert);
            database.query::<()>(insert.bind(*event_type).bind(&**names)).await?;
        }
        let spec = &running.spec;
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
        let write = write.bind(has_inbox);
        database.query::<()>(write.bind(&*spec.group)).await?;
    }
    Ok(())
}
