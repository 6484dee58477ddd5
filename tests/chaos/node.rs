//! One producer, relay or consumer.

use std::time::Duration;

use diesel::sql_types::BigInt;
use diesel_async::{AsyncConnection, RunQueryDsl, SimpleAsyncConnection};
use ferrybox::{
    BoxError, Context, Database, Envelope, Event, HandlerError, Idempotent, Inbox, Outbox,
    RetryPolicy, Service, ServiceBuilder, Settings, State, Subscription,
};
use serde::{Deserialize, Serialize};

use crate::ledger::FOLLOWED_EVERY;
use crate::{Broker, Options, Role, Store, Without};

pub const LEASE: Duration = Duration::from_secs(2);
const KEYS: u32 = 40;
const WRITERS: usize = 3;

macro_rules! events {
    ($($event:ident $name:literal),*) => {$(
        #[derive(Serialize, Deserialize, Event)]
        #[event(name = $name, key = key)]
        struct $event {
            key: String,
            number: i64,
        }
    )*};
}

events!(Entry "ledger.entry", FollowUp "ledger.follow_up", Reminder "ledger.reminder");

fn insert(table: &str, kind: &str, key: &str, number: i64) -> String {
    format!("insert into {table} (kind, key, number) values ('{kind}', '{key}', {number})")
}

macro_rules! on_database {
    ($module:ident, $connection:ty, $set_up:literal, $latest_commit_ms:literal) => {
        mod $module {
            use super::*;

            async fn connect(url: &str) -> Result<$connection, BoxError> {
                let mut conn = <$connection>::establish(url).await?;
                conn.batch_execute($set_up).await?;
                Ok(conn)
            }

            async fn write(conn: &mut $connection, outbox: &Outbox) -> Result<(), BoxError> {
                let key = format!("key-{}", fastrand::u32(..KEYS));
                conn.transaction(async |conn| {
                    let count = format!("insert into counters as old values ('{key}', 1) on conflict (key) do update set number = old.number + 1");
                    conn.batch_execute(&count).await?;
                    let counted = diesel::dsl::sql::<BigInt>(&format!("(select number from counters where key = '{key}')"));
                    let number: i64 = diesel::select(counted).get_result(conn).await?;
                    if fastrand::u8(..20) == 0 {
                        outbox.publish(conn, Entry { key, number: -number }).await?;
                        return Err(diesel::result::Error::RollbackTransaction);
                    }
                    conn.batch_execute(&insert("committed", "entry", &key, number)).await?;
                    outbox.publish(conn, Entry { key: key.clone(), number }).await?;
                    if fastrand::u8(..15) == 0 {
                        conn.batch_execute(&insert("committed", "reminder", &key, number)).await?;
                        outbox.publish_later(conn, Duration::from_millis(fastrand::u64(..2000)), Reminder { key, number }).await?;
                    }
                    if fastrand::u8(..50) == 0 {
                        tokio::time::sleep(Duration::from_millis(fastrand::u64(..$latest_commit_ms))).await;
                    }
                    Ok(())
                })
                .await
                .or_else(|error| if error == diesel::result::Error::RollbackTransaction { Ok(()) } else { Err(error.into()) })
            }

            pub async fn produce(url: &str, outbox: &Outbox) {
                loop {
                    if let Ok(mut conn) = connect(url).await {
                        while write(&mut conn, outbox).await.is_ok() {
                            tokio::time::sleep(Duration::from_millis(fastrand::u64(..200))).await;
                        }
                    }
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }

            async fn entry(event: Envelope<Entry>, context: Context, outbox: State<Outbox>, conn: &mut $connection) -> Result<(), HandlerError> {
                let Entry { key, number } = event.into_event();
                conn.batch_execute(&insert("applied", "entry", &key, number)).await?;
                if number % FOLLOWED_EVERY == 0 {
                    outbox.publish(conn, FollowUp { key, number }).await?;
                }
                match (number % 7, context.attempt()) {
                    (1, 1) => Err(HandlerError::retry_after(Duration::from_millis(1500), "a failure on purpose")),
                    (4, 1 | 2) => Err("a failure on purpose".into()),
                    _ => Ok(()),
                }
            }

            async fn follow_up(event: Envelope<FollowUp>, conn: &mut $connection) -> Result<(), HandlerError> {
                Ok(conn.batch_execute(&insert("applied", "follow-up", &event.key, event.number)).await?)
            }

            async fn reminder(event: Envelope<Reminder>, conn: &mut $connection) -> Result<(), HandlerError> {
                Ok(conn.batch_execute(&insert("applied", "reminder", &event.key, event.number)).await?)
            }

            /// Its write commits by itself, and a crash in the time that follows repeats it.
            async fn careless(event: Envelope<FollowUp>, url: State<String>) -> Result<(), HandlerError> {
                follow_up(event, &mut connect(&url).await?).await?;
                tokio::time::sleep(Duration::from_millis(500)).await;
                Ok(())
            }

            pub fn subscribe(builder: ServiceBuilder, without: Option<Without>) -> ServiceBuilder {
                let entries = Subscription::new("entries").on(Idempotent::new(entry));
                let later = Subscription::new("later").on(Idempotent::new(reminder));
                let (entries, later) = match without {
                    Some(Without::Idempotent) => (entries, later.on(careless)),
                    Some(Without::Order) => (entries.unordered(), later.on(Idempotent::new(follow_up))),
                    None => (entries, later.on(Idempotent::new(follow_up).share_commits())),
                };
                builder.subscription(entries).subscription(later)
            }
        }
    };
}

on_database!(postgres, diesel_async::AsyncPgConnection, "", 1500);
on_database!(sqlite, ferrybox::AsyncSqliteConnection, "pragma busy_timeout = 5000", 200);

pub async fn run(role: Role, options: &Options) -> Result<(), BoxError> {
    // The parent holds the other end, so a node never outlives it.
    std::thread::spawn(|| {
        let _ = std::io::stdin().read_line(&mut String::new());
        std::process::exit(1);
    });
    tracing_subscriber::fmt()
        .with_env_filter(std::env::var("RUST_LOG").unwrap_or_else(|_| "ferrybox=error".to_owned()))
        .with_writer(std::io::stderr)
        .init();
    let (url, transport) = (std::env::var("CHAOS_DATABASE")?, std::env::var("CHAOS_TRANSPORT")?);
    let (database, on_postgres) = (Database::new(&url)?, options.database == Store::Postgres);
    let outbox = Outbox::new("ledger", &database);
    if role == Role::Producer {
        let writer = async |_| {
            if on_postgres {
                postgres::produce(&url, &outbox).await
            } else {
                sqlite::produce(&url, &outbox).await
            }
        };
        futures_util::future::join_all((0..WRITERS).map(writer)).await;
        return Ok(());
    }

    let mut settings = Settings::default();
    (settings.lease, settings.poll) = (LEASE, Duration::from_millis(300));
    // Nothing may die here: a dead letter is a gap in the ledger. Every crash is the checker's doing.
    settings.handlers.retry = RetryPolicy::waits([Duration::from_millis(30)]).attempts(1000);
    (settings.handlers.crash_limit, settings.handlers.timeout) = (1000, Duration::from_secs(3));
    let mut builder =
        Service::builder("ledger", ferrybox::transport_from_url(&transport)?).settings(settings);
    if role == Role::Relay || options.transport == Broker::Memory {
        builder = builder.outbox(outbox.clone());
    }
    if role == Role::Consumer {
        builder = builder.inbox(Inbox::new(&database)).state(outbox).state(url);
        builder = if on_postgres {
            postgres::subscribe(builder, options.without)
        } else {
            sqlite::subscribe(builder, options.without)
        };
    }
    Ok(builder.on_started(|| println!("ready")).run_until(std::future::pending::<()>()).await?)
}
