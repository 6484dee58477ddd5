use std::time::{Duration, Instant};

use ferrybox_core::{BoxError, Error, ErrorKind};

use crate::dialect::Vocabulary;
use crate::session::Session;
use crate::{Database, Dialect};

/// Each version's script for PostgreSQL and for SQLite. A released script is never changed.
const MIGRATIONS: [(&str, &str); 2] = [
    (
        include_str!("../migrations/postgres/0001.sql"),
        include_str!("../migrations/sqlite/0001.sql"),
    ),
    (
        include_str!("../migrations/postgres/0002.sql"),
        include_str!("../migrations/sqlite/0002.sql"),
    ),
];

/// How long a node waits for the migrations of others, and for the tables that it must alter.
const PATIENCE: Duration = Duration::from_secs(120);
/// Handlers queue behind a migration that waits for their table, so at first it hardly waits.
const BRIEF_LOCK_WAIT: Duration = Duration::from_millis(200);
const LONGEST_LOCK_WAIT: Duration = Duration::from_secs(40);
/// Lanes take the advisory locks from 0 up.
const MIGRATION_LOCK: i32 = -1;

/// No service works unless it sees their rows.
const NEEDED_TABLES: [&str; 9] =
    ["version", "outbox", "lanes", "holds", "nodes", "delayed", "processed", "queues", "waiting"];

const READING: &str = "read the schema's version";
const READ_VERSION: &str =
    "select coalesce(max(version), 0), coalesce(max(needs), 0) from @version";

/// The tables' version, and the oldest that a build must know to use them.
type Stored = (usize, usize);

impl Dialect {
    /// The SQL that takes ferrybox's tables from `version` (0 for none) to the present one, for
    /// your own migration tool. Run it in one transaction.
    pub fn migration_sql(self, namespace: &str, version: u32) -> Result<String, Error> {
        Ok(script(&Vocabulary::new(self, namespace)?, version as usize))
    }
}

fn script(vocabulary: &Vocabulary, version: usize) -> String {
    let on_postgres = vocabulary.dialect == Dialect::Postgres;
    let mut sql = String::new();
    if on_postgres && version == 0 {
        sql.push_str(&format!("create schema if not exists \"{}\";\n", vocabulary.namespace));
    }
    for (postgres, sqlite) in MIGRATIONS.iter().skip(version) {
        sql.push_str(if on_postgres { postgres } else { sqlite });
    }
    sql.replace('@', &vocabulary.qualifier)
        .replace("{lock_class}", &vocabulary.lock_class.to_string())
        .replace("{channel}", &vocabulary.namespace)
}

impl Database {
    /// Creates ferrybox's tables, or brings them up to date. Any number of nodes may call it at once.
    ///
    /// It keeps its own version table, and leaves Diesel's migrations alone.
    pub async fn migrate(&self) -> Result<(), Error> {
        if let Some(file) = self.file().filter(|file| !file.exists()) {
            std::fs::OpenOptions::new().create(true).append(true).open(file).map_err(|cause| {
                Error::new(ErrorKind::Setup, format!("create the SQLite database {file:?}"), cause)
            })?;
        }
        let (started, mut lock_wait) = (Instant::now(), BRIEF_LOCK_WAIT);
        loop {
            match self.migrate_once(lock_wait).await {
                Err(error)
                    if error.kind() == ErrorKind::Contention && started.elapsed() < PATIENCE =>
                {
                    // Where handlers always overlap, it must wait for as long as one takes.
                    lock_wait = 2 * self.outlast_open_handlers(started).await? + BRIEF_LOCK_WAIT;
                }
                result => return result,
            }
        }
    }

    /// Like [`migrate`](Self::migrate), for a program with no async runtime.
    pub fn migrate_blocking(&self) -> Result<(), Error> {
        let failed = |cause: BoxError| Error::new(ErrorKind::Setup, "migrate the database", cause);
        let migrate = || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.map_err(|cause| failed(cause.into()))?.block_on(self.migrate())
        };
        // On a thread of its own, because Tokio panics if one runtime is started inside another.
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().spawn_scoped(scope, migrate);
            thread
                .map_err(|cause| failed(cause.into()))?
                .join()
                .map_err(|_| failed("it panicked".into()))?
        })
    }

    /// Waits, holding up nobody, until the transactions that now use the altered tables have ended.
    /// Says how long that took.
    async fn outlast_open_handlers(&self, started: Instant) -> Result<Duration, Error> {
        const PAUSE: Duration = Duration::from_millis(50);
        tokio::time::sleep(PAUSE).await;
        if self.has_one_writer() {
            return Ok(Duration::ZERO);
        }
        let (mut session, waiting) = (self.dedicated_session().await?, Instant::now());
        let select = self.sql(
            "look for open handlers",
            "select distinct virtualtransaction, pid from pg_locks
             where relation in (to_regclass('@processed'), to_regclass('@sent'), to_regclass('@samples'),
                     to_regclass('@actions')) and granted
                 and database = (select oid from pg_database where datname = current_database())",
        );
        let mut open: Vec<(String, Option<i64>)> = session.query(select.clone()).await?;
        while let Some((_, process)) = open.first() {
            if started.elapsed() > PATIENCE {
                let reason = format!(
                    "a transaction of the server process {} has used ferrybox's tables for too long, \
                     as a backup does; migrate again once it has ended",
                    process.unwrap_or(0),
                );
                return Err(Error::new(ErrorKind::Contention, "migrate the database", reason));
            }
            tokio::time::sleep(PAUSE).await;
            let still_open: Vec<(String, Option<i64>)> = session.query(select.clone()).await?;
            open.retain(|one| still_open.contains(one));
        }
        Ok(waiting.elapsed().min(LONGEST_LOCK_WAIT / 2))
    }

    async fn migrate_once(&self, lock_wait: Duration) -> Result<(), Error> {
        // A pooled connection would stay tied to this runtime, which may end with the migration.
        let mut transaction = self.begin_on(self.dedicated_session().await?).await?;
        self.lock_migrations(&mut transaction).await?;
        let version = usable(self.stored_version(&mut transaction).await?)?;
        if version < MIGRATIONS.len() {
            let mut sql = script(self.vocabulary(), version);
            // Even with `if not exists`, creating a schema takes a right that its owner may lack.
            let schema =
                self.sql("look for the schema", "select 1 from pg_namespace where nspname = $1");
            if version == 0
                && self.dialect() == Dialect::Postgres
                && transaction.execute(schema.bind(self.namespace())).await? > 0
            {
                sql.drain(..sql.find('\n').unwrap_or(0));
            }
            if self.dialect() == Dialect::Postgres {
                sql.insert_str(0, &format!("set local lock_timeout = {};", lock_wait.as_millis()));
            }
            transaction.set_deadline(Duration::from_secs(3600));
            transaction.batch("migrate the database", sql).await?;
        }
        transaction.commit().await
    }

    /// Waits until no other node is changing the schema, and keeps them out until the commit.
    #[doc(hidden)]
    pub async fn lock_migrations(&self, transaction: &mut Session) -> Result<(), Error> {
        let lock = format!("select pg_advisory_xact_lock({}, {MIGRATION_LOCK})", self.lock_class());
        transaction.batch("wait for another node's migration", self.choose(&*lock, "")).await
    }

    async fn stored_version(&self, session: &mut Session) -> Result<Stored, Error> {
        let table = self.choose(
            "select 1 from pg_tables where schemaname = $1 and tablename = 'version'",
            "select 1 from sqlite_master where name = $1 || '_version'",
        );
        if session.execute(self.sql(READING, table).bind(self.namespace())).await? == 0 {
            return Ok((0, 0));
        }
        self.check_row_security(session, &["version"]).await?;
        Ok(session.query(self.sql(READING, READ_VERSION)).await?.pop().unwrap_or_default())
    }

    /// Row security hides rows with no error, so a relay would find nothing to send.
    async fn check_row_security(
        &self,
        session: &mut Session,
        tables: &[&str],
    ) -> Result<(), Error> {
        if self.dialect() != Dialect::Postgres {
            return Ok(());
        }
        let select = "select relname::text from pg_class c join pg_namespace n on n.oid = relnamespace
            where nspname = $1 and relname::text {in $2} and relrowsecurity and row_security_active(c.oid)
                and not exists (select 1 from pg_policy, unnest(polroles) role
                    where polrelid = c.oid and polpermissive and (role = 0 or pg_has_role(role, 'usage')))
            order by 1";
        let select = self.sql(READING, select).bind(self.namespace()).bind(tables.to_vec());
        let hidden: Vec<String> = session.query(select).await?;
        match hidden.is_empty() {
            true => Ok(()),
            false => Err(hidden_by_row_security(&hidden.join(", "))),
        }
    }

    /// Fails unless the tables are those of this version of ferrybox, or of a later one that allows it.
    #[doc(hidden)]
    pub async fn check_schema(&self) -> Result<(), Error> {
        let stored = self.query(self.sql(READING, READ_VERSION)).await?.pop();
        if self.dialect() == Dialect::Postgres {
            let mut transaction = self.transaction().await?;
            self.check_row_security(&mut transaction, &NEEDED_TABLES).await?;
            transaction.commit().await?;
        }
        let version = usable(stored.unwrap_or_default())?;
        if version == 0 && self.dialect() == Dialect::Postgres {
            let is_active = self.sql(READING, "select 1 where row_security_active('@version')");
            if !self.query::<()>(is_active).await?.is_empty() {
                return Err(hidden_by_row_security("version"));
            }
        }
        if version < MIGRATIONS.len() {
            let reason = format!(
                "its ferrybox tables are at version {version}, and this build needs {}; call \
                 `Database::migrate` or run `ferrybox migrate`",
                MIGRATIONS.len()
            );
            return Err(Error::new(ErrorKind::Schema, "use the database", reason));
        }
        Ok(())
    }
}

fn hidden_by_row_security(tables: &str) -> Error {
    let reason = format!(
        "row-level security hides the rows of ferrybox's tables ({tables}) from this role; disable \
         it on them, or give the role a policy `using (true)`"
    );
    Error::new(ErrorKind::Denied, "use the database", reason)
}

/// The version, unless this build is too old for it.
fn usable((version, needs): Stored) -> Result<usize, Error> {
    if needs <= MIGRATIONS.len() {
        return Ok(version);
    }
    let reason = format!(
        "a newer ferrybox has migrated its tables to version {version}, and this build knows only \
         version {}; upgrade ferrybox",
        MIGRATIONS.len()
    );
    Err(Error::new(ErrorKind::Schema, "use the database", reason))
}
