use std::borrow::Cow;
use std::sync::Arc;

use ferrybox_core::internal::TypeName;
use ferrybox_core::{Error, ErrorKind};
use tokio::sync::{Mutex, OwnedMutexGuard, watch};

use crate::clock::Clock;
use crate::default_level::DefaultLevel;
use crate::dialect::{DEFAULT_NAMESPACE, Engine, Vocabulary};
use crate::driver::pools::{self, Checkout, Driver, OwnPool, Source};
use crate::driver::{Connect, RawConnection};
use crate::session::Session;
use crate::shares::Shares;
use crate::statement::{FromRow, Statement};
use crate::{Dialect, Pool, mistyped};

/// Room in our own pool for subscriptions that take their one connection beyond the limit.
const MOST_EXTRA_CONNECTIONS: usize = 1024;

/// The database that holds ferrybox's tables. Clones share their connections.
///
/// Building one does no I/O. Handlers run on your pool, or on one of its own. Relays, leases and
/// other background work never wait behind handlers: they open up to five more connections, and
/// each relay and scheduler on PostgreSQL opens one to listen on.
///
/// ```
/// # mod ferrybox { pub use ferrybox_core::*; pub use ferrybox_diesel::*; }
/// use ferrybox::{Database, Error};
///
/// async fn set_up() -> Result<Database, Error> {
///     let database = Database::new("postgres://localhost/shop")?;
///     database.migrate().await?;
///     Ok(database)
/// }
/// ```
#[derive(Clone)]
pub struct Database(Arc<Inner>);

struct Inner {
    vocabulary: Arc<Vocabulary>,
    connection_type: TypeName,
    connect: Connect,
    listen: Connect,
    file: Option<std::path::PathBuf>,
    address: Option<String>,
    handlers: Arc<dyn Source>,
    has_users_pool: bool,
    shares: Arc<Shares>,
    background: OwnPool,
    leases: OwnPool,
    default_level: DefaultLevel,
    /// Queues this process's SQLite writers fairly, which SQLite's own busy handler does not.
    write_turn: Option<Arc<Mutex<()>>>,
    nudges: watch::Sender<()>,
}

/// Options for a [`Database`].
#[must_use]
pub struct DatabaseBuilder {
    namespace: String,
    handler_connections: usize,
    background_connections: usize,
}

impl DatabaseBuilder {
    /// Sets the schema on PostgreSQL, or the tables' prefix elsewhere. The default is `ferrybox`.
    pub fn namespace(mut self, namespace: &str) -> Self {
        namespace.clone_into(&mut self.namespace);
        self
    }

    /// Sets how many connections handlers share, unless they run on your PostgreSQL pool. The default
    /// is 16. A subscription that has none opens one beyond that, rather than wait for others.
    pub fn handler_connections(mut self, connections: usize) -> Self {
        self.handler_connections = connections.max(1);
        self
    }

    /// Sets how many connections relays, waiting deliveries and cleaners share. The default is 4.
    pub fn background_connections(mut self, connections: usize) -> Self {
        self.background_connections = connections.max(1);
        self
    }

    /// Uses a `postgres://` URL, a string such as `host=db user=shop`, or the path of a SQLite file.
    ///
    /// The first two mean what they do to psql, with the same `PG*` variables and files. With those
    /// features, it also takes a `mysql://` or `mariadb://` URL.
    pub fn url(self, url: &str) -> Result<Database, Error> {
        let refused =
            |reason: String| Err(Error::new(ErrorKind::Setup, "use the database URL", reason));
        #[allow(unused_variables)]
        let needs =
            |feature: &str| refused(format!("it needs the `{feature}` feature of ferrybox"));
        if let Some(reason) = mistyped::cause(url) {
            return refused(reason.to_owned());
        }
        match url.split_once("://") {
            #[cfg(feature = "postgres")]
            _ if crate::driver::postgres::libpq::is_pairs(url) => {
                self.build(crate::driver::postgres::from_url(url)?)
            }
            #[cfg(feature = "postgres")]
            Some(("postgres" | "postgresql", _)) => {
                self.build(crate::driver::postgres::from_url(url)?)
            }
            #[cfg(not(feature = "postgres"))]
            Some(("postgres" | "postgresql", _)) => needs("postgres"),
            #[cfg(feature = "mysql")]
            Some(("mysql", _)) => self.build(crate::driver::mysql::to_mysql::from_url(url)?),
            #[cfg(feature = "mariadb")]
            Some(("mariadb", _)) => self.build(crate::driver::mysql::to_mariadb::from_url(url)?),
            #[allow(unreachable_patterns)]
            Some((scheme @ ("mysql" | "mariadb"), _)) => needs(scheme),
            Some((scheme, _)) if !matches!(scheme, "sqlite" | "file") => {
                refused("it is neither a postgres://, mysql:// or mariadb:// URL nor the path of a SQLite file".to_owned())
            }
            _ if ["host=", "dbname=", "password="].iter().any(|word| url.contains(word)) => {
                refused("write it as postgres://user:password@host/database".to_owned())
            }
            #[cfg(feature = "sqlite")]
            _ => {
                let path =
                    url.strip_prefix("sqlite://").or(url.strip_prefix("sqlite:")).unwrap_or(url);
                self.build(crate::driver::sqlite::from_path(path)?)
            }
            #[cfg(not(feature = "sqlite"))]
            _ => needs("sqlite"),
        }
    }

    /// Runs handlers on a pool that you already have, and opens other connections with its settings.
    ///
    /// Handlers share two thirds of it. Only a subscription that has no connection takes one of the
    /// rest. That is on PostgreSQL; elsewhere they too get connections that are opened with its settings.
    pub fn pool(self, pool: impl Pool) -> Result<Database, Error> {
        self.build(pool.into_driver())
    }

    fn build(self, driver: Driver) -> Result<Database, Error> {
        let Driver { dialect, connection_type, connect, listen, handlers, file, address } = driver;
        let one_writer = dialect.rules().has_one_writer;
        let has_users_pool = handlers.is_some();
        let (shared, handlers): (_, Arc<dyn Source>) = match handlers {
            Some(pool) => (pool.max_size() - pool.max_size().div_ceil(3), pool),
            None if one_writer => (1, Arc::new(OwnPool::new(&connect, 1)?)),
            None => {
                let size = self.handler_connections + MOST_EXTRA_CONNECTIONS;
                (self.handler_connections, Arc::new(OwnPool::new(&connect, size)?))
            }
        };
        Ok(Database(Arc::new(Inner {
            has_users_pool,
            shares: Shares::new(shared),
            vocabulary: Arc::new(Vocabulary::new(dialect, &self.namespace)?),
            connection_type,
            file,
            address,
            handlers,
            background: OwnPool::new(&connect, self.background_connections)?,
            leases: OwnPool::new(&connect, 1)?,
            default_level: DefaultLevel::default(),
            connect,
            listen,
            write_turn: one_writer.then(Arc::default),
            nudges: watch::Sender::default(),
        })))
    }
}

impl Database {
    /// The database at a [URL](DatabaseBuilder::url), or in a SQLite file.
    pub fn new(url: &str) -> Result<Self, Error> {
        Self::builder().url(url)
    }

    /// The database behind a pool that you already have.
    pub fn from_pool(pool: impl Pool) -> Result<Self, Error> {
        Self::builder().pool(pool)
    }

    /// Begins a database with other options.
    pub fn builder() -> DatabaseBuilder {
        DatabaseBuilder {
            namespace: DEFAULT_NAMESPACE.to_owned(),
            handler_connections: 16,
            background_connections: 4,
        }
    }

    /// Which kind of database it is.
    pub fn dialect(&self) -> Dialect {
        self.0.vocabulary.dialect
    }

    /// Its schema or prefix.
    pub fn namespace(&self) -> &str {
        &self.0.vocabulary.namespace
    }

    pub(crate) fn vocabulary(&self) -> &Vocabulary {
        &self.0.vocabulary
    }
}

/// For the other ferrybox crates.
#[doc(hidden)]
impl Database {
    /// A statement. `attempted` completes "could not ..." in its errors.
    pub fn sql(
        &self,
        attempted: &'static str,
        template: impl Into<Cow<'static, str>>,
    ) -> Statement {
        Statement::new(self.0.vocabulary.clone(), attempted, template.into())
    }

    /// Which database's statements it needs.
    pub fn engine(&self) -> Engine {
        self.0.vocabulary.rules.engine
    }

    /// Whether only one transaction writes at a time, so that none needs a lock of its own.
    pub fn has_one_writer(&self) -> bool {
        self.0.vocabulary.rules.has_one_writer
    }

    /// Whether a reader can learn which numbers of the outbox are settled.
    pub fn has_horizon(&self) -> bool {
        self.0.vocabulary.rules.has_horizon
    }

    /// Runs one statement by itself, planned for the tables as they are now.
    pub async fn query<T: FromRow>(&self, statement: Statement) -> Result<Vec<T>, Error> {
        self.query_prepared(statement.replanned()).await
    }

    /// Runs one statement by itself, with a cached plan. It must be good at any table size.
    pub async fn query_prepared<T: FromRow>(&self, statement: Statement) -> Result<Vec<T>, Error> {
        self.session(&self.0.background, statement.writes()).await?.query(statement).await
    }

    /// Runs one query that must use indexes, without taking SQLite's write lock.
    pub async fn read<T: FromRow>(&self, statement: Statement) -> Result<Vec<T>, Error> {
        let Some(begin) = self.0.vocabulary.rules.begin_reading else {
            return self.query(statement).await;
        };
        let mut transaction = self.session(&self.0.background, false).await?;
        let rows = transaction.begin_with(begin.to_owned(), statement.replanned()).await?;
        transaction.commit().await?;
        Ok(rows)
    }

    /// Begins a transaction for background work.
    pub async fn transaction(&self) -> Result<Session, Error> {
        self.begin_on(self.session(&self.0.background, true).await?).await
    }

    pub(crate) async fn begin_on(&self, mut session: Session) -> Result<Session, Error> {
        session.begin(self.0.vocabulary.rules.begin).await?;
        Ok(session)
    }

    /// A connection for a handler's transaction.
    pub async fn handler_session(&self, subscription: &str) -> Result<Session, Error> {
        let share = self.0.shares.take(subscription).await;
        // The connection comes first, so that only one handler at a time waits ahead of a lease.
        let checkout = self.0.handlers.checkout().await?;
        let mut session = self.session_on(checkout, self.write_turn(true).await);
        session.share = share;
        Ok(session)
    }

    /// Whether handlers' connections are the user's, with whatever their pool has set on them.
    pub fn has_users_pool(&self) -> bool {
        self.0.has_users_pool
    }

    /// The connection that is kept for leases.
    pub async fn lease_session(&self) -> Result<Session, Error> {
        self.session(&self.0.leases, true).await
    }

    /// A connection outside every pool.
    pub async fn dedicated_session(&self) -> Result<Session, Error> {
        Ok(self.session_on(Box::new(Dedicated(pools::connect(&self.0.connect).await?)), None))
    }

    /// The same, for one that listens.
    pub async fn listening_session(&self) -> Result<Session, Error> {
        Ok(self.session_on(Box::new(Dedicated(pools::connect(&self.0.listen).await?)), None))
    }

    fn session_on(
        &self,
        checkout: Box<dyn Checkout>,
        turn: Option<OwnedMutexGuard<()>>,
    ) -> Session {
        Session::new(checkout, turn, self.0.vocabulary.rules.after_end)
    }

    async fn session(&self, pool: &OwnPool, writes: bool) -> Result<Session, Error> {
        let turn = self.write_turn(writes).await;
        let checkout = pool.checkout().await?;
        let is_new = checkout.is_new();
        let mut session = self.session_on(checkout, turn);
        if let Some(ask) = self.0.vocabulary.rules.has_strict_default {
            let ask = self.sql("read the isolation level", ask);
            session.has_strict_default =
                self.0.default_level.is_strict(ask, &mut session, is_new).await?;
        }
        Ok(session)
    }

    async fn write_turn(&self, writes: bool) -> Option<OwnedMutexGuard<()>> {
        Some(self.0.write_turn.clone().filter(|_| writes)?.lock_owned().await)
    }

    /// The file of a SQLite database that was given by its path.
    pub fn file(&self) -> Option<&std::path::Path> {
        self.0.file.as_deref()
    }

    /// The servers that its URL names.
    pub fn address(&self) -> Option<&str> {
        self.0.address.as_deref()
    }

    pub fn connection_type(&self) -> TypeName {
        self.0.connection_type
    }

    /// Equal for clones of one database.
    pub fn id(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    /// The full name of one of our tables or functions, for plain SQL.
    pub fn qualified(&self, name: &str) -> String {
        format!("{}{name}", self.0.vocabulary.qualifier)
    }

    pub fn lock_class(&self) -> i32 {
        self.0.vocabulary.lock_class
    }

    pub fn clock(&self) -> &Clock {
        &self.0.vocabulary.clock
    }

    /// Tells this process's loops to poll now.
    pub fn nudge(&self) {
        self.0.nudges.send_replace(());
    }

    pub fn nudges(&self) -> watch::Receiver<()> {
        self.0.nudges.subscribe()
    }
}

struct Dedicated(Box<dyn RawConnection>);

impl Checkout for Dedicated {
    fn connection(&mut self) -> &mut dyn RawConnection {
        &mut *self.0
    }

    fn discard(self: Box<Self>) {}
}

ferrybox_core::opaque_debug!(Database, DatabaseBuilder);
