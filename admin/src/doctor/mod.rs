//! Looks for what can lose, delay or reorder messages, and changes nothing.

mod postgres;
mod rights;
mod sqlite;

use ferrybox_core::transport::SubscriptionSpec;
use ferrybox_core::{Diagnosis, Error, ErrorKind, Transport};
use ferrybox_diesel::internal::subscriptions;
use ferrybox_diesel::{Database, Dialect};

use crate::Admin;

impl Admin {
    /// Each risk in the settings and the state of the database, and of the broker if it was
    /// [given one](Self::with_transport). It changes nothing, and needs no tables. Rights are those of
    /// the logins that it has, so use the service's.
    pub async fn doctor(&self) -> Result<Diagnosis, Error> {
        let (database, mut found) = (&self.database, Diagnosis::default());
        let is_readable = match database.dialect() {
            Dialect::Postgres => postgres::look(database, &mut found).await?,
            _ => sqlite::look(database, &mut found).await?,
        };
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

/// Says whether the tables can be used.
async fn check_tables(database: &Database, found: &mut Diagnosis) -> Result<bool, Error> {
    let Err(error) = database.check_schema().await else {
        return has_every_table(database, found).await;
    };
    match error.kind() {
        ErrorKind::Schema => {
            found.add("migration", error.to_string(), "run the newest `ferrybox migrate`")
        }
        ErrorKind::Denied => found.add("rights", error.to_string(), rights::REMEDY),
        _ => return Err(error),
    }
    Ok(false)
}

async fn has_every_table(database: &Database, found: &mut Diagnosis) -> Result<bool, Error> {
    let select = database.choose(
        "select tablename::text from pg_tables where schemaname = '{channel}'",
        "select substr(name, length('@') + 1) from sqlite_master where name glob '@*'",
    );
    let present: Vec<String> = database.query(database.sql("list the tables", select)).await?;
    let missing: Vec<_> =
        rights::TABLES.into_iter().filter(|name| present.iter().all(|one| one != name)).collect();
    if !missing.is_empty() {
        let risk = format!("some of ferrybox's tables are gone: {}", missing.join(", "));
        found.add(
            "missing",
            risk,
            "restore them, or create them as `ferrybox migrate --print` shows",
        );
    }
    Ok(missing.is_empty())
}

/// A finding for each row of a query.
struct Check {
    code: &'static str,
    /// It selects each risk as text.
    select: &'static str,
    remedy: &'static str,
}

async fn run(database: &Database, checks: &[Check], found: &mut Diagnosis) -> Result<(), Error> {
    for Check { code, select, remedy } in checks {
        let select =
            database.sql("look for risks", format!("select * from ({select}) risks limit 20"));
        match database.query::<String>(select).await {
            Ok(risks) => risks.into_iter().for_each(|risk| found.add(code, risk, *remedy)),
            Err(error) if error.kind() == ErrorKind::Denied => {
                found.unchecked.push(format!("{code}: {error}"))
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// The same on every database.
const OF_TABLES: [Check; 1] = [Check {
    code: "retention",
    select: "select 'the oldest event in the outbox has waited for more than half of the '
            || (min(keep) / 1000000) || ' s for which ' || stated_by || ' keeps ids, so a copy may be handled again'
        from @retention where what = 'processed' and renew_by > {now}
        group by stated_by having min(keep) / 2 < {now} - (select at from @outbox order by seq limit 1)",
    remedy: "start a relay or end its outage, or raise `retention.processed`",
}];
