//! One suite for every database.

mod acting;
mod admin;
pub(crate) mod answers;
pub(crate) mod changes;
mod commands;
mod crashes;
mod delayed;
pub(crate) mod deploys;
mod failures;
mod finding;
mod grouping;
mod handling;
mod health;
mod identity;
mod isolation;
mod kit;
mod layers;
mod masking;
mod neighbours;
mod publishing;
mod receiving;
mod recurring;
mod relaying;
pub(crate) mod sagas;
mod sharing;
pub(crate) mod tenants;
mod upgrades;
mod upkeep;

use std::collections::BTreeMap;
use std::sync::Arc;

use ferrybox::admin::{Admin, Entry, Filter, State as Where};
use ferrybox::{
    Database, Dialect, Envelope, HandlerError, Inbox, IntoMessage, Outbox, RetryPolicy, Service,
    ServiceBuilder, Settings, Transport,
};
use ferrybox_diesel::internal::Engine;
use ferrybox_tests::{eventually, unique};
use tempfile::TempDir;

pub(crate) use super::Conn;
use super::client::{self, AsyncConnection, SimpleAsyncConnection};
use crate::{Step, ms};

/// A namespace of its own, with a table in which handlers leave their effects.
#[derive(Clone)]
pub(crate) struct World {
    pub url: String,
    pub database: Database,
    pub outbox: Outbox,
    pub admin: Admin,
    _directory: Arc<TempDir>,
}

pub(crate) fn settings() -> Settings {
    let mut settings = Settings::default();
    (settings.poll, settings.lease) = (ms(100), ms(3000));
    settings.handlers.retry = RetryPolicy::linear(ms(20));
    settings.handlers.slow_key_after = ms(400);
    settings.relay.retry = RetryPolicy::linear(ms(20));
    settings
}

impl World {
    pub fn unmigrated() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let url = super::location(directory.path());
        // With `scripts/test --current`, ferrybox's own connections go through PgBouncer.
        let pooled = std::env::var("FERRYBOX_TEST_PGBOUNCER_URL")
            .ok()
            .filter(|_| url.starts_with("postgres:"));
        let database = client::open(&unique(), pooled.as_ref().unwrap_or(&url));
        let (outbox, admin) = (Outbox::new("test", &database), Admin::new(&database));
        Self { url, database, outbox, admin, _directory: Arc::new(directory) }
    }

    pub async fn new() -> Self {
        Self::unmigrated().migrated().await
    }

    pub async fn migrated(self) -> Self {
        self.database.migrate().await.unwrap();
        let (serial, key) =
            (self.pick("bigserial", "integer", "bigint auto_increment"), self.key());
        self.run(&format!(
            "create table @effects (n {serial} primary key, label text, {key} text, number bigint)"
        ))
        .await;
        self
    }

    /// The same tables, as another process sees them.
    pub fn node(&self) -> Self {
        self.through(&self.url)
    }

    pub fn through(&self, url: &str) -> Self {
        self.on(client::open(self.database.namespace(), url))
    }

    /// The same namespace on another server or login, for ferrybox and for the test alike.
    #[allow(dead_code, reason = "SQLite has no servers")]
    pub fn at(&self, url: &str) -> Self {
        Self { url: url.to_owned(), ..self.through(url) }
    }

    pub fn on(&self, database: Database) -> Self {
        Self {
            outbox: Outbox::new("test", &database),
            admin: Admin::new(&database),
            database,
            ..self.clone()
        }
    }

    pub fn is_postgres(&self) -> bool {
        self.database.dialect() == Dialect::Postgres
    }

    pub fn is_sqlite(&self) -> bool {
        self.database.dialect() == Dialect::Sqlite
    }

    pub fn is_mysql(&self) -> bool {
        self.database.dialect() == Dialect::Mysql
    }

    /// The one for this database.
    pub fn pick<T>(&self, postgres: T, sqlite: T, mysql: T) -> T {
        match self.database.engine() {
            Engine::Postgres => postgres,
            Engine::Sqlite => sqlite,
            Engine::Mysql => mysql,
        }
    }

    /// The name of the column `key`.
    pub fn key(&self) -> &'static str {
        self.pick("key", "key", "`key`")
    }

    pub async fn connect(&self) -> Conn {
        let mut connection = Conn::establish(&self.url).await.unwrap();
        if self.is_sqlite() {
            connection.batch_execute("pragma busy_timeout = 60000").await.unwrap();
        }
        connection
    }

    /// Expands `@` to this namespace.
    pub fn sql(&self, sql: &str) -> String {
        sql.replace('@', &self.database.qualified(""))
    }

    pub async fn run(&self, sql: &str) {
        let as_others =
            self.pick("", "", "set sql_mode = concat(@@sql_mode, ',PIPES_AS_CONCAT'); ");
        self.connect().await.batch_execute(&(as_others.to_owned() + &self.sql(sql))).await.unwrap();
    }

    pub async fn number(&self, sql: &str) -> i64 {
        self.database.query(self.database.sql("test", sql.to_owned())).await.unwrap()[0]
    }

    pub async fn rows(&self, table: &str) -> i64 {
        self.number(&format!("select count(*) from @{table}")).await
    }

    /// `from` for the numbers `n` from 1 to `count`.
    pub fn series(&self, count: usize) -> String {
        let upto = |last: usize| {
            format!(
                "(with recursive s(n) as (select 1 union all select n + 1 from s where n < {last}) select n from s)"
            )
        };
        // MySQL ends a recursion after 1,000 rounds.
        let (high, low) = (upto(count.div_ceil(1000)), upto(1000));
        let number = "(high.n - 1) * 1000 + low.n";
        self.pick(
            format!("generate_series(1, {count}) n"),
            upto(count),
            format!("(select {number} n from {high} high, {low} low where {number} <= {count} order by 1 limit {count}) series"),
        )
    }

    pub fn random_id(&self) -> &str {
        self.pick("gen_random_uuid()", "randomblob(16)", "random_bytes(16)")
    }

    pub async fn publish<M: IntoMessage + Send>(&self, events: impl IntoIterator<Item = M>) {
        let events: Vec<_> = events.into_iter().collect();
        self.connect()
            .await
            .transaction(async |conn| self.outbox.publish_all(conn, events).await)
            .await
            .unwrap();
    }

    pub fn relay(&self, transport: impl Transport) -> ServiceBuilder {
        Service::builder("test", transport).settings(settings()).outbox(self.outbox.clone())
    }

    pub fn consumer(&self, transport: impl Transport) -> ServiceBuilder {
        Service::builder("test", transport)
            .settings(settings())
            .inbox(Inbox::new(&self.database))
            .state(self.clone())
    }

    pub fn service(&self, transport: impl Transport) -> ServiceBuilder {
        self.consumer(transport).outbox(self.outbox.clone())
    }

    pub async fn note(
        &self,
        conn: &mut Conn,
        label: &str,
        Step { key, number }: &Step,
    ) -> Result<(), HandlerError> {
        let insert = format!(
            "insert into @effects (label, {}, number) values ('{label}', '{key}', {number})",
            self.key()
        );
        Ok(conn.batch_execute(&self.sql(&insert)).await?)
    }

    pub async fn effects(&self, label: &str) -> BTreeMap<String, Vec<i64>> {
        let select = self
            .database
            .sql("test", "select e.key, number from @effects e where label = $label order by n");
        let mut by_key = BTreeMap::<_, Vec<_>>::new();
        for (key, number) in
            self.database.query::<(String, i64)>(select.bind("label", label)).await.unwrap()
        {
            by_key.entry(key).or_default().push(number);
        }
        by_key
    }

    pub async fn effects_reach(&self, count: i64) {
        eventually(&format!("there are {count} effects"), async || {
            self.rows("effects").await >= count
        })
        .await;
    }

    pub async fn all_sent(&self) {
        eventually("the outbox is empty", async || self.rows("outbox").await == 0).await;
    }

    /// Waits until nothing is pending or waiting.
    pub async fn drained(&self) {
        let left = "select (select count(*) from @outbox) + (select count(*) from @waiting) + (select count(*) from @queues)";
        eventually("nothing is left", async || self.number(left).await == 0).await;
    }

    pub async fn list(&self, state: Where) -> Vec<Entry> {
        self.admin.list(&Filter::new(state), None, 1000).await.unwrap().entries
    }

    pub async fn dead_reach(&self, count: usize) -> Vec<Entry> {
        eventually(&format!("{count} are dead"), async || {
            self.list(Where::Dead).await.len() >= count
        })
        .await;
        self.list(Where::Dead).await
    }

    /// Stores dead letters of the subscription `x`, with the error that this SQL makes of `n`.
    pub async fn bury(&self, count: usize, tenant: &str, error: &str) {
        self.run(&format!(
            "insert into @dead (at, subscription, attempts, error, id, time, type, source, tenant, correlation_id, payload)
             select n, 'x', 1, {error}, {}, 0, 'test.buried', 's', '{tenant}', 'c', '1' from {}",
            self.random_id(),
            self.series(count)
        ))
        .await;
    }

    /// Waits for the one dead letter, and returns its attempts and error.
    pub async fn the_dead(&self) -> (u32, String) {
        let mut dead = self.dead_reach(1).await;
        assert_eq!(dead.len(), 1, "{dead:?}");
        (dead[0].attempts, dead.remove(0).error.unwrap())
    }

    /// Waits until this many wait for a retry. A key's messages may wait before its first has run.
    pub async fn retrying_reach(&self, count: i64) {
        let retrying = "select count(*) from @waiting where attempts > 0";
        eventually(&format!("{count} have failed"), async || self.number(retrying).await >= count)
            .await;
    }

    /// Waits until a message is listed as stuck, and returns its attempts and error.
    pub async fn the_stuck(&self) -> (u32, String) {
        let mut stuck = None;
        let is_listed = async || {
            assert_eq!(self.rows("dead").await, 0, "{:?}", self.list(Where::Dead).await);
            stuck = self.admin.status().await.unwrap().stuck.pop();
            stuck.is_some()
        };
        eventually("a message is stuck", is_listed).await;
        let entry = stuck.unwrap().entry;
        (entry.attempts, entry.error.unwrap())
    }

    pub fn advance(&self, by: std::time::Duration) {
        self.database.clock().advance(by);
        self.database.nudge();
    }
}

/// Notes the step under the subscription's name.
pub(crate) async fn note(
    event: Envelope<Step>,
    context: ferrybox::Context,
    world: ferrybox::State<World>,
    conn: &mut Conn,
) -> Result<(), HandlerError> {
    world.note(conn, context.subscription(), &event).await
}

/// A subscription `x` that allows two attempts.
pub(crate) fn twice() -> ferrybox::Subscription {
    ferrybox::Subscription::new("x").retry(RetryPolicy::waits([ms(20)]))
}

pub(crate) async fn start(builder: ServiceBuilder) -> Service {
    let service = builder.start().unwrap();
    let ready = tokio::time::timeout(ferrybox_tests::PATIENCE, service.ready()).await;
    ready.unwrap_or_else(|_| panic!("not ready:\n{}", service.health())).unwrap();
    service
}

/// `count` rounds over `keys` keys.
pub(crate) fn rounds(keys: usize, count: i64) -> impl Iterator<Item = Step> {
    (0..count).flat_map(move |number| (0..keys).map(move |key| crate::step(key, number)))
}

/// What [`rounds`] should leave behind.
pub(crate) fn in_order(keys: usize, count: i64) -> BTreeMap<String, Vec<i64>> {
    (0..keys).map(|key| (key.to_string(), (0..count).collect())).collect()
}
