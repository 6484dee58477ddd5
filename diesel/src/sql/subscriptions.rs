//! The register of subscriptions. One stays in it until it is retired.

use ferrybox_core::internal::{HandledType, Wiring};
use ferrybox_core::transport::SubscriptionSpec;
use ferrybox_core::{Error, Pattern};

use super::handled_types;
use crate::Database;
use crate::clock::micros;
use crate::dialect::Engine::{Mysql, Postgres, Sqlite};
use crate::session::Session;
use crate::statement::{FromRow, Row};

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
        (spec.group, spec.source, spec.ordered, spec.orders_within_tenant) = row.take()?;
        let (service, in_process, has_inbox, paused) = row.take()?;
        let kept = parse(&row.take::<Option<String>>()?.filter(|_| has_inbox).unwrap_or_default());
        Some(Self { spec, service, in_process, has_inbox, paused, kept })
    }
}

/// Every registered subscription, by name.
pub async fn all(database: &Database) -> Result<Vec<Registered>, Error> {
    let joined = match database.engine() {
        Postgres => "string_agg(pattern, ' ')",
        Sqlite => "group_concat(pattern, ' ')",
        Mysql => "group_concat(pattern separator ' ')",
    };
    let read = format!(
        "select name, patterns, queue_group, source, ordered, orders_within_tenant,
             service, in_process, has_inbox, paused,
             (select {joined} from @handled_types
              where subscription = name and not dropped and seen_at > {{now}} - $kept_for)
         from @subscriptions order by name"
    );
    let read = database.sql("read the subscriptions", read);
    database.query_prepared(read.bind("kept_for", micros(HandledType::FORGOTTEN_AFTER))).await
}

/// Whether it is registered with order within a tenant.
pub async fn orders_within_tenant(
    database: &Database,
    transaction: &mut Session,
    name: &str,
) -> Result<bool, Error> {
    let select = "select 1 from @subscriptions where name = $name and orders_within_tenant";
    Ok(transaction
        .execute(database.sql("read the subscription", select).bind("name", name))
        .await?
        > 0)
}

/// The flag that says that a subscription was retired.
pub fn retired_flag(name: &str) -> String {
    format!("retired/{name}")
}

/// Whether an operator has ever retired a subscription of this name.
pub async fn was_retired(database: &Database, name: &str) -> Result<bool, Error> {
    let select = database.sql("read the subscriptions", "select 1 from @flags where name = $flag");
    Ok(!database.query::<()>(select.bind("flag", retired_flag(name))).await?.is_empty())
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
            note_sensitive(database, event_type, names).await?;
        }
        let spec = &running.spec;
        let patterns: Vec<_> = spec.patterns.iter().map(|pattern| pattern.as_str()).collect();
        let upsert = match database.engine() {
            Postgres | Sqlite => {
                "insert into @subscriptions (name, service, patterns, source, ordered, in_process, has_inbox, queue_group,
                     orders_within_tenant)
                 values ($name, $service, $patterns, $source, $ordered, $in_process, $has_inbox, $group, $within_tenant)
                 on conflict (name) do update
                 set service = $service, patterns = $patterns, source = $source, ordered = $ordered,
                     in_process = $in_process, has_inbox = $has_inbox, queue_group = $group,
                     orders_within_tenant = $within_tenant"
            }
            Mysql => {
                "insert into @subscriptions (name, service, patterns, source, ordered, in_process, has_inbox, queue_group,
                     orders_within_tenant)
                 values ($name, $service, $patterns, $source, $ordered, $in_process, $has_inbox, $group, $within_tenant)
                 on duplicate key update service = $service, patterns = $patterns, source = $source,
                     ordered = $ordered, in_process = $in_process, has_inbox = $has_inbox, queue_group = $group,
                     orders_within_tenant = $within_tenant"
            }
        };
        let upsert = database
            .sql("register a subscription", upsert)
            .bind("name", &*spec.name)
            .bind("service", &*wiring.service)
            .bind("patterns", patterns.join(" "))
            .bind("source", spec.source.clone())
            .bind("ordered", spec.ordered)
            .bind("within_tenant", spec.orders_within_tenant)
            .bind("in_process", wiring.transport.capabilities().in_process)
            .bind("has_inbox", has_inbox)
            .bind("group", &*spec.group);
        database.query::<()>(upsert).await?;
    }
    Ok(())
}

async fn note_sensitive(database: &Database, event_type: &str, names: &str) -> Result<(), Error> {
    let insert = match database.engine() {
        Postgres | Sqlite => "insert into @sensitive_fields (type, names) values ($type, $names) on conflict do nothing",
        Mysql => {
            "insert into @sensitive_fields (type, names, digest) values ($type, $names, sha2($names, 256))
             on duplicate key update type = type"
        }
    };
    let insert = database.sql("register a type's sensitive fields", insert);
    database.query::<()>(insert.bind("type", event_type).bind("names", names)).await.map(drop)
}
