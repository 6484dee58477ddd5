use std::time::{Duration, Instant};

use ferrybox_core::{BoxError, Error, ErrorKind};

use crate::dialect::{VERSION, Vocabulary};
use crate::session::Session;
use crate::sql::schema::{self, Stored};
use crate::{Database, Dialect};

/// How long a node waits for the migrations of others, and for the tables that it must alter.
const PATIENCE: Duration = Duration::from_secs(120);
/// Handlers queue behind a migration that waits for their table, so at first it hardly waits.
const BRIEF_LOCK_WAIT: Duration = Duration::from_millis(200);
const LONGEST_LOCK_WAIT: Duration = Duration::from_secs(40);

impl Dialect {
    /// The SQL that takes ferrybox's tables from `version` (0 for none) to the present one, for
    /// your own migration tool. Run it in one transaction; on MySQL, send it as one text. Beside
    /// busy nodes on PostgreSQL, commit at each `-- end of step`.
    pub fn migration_sql(self, namespace: &str, version: u32) -> Result<String, Error> {
        Ok(schema::script(&Vocabulary::new(self, namespace)?, version as usize))
    }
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
        let mut done = Vec::new();
        loop {
            match self.take_next_step(&done, lock_wait).await {
                Ok(Some(step)) => done.push(step),
                Ok(None) => return Ok(()),
                Err(error)
                    if error.kind() == ErrorKind::Contention && started.elapsed() < PATIENCE =>
                {
                    // Where handlers always overlap, it must wait for as long as one takes.
                    lock_wait = 2 * self.outlast_open_handlers(started).await? + BRIEF_LOCK_WAIT;
                }
                Err(error) => return Err(error),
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
        let mut open = schema::open_users(self, &mut session).await?;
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
            let still_open = schema::open_users(self, &mut session).await?;
            open.retain(|one| still_open.contains(one));
        }
        Ok(waiting.elapsed().min(LONGEST_LOCK_WAIT / 2))
    }

    /// Commits the first step that is not `done`, and returns it unless it was the last.
    async fn take_next_step(
        &self,
        done: &[String],
        lock_wait: Duration,
    ) -> Result<Option<String>, Error> {
        // A pooled connection would stay tied to this runtime, which may end with the migration.
        let mut transaction = self.begin_on(self.dedicated_session().await?).await?;
        self.lock_migrations(&mut transaction).await?;
        let mut version = usable(schema::version_if_any(self, &mut transaction).await?)?;
        if version == VERSION && schema::is_incomplete(self, &mut transaction).await? {
            version -= 1;
        }
        if version >= VERSION {
            return transaction.commit().await.map(|()| None);
        }
        let mut steps = schema::steps(self.vocabulary(), version);
        steps.retain(|step| !done.contains(step));
        if let Some(step) = steps.first() {
            transaction.set_deadline(Duration::from_secs(3600));
            schema::migrate(self, &mut transaction, version, step, lock_wait).await?;
        }
        transaction.commit().await?;
        Ok((steps.len() > 1).then(|| steps.remove(0)))
    }

    /// Waits until no other node is changing the schema, and keeps them out until the commit.
    #[doc(hidden)]
    pub async fn lock_migrations(&self, transaction: &mut Session) -> Result<(), Error> {
        schema::lock(self, transaction).await
    }

    /// Fails unless the tables are those of this version of ferrybox, or of a later one that allows it.
    #[doc(hidden)]
    pub async fn check_schema(&self) -> Result<(), Error> {
        let version = usable(schema::version(self).await?)?;
        if version < VERSION {
            let reason = format!(
                "its ferrybox tables are at version {version}, and this build needs {}; call \
                 `Database::migrate` or run `ferrybox migrate`",
                VERSION
            );
            return Err(Error::new(ErrorKind::Schema, "use the database", reason));
        }
        Ok(())
    }
}

/// The version, unless this build is too old for it.
fn usable((version, needs): Stored) -> Result<usize, Error> {
    if needs <= VERSION {
        return Ok(version);
    }
    let reason = format!(
        "a newer ferrybox has migrated its tables to version {version}, and this build knows only \
         version {}; upgrade ferrybox",
        VERSION
    );
    Err(Error::new(ErrorKind::Schema, "use the database", reason))
}
