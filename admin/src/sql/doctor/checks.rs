//! What the checks of all databases share.

use ferrybox_core::{Diagnosis, Error, ErrorKind};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};

pub(super) const RIGHTS_REMEDY: &str = "grant the rights that docs/rights.md lists";

/// The namespace may have the user's own tables too.
pub(super) const TABLES: [&str; 31] = [
    "acted_on",
    "actions",
    "dead",
    "delayed",
    "failures",
    "flags",
    "handled_types",
    "holds",
    "lanes",
    "nodes",
    "originals",
    "outbox",
    "paused_tenants",
    "permits",
    "rates",
    "outcomes",
    "processed",
    "queues",
    "reminders",
    "retention",
    "saga_messages",
    "sagas",
    "samples",
    "schedules",
    "sensitive_fields",
    "sent",
    "subscriptions",
    "trends",
    "unrouted",
    "version",
    "waiting",
];

/// Says whether the tables can be used.
pub(super) async fn check_tables(
    database: &Database,
    found: &mut Diagnosis,
) -> Result<bool, Error> {
    let Err(error) = database.check_schema().await else {
        return has_every_table(database, found).await;
    };
    match error.kind() {
        ErrorKind::Schema => {
            found.add("migration", error.to_string(), "run the newest `ferrybox migrate`")
        }
        ErrorKind::Denied => found.add("rights", error.to_string(), RIGHTS_REMEDY),
        _ => return Err(error),
    }
    Ok(false)
}

async fn has_every_table(database: &Database, found: &mut Diagnosis) -> Result<bool, Error> {
    let select = match database.engine() {
        Postgres => "select tablename::text from pg_tables where schemaname = '{channel}'",
        Sqlite => "select substr(name, length('@') + 1) from sqlite_master where name glob '@*'",
        Mysql => {
            "select substr(table_name, length('@') + 1) from information_schema.tables
             where table_schema = database() and instr(table_name, '@') = 1"
        }
    };
    let present: Vec<String> = database.query(database.sql("list the tables", select)).await?;
    let missing: Vec<_> =
        TABLES.into_iter().filter(|name| present.iter().all(|one| one != name)).collect();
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
pub(super) struct Check {
    pub(super) code: &'static str,
    /// It selects each risk as text.
    pub(super) select: &'static str,
    pub(super) remedy: &'static str,
}

pub(super) async fn run(
    database: &Database,
    checks: &[Check],
    found: &mut Diagnosis,
) -> Result<(), Error> {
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

pub(super) const RETENTION_REMEDY: &str =
    "start a relay or end its outage, or raise `retention.processed`";

/// On PostgreSQL and SQLite.
pub(super) const OF_TABLES: [Check; 1] = [Check {
    code: "retention",
    select: "select 'the oldest event in the outbox has waited for more than half of the '
            || (min(keep) / 1000000) || ' s for which ' || stated_by || ' keeps ids, so a copy may be handled again'
        from @retention where what = 'processed' and renew_by > {now}
        group by stated_by having min(keep) / 2 < {now} - (select at from @outbox order by seq limit 1)",
    remedy: RETENTION_REMEDY,
}];
