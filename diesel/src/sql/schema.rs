//! Reads the tables' version, and runs the migrations.

use std::time::Duration;

use ferrybox_core::{Error, ErrorKind};

use crate::Database;
use crate::dialect::Engine::{Mysql, Postgres, Sqlite};
use crate::dialect::Vocabulary;
use crate::session::Session;

const READING: &str = "read the schema's version";
const READ_VERSION: &str =
    "select coalesce(max(version), 0), coalesce(max(needs), 0) from @version";
const WAITING: &str = "wait for another node's migration";
const END_OF_STEP: &str = "-- end of step";

/// No service works unless it sees their rows.
const NEEDED_TABLES: [&str; 9] =
    ["version", "outbox", "lanes", "holds", "nodes", "delayed", "processed", "queues", "waiting"];

/// The tables' version, and the oldest that a build must know to use them.
pub(crate) type Stored = (usize, usize);

/// The SQL that takes the tables from `version` to the present one.
pub(crate) fn script(vocabulary: &Vocabulary, version: usize) -> String {
    let mut sql = String::new();
    if vocabulary.rules.engine == Postgres && version == 0 {
        sql.push_str(&format!("create schema if not exists \"{}\";\n", vocabulary.namespace));
    }
    sql.extend(vocabulary.rules.migrations.into_iter().skip(version));
    sql.replace("@_", "\0")
        .replace('@', &vocabulary.qualifier)
        .replace('\0', "@")
        .replace("{lock_class}", &vocabulary.lock_class.to_string())
        .replace("{channel}", &vocabulary.namespace)
}

/// That script, in the parts that each get a transaction. With no tables, nobody is in its way.
pub(crate) fn steps(vocabulary: &Vocabulary, version: usize) -> Vec<String> {
    let script = script(vocabulary, version);
    match version {
        0 => vec![script],
        _ => script.split(END_OF_STEP).map(str::to_owned).collect(),
    }
}

/// Runs one of those steps, and waits for `lock_wait` at most for a table that it alters.
pub(crate) async fn migrate(
    database: &Database,
    transaction: &mut Session,
    version: usize,
    step: &str,
    lock_wait: Duration,
) -> Result<(), Error> {
    let mut sql = step.to_owned();
    if database.engine() == Postgres {
        // Even with `if not exists`, creating a schema takes a right that its owner may lack.
        let schema = database
            .sql("look for the schema", "select 1 from pg_namespace where nspname = '{channel}'");
        if version == 0 && transaction.execute(schema).await? > 0 {
            sql.drain(..sql.find('\n').unwrap_or(0));
        }
        sql.insert_str(0, &format!("set local lock_timeout = {};", lock_wait.as_millis()));
    }
    transaction.batch("migrate the database", sql).await
}

/// Whether the tables have lost what their last script made beside them, so that it must run again.
/// By default, a MySQL dump has no procedures. This one is made last.
pub(crate) async fn is_incomplete(
    database: &Database,
    session: &mut Session,
) -> Result<bool, Error> {
    let select = match database.engine() {
        Postgres | Sqlite => return Ok(false),
        Mysql => {
            "select 1 from information_schema.routines where routine_schema = database() and routine_name = '@store_change'"
        }
    };
    Ok(session.execute(database.sql(READING, select)).await? == 0)
}

/// Waits until no other node is changing the schema, and keeps them out until the commit.
pub(crate) async fn lock(database: &Database, transaction: &mut Session) -> Result<(), Error> {
    let lock = match database.engine() {
        // Lanes take the advisory locks from 0 up.
        Postgres => "select true from pg_advisory_xact_lock({lock_class}, -1)",
        Sqlite => return Ok(()),
        // A lock's name is the whole server's, and has 64 characters at most.
        Mysql => "select get_lock(sha2(concat(database(), '.{channel}'), 256), 5) <=> 1",
    };
    match transaction.query::<bool>(database.sql(WAITING, lock)).await?[..] {
        [true] => Ok(()),
        _ => Err(Error::new(ErrorKind::Contention, WAITING, "it is still going on")),
    }
}

/// The name and the process of each transaction that uses a table which a migration alters.
pub(crate) async fn open_users(
    database: &Database,
    session: &mut Session,
) -> Result<Vec<(String, Option<i64>)>, Error> {
    let select = match database.engine() {
        Postgres => format!(
            "select distinct virtualtransaction, pid from pg_locks
             where relation in (to_regclass('{}')) and granted
                 and database = (select oid from pg_database where datname = current_database())",
            altered_tables(database.vocabulary()).join("'), to_regclass('"),
        ),
        Sqlite | Mysql => return Ok(Vec::new()),
    };
    session.query(database.sql("look for open handlers", select)).await
}

/// The first script is left out, since nobody uses the tables before it.
fn altered_tables(vocabulary: &Vocabulary) -> Vec<&'static str> {
    let lines = vocabulary.rules.migrations.into_iter().skip(1).flat_map(str::lines);
    lines.filter_map(|line| line.strip_prefix("alter table ")?.split(' ').next()).collect()
}

/// It is 0 if there are no tables.
pub(crate) async fn version_if_any(
    database: &Database,
    session: &mut Session,
) -> Result<Stored, Error> {
    let table = match database.engine() {
        Postgres => {
            "select 1 from pg_tables where schemaname = '{channel}' and tablename = 'version'"
        }
        Sqlite => "select 1 from sqlite_master where name = '@version'",
        Mysql => {
            "select 1 from information_schema.tables where table_schema = database() and table_name = '@version'"
        }
    };
    if session.execute(database.sql(READING, table)).await? == 0 {
        return Ok((0, 0));
    }
    if database.engine() == Postgres {
        check_row_security(database, session, &["version"]).await?;
    }
    Ok(session.query(database.sql(READING, READ_VERSION)).await?.pop().unwrap_or_default())
}

/// It fails if there are no tables, or if their rows cannot be seen.
pub(crate) async fn version(database: &Database) -> Result<Stored, Error> {
    let stored: Stored =
        database.query(database.sql(READING, READ_VERSION)).await?.pop().unwrap_or_default();
    if database.engine() == Postgres {
        let mut transaction = database.transaction().await?;
        check_row_security(database, &mut transaction, &NEEDED_TABLES).await?;
        transaction.commit().await?;
        let is_active = database.sql(READING, "select 1 where row_security_active('@version')");
        if stored.0 == 0 && !database.query::<()>(is_active).await?.is_empty() {
            return Err(hidden_by_row_security("version"));
        }
    }
    Ok(stored)
}

/// Row security hides rows with no error, so a relay would find nothing to send.
async fn check_row_security(
    database: &Database,
    session: &mut Session,
    tables: &[&str],
) -> Result<(), Error> {
    let select = "select relname::text from pg_class c join pg_namespace n on n.oid = relnamespace
        where nspname = '{channel}' and relname::text {in $tables} and relrowsecurity and row_security_active(c.oid)
            and not exists (select 1 from pg_policy, unnest(polroles) role
                where polrelid = c.oid and polpermissive and (role = 0 or pg_has_role(role, 'usage')))
        order by 1";
    let hidden: Vec<String> =
        session.query(database.sql(READING, select).bind("tables", tables.to_vec())).await?;
    match hidden.is_empty() {
        true => Ok(()),
        false => Err(hidden_by_row_security(&hidden.join(", "))),
    }
}

fn hidden_by_row_security(tables: &str) -> Error {
    let reason = format!(
        "row-level security hides the rows of ferrybox's tables ({tables}) from this role; disable \
         it on them, or give the role a policy `using (true)`"
    );
    Error::new(ErrorKind::Denied, "use the database", reason)
}
