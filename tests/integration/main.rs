//! The integration tests. Those that need a server are behind the `servers` feature.

// One suite is compiled once for each database.
#![allow(clippy::duplicate_mod)]

#[cfg(feature = "servers")]
mod brokers;
#[cfg(feature = "servers")]
mod browser;
mod dashboard;
mod events;
#[cfg(feature = "servers")]
mod faults;
mod handlers;
mod kit;
#[cfg(feature = "servers")]
mod plain_sql;
#[cfg(feature = "servers")]
mod programs;
mod scripted;
mod service;
mod stored;
mod telemetry;
mod wire;

use ferrybox::Event;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Event)]
#[event(name = "test.step", key = key)]
struct Step {
    key: String,
    number: i64,
}

#[derive(Clone, Serialize, Deserialize, Event)]
#[event(name = "test.ask", reply = Step)]
struct Ask(i64);

fn step(key: impl ToString, number: i64) -> Step {
    Step { key: key.to_string(), number }
}

const fn ms(milliseconds: u64) -> std::time::Duration {
    std::time::Duration::from_millis(milliseconds)
}

/// How the store suite reaches its database.
mod over_diesel {
    pub(crate) use diesel_async::{AsyncConnection, SimpleAsyncConnection};

    pub(crate) fn open(namespace: &str, url: &str) -> ferrybox::Database {
        ferrybox::Database::builder().namespace(namespace).url(url).unwrap()
    }
}

mod in_memory {
    ferrybox::testing::conformance_suite!({
        let transport = ferrybox::InMemory::new();
        ferrybox::testing::conformance::Broker::new(move || transport.clone())
    });
}

#[path = "."]
mod sqlite {
    use crate::over_diesel as client;

    pub(crate) type Conn = ferrybox::AsyncSqliteConnection;
    type SyncConn = diesel::SqliteConnection;

    fn location(directory: &std::path::Path) -> String {
        directory.join("test.sqlite").to_string_lossy().into_owned()
    }

    mod dumps;
    #[path = "sqlite.rs"]
    mod only;
    pub(crate) mod store;
    mod version_1;
    mod version_2;
}

#[cfg(feature = "servers")]
#[path = "."]
mod postgres {
    use crate::over_diesel as client;

    pub(crate) type Conn = diesel_async::AsyncPgConnection;
    type SyncConn = diesel::PgConnection;

    fn location(_: &std::path::Path) -> String {
        ferrybox_tests::servers::shared("POSTGRES_URL")
    }

    mod dumps;
    #[path = "postgres/mod.rs"]
    mod only;
    pub(crate) mod store;
    mod version_1;
    mod version_2;
}

#[cfg(feature = "servers")]
#[path = "."]
mod mysql {
    use crate::over_diesel as client;

    pub(crate) type Conn = diesel_async::AsyncMysqlConnection;
    type SyncConn = diesel::MysqlConnection;

    /// A database for each test, since a catalog with thousands of tables is slow to read.
    fn location(_: &std::path::Path) -> String {
        ferrybox_tests::servers::new_mysql_database(&ferrybox_tests::servers::shared("MYSQL_URL"))
    }

    mod dumps;
    #[path = "mysql/mod.rs"]
    mod only;
    pub(crate) mod store;
    mod version_2;
}

#[cfg(feature = "servers")]
#[path = "."]
mod sqlx {
    pub(crate) type Conn = ferrybox::sqlx::PgConnection;
    type SyncConn = diesel::PgConnection;

    mod client {
        pub(crate) use ferrybox_tests::over_sqlx::{AsyncConnection, SimpleAsyncConnection};

        pub(crate) fn open(namespace: &str, url: &str) -> ferrybox::Database {
            let pool = ferrybox_tests::over_sqlx::pool(url);
            ferrybox::Database::builder().namespace(namespace).pool(pool).unwrap()
        }
    }

    fn location(_: &std::path::Path) -> String {
        ferrybox_tests::servers::shared("POSTGRES_URL")
    }

    #[path = "sqlx/mod.rs"]
    mod only;
    pub(crate) mod store;
}
