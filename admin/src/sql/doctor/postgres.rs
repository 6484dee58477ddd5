//! The checks on PostgreSQL.

use ferrybox_core::{Diagnosis, Error};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::is_poolers_mix_up;

use super::checks::{Check, OF_TABLES, check_tables, run};
use super::rights;

const OF_SERVER: [Check; 6] = [
    Check {
        code: "durability",
        select: "select name || ' is off, so a crash can lose commits whose events were sent or acknowledged'
            from pg_settings where name in ('fsync', 'full_page_writes', 'synchronous_commit') and setting = 'off'",
        remedy: "turn it on, for the server and for this role",
    },
    Check {
        code: "replicas",
        select: "select 'the server has a standby, and no commit waits for one, so a failover can lose events '
                || 'that were committed, and effects whose events were acknowledged'
            where exists (select 1 from pg_stat_replication r join pg_stat_activity a using (pid) where a.datid is null)
                and (current_setting('synchronous_standby_names') = ''
                    or current_setting('synchronous_commit') in ('local', 'off'))",
        remedy: "set synchronous_standby_names, with synchronous_commit = on",
    },
    Check {
        code: "read-only",
        select: "select 'the server takes no writes from this role, as on a standby'
            where current_setting('transaction_read_only') = 'on'",
        remedy: "connect to the primary; with several hosts, add target_session_attrs=read-write",
    },
    Check {
        code: "old-transaction",
        select: "select format('the process %s (%s) has had a transaction open for %s minutes, so deleted rows '
                || 'pile up and scans slow down', pid, concat_ws(', ', usename, nullif(application_name, '')), age / 60000000)
            from (select *, {now} - (date_part('epoch', xact_start) * 1000000)::bigint age from pg_stat_activity) open
            where datname = current_database() and backend_type = 'client backend' and pid <> pg_backend_pid()
                and (backend_xid is not null or backend_xmin is not null) and age > 600000000 order by age desc",
        remedy: "end it with pg_terminate_backend, and set idle_in_transaction_session_timeout",
    },
    Check {
        code: "old-transaction",
        select: "select format('the transaction %L has been prepared for over ten minutes', gid) from pg_prepared_xacts
            where database = current_database() and {now} - date_part('epoch', prepared) * 1000000 > 600000000",
        remedy: "end it with `commit prepared` or `rollback prepared`",
    },
    Check {
        code: "old-transaction",
        select: "select format('the replication slot %s is not in use, and keeps deleted rows from being removed', slot_name)
            from pg_replication_slots where not active and xmin is not null",
        remedy: "start its standby, or remove it with pg_drop_replication_slot",
    },
];

const OF_OWN_TABLES: [Check; 9] = [
    Check {
        code: "rights",
        select: "select format('row-level security on the table %s has no policy that lets this role do everything', relname)
            from pg_class c where relnamespace = (select relnamespace from pg_class where oid = '@outbox'::regclass)
                and relname in ('outbox', 'processed', 'waiting', 'queues', 'delayed', 'dead', 'schedules', 'sent', 'nodes')
                and row_security_active(c.oid) and not exists (select 1 from pg_policy, unnest(polroles) role
                    where polrelid = c.oid and polpermissive and polcmd = '*' and pg_get_expr(polqual, polrelid) = 'true'
                        and (role = 0 or pg_has_role(role, 'usage')))",
        remedy: "disable it there, or give the role a policy `using (true)`",
    },
    Check {
        code: "table-changes",
        select: "select format('writes to %s fail: its trigger runs as %s, who may not write to the outbox',
                table_name, proowner::regrole)
            from @captures join pg_proc on proname = name and pronamespace = '\"{channel}\"'::regnamespace
            where not (has_table_privilege(proowner, '@outbox', 'insert') and has_table_privilege(proowner, '@dead', 'insert')
                and has_schema_privilege(proowner, pronamespace, 'usage'))",
        remedy: "give that role a worker's rights, or call `TableChanges::install` as a superuser",
    },
    Check {
        code: "table-changes",
        select: "select distinct on (type) format('a trigger has made a dead letter of %s: %s', type, error)
            from (select type, error from @dead order by seq desc limit 1000) newest
            where starts_with(error, 'could not publish the change')",
        remedy: "mend the condition or the columns, call `TableChanges::install`, and discard those dead letters",
    },
    Check {
        code: "bloat",
        select: "select format('the table %s has %s deleted rows beside %s live ones, which every scan steps over',
                relname, n_dead_tup, n_live_tup)
            from pg_stat_user_tables where schemaname = '{channel}' and n_dead_tup > 100000 and n_dead_tup > 2 * n_live_tup
                and not coalesce(last_autovacuum > now() - interval '2 minutes' and n_dead_tup < 5000000, false)",
        remedy: "end old transactions, run VACUUM on it, and let autovacuum run more often",
    },
    Check {
        code: "bloat",
        select: "select format('autovacuum is off for the table %s, so it grows without end', relname) from pg_class
            where oid in ('@outbox'::regclass, '@processed'::regclass, '@waiting'::regclass, '@queues'::regclass)
                and (current_setting('autovacuum') = 'off' or reloptions::text ~ 'autovacuum_enabled=\"?(f|of|0|n)')",
        remedy: "turn it on",
    },
    Check {
        code: "durability",
        select: "select format('the table %s is unlogged, so a crash or a failover empties it', relname) from pg_class
            where relnamespace = (select relnamespace from pg_class where oid = '@outbox'::regclass)
                and relname in ('outbox', 'processed', 'waiting', 'queues', 'delayed', 'dead', 'schedules')
                and relpersistence = 'u'",
        remedy: "run `alter table … set logged`",
    },
    Check {
        code: "table-changes",
        select: "select format('the changes in %s are not published as %s: its trigger is gone or disabled', table_name, event_type)
            from @captures where to_regclass(table_name) is not null
                and (not exists (select 1 from pg_trigger where tgname = name and tgrelid = to_regclass(table_name))
                    or exists (select 1 from pg_trigger where tgname = name and tgenabled not in ('O', 'A')))",
        remedy: "enable the trigger, or call `TableChanges::install` again, or `uninstall`",
    },
    Check {
        code: "table-changes",
        select: "select format('a column that the trigger on %s uses was renamed or dropped, which slows each write '
                || 'and can make dead letters', table_name)
            from @captures, @lost_columns(name) lost where lost.renamed <> '' or lost.dropped <> ''",
        remedy: "call `TableChanges::install` with the present columns",
    },
    Check {
        code: "table-changes",
        select: "select format('the trigger on %s is of an earlier version, which a large row or a migration makes fail',
                tgrelid::regclass)
            from pg_trigger join pg_proc p on p.oid = tgfoid
            where starts_with(tgname, '{channel}_changes_') and tgname = proname and tgparentid = 0 and not prosecdef",
        remedy: "call `TableChanges::install` again",
    },
];

/// Says whether the tables can be read.
pub(super) async fn look(database: &Database, found: &mut Diagnosis) -> Result<bool, Error> {
    if loses_prepared_statements(database).await? {
        let risk =
            "a pooler gives each transaction another connection, without its prepared statements";
        let remedy =
            "use PgBouncer 1.21 or later and set max_prepared_statements, or connect directly";
        found.add("pooler", risk, remedy);
        found.unchecked.push("the server's settings".to_owned());
        return Ok(false);
    }
    run(database, &OF_SERVER, found).await?;
    let sees_all = database
        .sql("read the role's rights", "select 1 where pg_has_role('pg_read_all_stats', 'usage')");
    if database.query::<()>(sees_all).await?.is_empty() {
        found
            .unchecked
            .push("other roles' transactions, which need the role pg_read_all_stats".to_owned());
    }
    let is_readable = rights::look(database, found).await? && check_tables(database, found).await?;
    if is_readable {
        run(database, &OF_OWN_TABLES, found).await?;
        run(database, &OF_TABLES, found).await?;
    }
    Ok(is_readable)
}

/// Prepares a statement, and runs it again while others hold the connections that it has had.
async fn loses_prepared_statements(database: &Database) -> Result<bool, Error> {
    let mut others = Vec::new();
    let try_it = async {
        let mut session = database.dedicated_session().await?;
        let statement = database.sql("try a prepared statement", "select 1");
        for _ in 0..2 {
            session.execute(statement.clone()).await?;
            session.execute(statement.clone()).await?;
            let mut other = database.dedicated_session().await?;
            other.begin("begin").await?;
            others.push(other);
        }
        session.execute(statement).await
    };
    // A pooler may have no more connections than those that are held.
    let tried = tokio::time::timeout(std::time::Duration::from_secs(15), try_it).await;
    // Dropping one would send a cancellation, which can crash an old PgBouncer.
    for other in others {
        other.commit().await?;
    }
    match tried {
        Ok(Err(error)) if is_poolers_mix_up(&error) => Ok(true),
        Ok(tried) => tried.map(|_| false),
        Err(_) => Ok(false),
    }
}
