//! The checks on MySQL and MariaDB.

use ferrybox_core::{Diagnosis, Error, ErrorKind};
use ferrybox_diesel::Database;

use super::checks::{Check, RETENTION_REMEDY, RIGHTS_REMEDY, TABLES, check_tables, run};

const LOOKING: &str = "look for risks";

const OF_SERVER: [Check; 7] = [
    Check {
        code: "durability",
        select: "select 'innodb_flush_log_at_trx_commit is not 1, so a crash can lose commits whose events were sent or acknowledged' risk
            from dual where @@innodb_flush_log_at_trx_commit not in (1, 3)",
        remedy: "set it to 1",
    },
    Check {
        code: "durability",
        select: "select 'sync_binlog is not 1, so after a crash a replica can lack commits whose events were sent or acknowledged' risk
            from dual where @@log_bin and @@sync_binlog <> 1",
        remedy: "set it to 1",
    },
    Check {
        code: "durability",
        select: "select concat('the table ', table_name, ' uses ', engine, ', so its writes do not roll back with an event or an inbox row') risk
            from information_schema.tables where table_schema = database() and engine in ('MyISAM', 'Aria', 'MEMORY', 'CSV')",
        remedy: "run `alter table … engine = InnoDB`",
    },
    Check {
        code: "read-only",
        select: "select 'the server takes no writes, as on a replica' risk from dual where concat(@@read_only) not in ('0', 'OFF')",
        remedy: "connect to the primary",
    },
    Check {
        code: "setting",
        select: "select 'binlog_format is STATEMENT, which refuses writes at read committed' risk
            from dual where @@log_bin and @@binlog_format = 'STATEMENT'",
        remedy: "set it to ROW",
    },
    Check {
        code: "setting",
        select: "select 'max_allowed_packet is below 16 MB, so a batch of large messages is refused' risk
            from dual where @@max_allowed_packet < 16777216",
        remedy: "raise it",
    },
    Check {
        code: "old-transaction",
        select: "select concat('the connection ', trx_mysql_thread_id, ' has had a transaction open for ', age div 60000000,
                ' minutes, so deleted rows pile up and the relay slows down') risk
            from (select trx_mysql_thread_id,
                {now} - timestampdiff(microsecond, '1970-01-01', convert_tz(trx_started, 'SYSTEM', '+00:00')) age
                from information_schema.innodb_trx) running where age > 600000000",
        remedy: "end it with `kill`",
    },
];

const OF_OWN_TABLES: [Check; 3] = [
    Check {
        code: "retention",
        select: "select concat('the oldest event in the outbox has waited for more than half of the ', min(keep) div 1000000,
                ' s for which ', stated_by, ' keeps ids, so a copy may be handled again') risk
            from @retention where what = 'processed' and renew_by > {now}
            group by stated_by having min(keep) / 2 < {now} - (select at from @outbox order by seq limit 1)",
        remedy: RETENTION_REMEDY,
    },
    Check {
        code: "table-changes",
        select: "select concat('a trigger has made a dead letter of ', type, ': ', max(error)) risk
            from (select type, error from @dead order by seq desc limit 1000) newest
            where error like 'could not publish the change%' group by type",
        remedy: "mend the condition or the columns, call `TableChanges::install`, and discard those dead letters",
    },
    // A login sees triggers only where it may make them.
    Check {
        code: "table-changes",
        select: "select concat('the changes in ', c.table_name, ' are not published as ', event_type, ': its triggers are gone') risk
            from @captures c where 3 > (select count(*) from information_schema.triggers
                    where trigger_schema = database() and instr(trigger_name, c.name) = 1)
                and exists (select 1 from information_schema.tables t where t.table_schema = database() and t.table_name = c.table_name)
                and exists (select 1 from information_schema.user_privileges where privilege_type = 'TRIGGER'
                    union select 1 from information_schema.schema_privileges
                    where privilege_type = 'TRIGGER' and database() like table_schema)",
        remedy: "call `TableChanges::install` again, or `uninstall`",
    },
];

/// Says whether the tables can be read.
pub(super) async fn look(database: &Database, found: &mut Diagnosis) -> Result<bool, Error> {
    run(database, &OF_SERVER, found).await?;
    if has_unawaited_replica(database).await? {
        let risk = "the server has a replica, and no commit waits for one, so a failover can lose events \
            that were committed, and effects whose events were acknowledged";
        found.add("replicas", risk, "turn on semi-synchronous replication, waiting after the sync");
    }
    let is_readable = has_rights(database, found).await? && check_tables(database, found).await?;
    if is_readable {
        run(database, &OF_OWN_TABLES, found).await?;
        let select = "select 1 from information_schema.routines
            where routine_schema = database() and routine_name in ('@lock', '@store')";
        if database.query::<()>(database.sql(LOOKING, select)).await?.len() < 2 {
            found.add(
                "rights",
                "this login may not execute ferrybox's procedures, or they are gone",
                "grant `execute`; or after a restore, run `ferrybox migrate`",
            );
        }
    }
    Ok(is_readable)
}

async fn has_unawaited_replica(database: &Database) -> Result<bool, Error> {
    // The table `processlist` fails on Oracle's server while any statement has bytes in it.
    let sessions: Vec<(i64, String, String, Option<String>, String)> =
        database.query(database.sql(LOOKING, "show processlist")).await?;
    if !sessions.iter().any(|(.., command)| command.starts_with("Binlog Dump")) {
        return Ok(false);
    }
    let waits = "show global variables where value = 'ON'
        and variable_name in ('rpl_semi_sync_master_enabled', 'rpl_semi_sync_source_enabled')";
    Ok(database.query::<()>(database.sql(LOOKING, waits)).await?.is_empty())
}

/// Says whether the login can read every table. Rights may come from roles, so each is tried, by
/// preparing a statement that is never run.
async fn has_rights(database: &Database, found: &mut Diagnosis) -> Result<bool, Error> {
    let select = "select table_name, max(column_name) from information_schema.columns
        where table_schema = database() and instr(table_name, '@') = 1 and extra = '' group by table_name";
    let columns: Vec<(String, String)> = database.query(database.sql(LOOKING, select)).await?;
    let (mut session, mut is_readable) = (database.dedicated_session().await?, true);
    for right in ["select", "insert", "update", "delete"] {
        let mut lacking = Vec::new();
        for name in TABLES.into_iter().filter(|name| *name != "version" || right == "select") {
            let table = database.qualified(name);
            let column = columns
                .iter()
                .find(|(known, _)| *known == table)
                .map_or("id", |(_, column)| column);
            let statement = match right {
                "select" => format!("select * from {table}"),
                "insert" => format!("insert into {table} (`{column}`) values (null)"),
                "update" => format!("update {table} set `{column}` = null"),
                _ => format!("delete from {table}"),
            };
            match session.batch(LOOKING, format!("prepare tried from '{statement}'")).await {
                Err(error) if error.kind() == ErrorKind::Denied => lacking.push(name),
                // A missing table or a read-only server is another finding.
                Err(error) if error.kind() == ErrorKind::Unavailable => {
                    session = database.dedicated_session().await?
                }
                _ => {}
            }
        }
        if !lacking.is_empty() {
            is_readable &= right != "select";
            found.add(
                "rights",
                format!(
                    "this login cannot run a worker: it lacks {right} on {}",
                    lacking.join(", ")
                ),
                RIGHTS_REMEDY,
            );
        }
    }
    Ok(is_readable)
}
