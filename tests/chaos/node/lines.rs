//! The events. Each is a line of the ledger, and its kind is the last word of its name.

use ferrybox::{Event, TableRow};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub struct Line {
    pub key: String,
    /// It rises within a key, and is negative if the transaction is rolled back.
    pub number: i64,
    pub stamp: i64,
}

impl TableRow for Line {
    const CHANGE_NAME: &'static str = "ledger.change";
}

impl Line {
    pub fn tenant(&self) -> String {
        format!("tenant-{}", self.key.bytes().map(usize::from).sum::<usize>() % 4)
    }

    pub fn values(&self, kind: &str) -> String {
        format!("('{kind}', '{}', {}, {})", self.key, self.number, self.stamp)
    }
}

pub fn insert(table: &str, values: &[String]) -> String {
    format!("insert into {table} (kind, name, number, stamp) values {}", values.join(", "))
}

/// An event that carries a line.
pub trait Kind: Event {
    const KIND: &'static str;

    fn line(&self) -> &Line;
}

macro_rules! kinds {
    ($($event:ident $kind:literal ($($options:tt)*))*) => {$(
        #[derive(Serialize, Deserialize, Event)]
        #[event($($options)*)]
        pub struct $event {
            pub line: Line,
        }

        impl Kind for $event {
            const KIND: &'static str = $kind;

            fn line(&self) -> &Line {
                &self.line
            }
        }
    )*};
}

kinds! {
    Entry "entry" (name = "ledger.entry")
    Extra "extra" (name = "ledger.extra")
    View "view" (name = "ledger.view")
    Mail "mail" (name = "ledger.mail")
    Doomed "doomed" (name = "ledger.doomed")
    FollowUp "follow_up" (name = "ledger.follow_up")
    Reminder "reminder" (name = "ledger.reminder")
    Order "order" (name = "ledger.order", reply = Receipt)
    Receipt "receipt" (name = "ledger.receipt")
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "ledger.tick")]
pub struct Tick;

/// Which of the modules of [`on_each_database`] a node uses.
#[derive(Clone, Copy)]
pub enum Client {
    Postgres,
    Sqlite,
    #[cfg(feature = "mysql")]
    Mysql,
    #[cfg(feature = "sqlx")]
    Sqlx,
}

macro_rules! over_diesel {
    ($connection:ty) => {
        use diesel::dsl::sql;
        use diesel::sql_types::{BigInt, Text};
        use diesel_async::{AsyncConnection, RunQueryDsl, SimpleAsyncConnection};

        type Conn = $connection;

        async fn number(conn: &mut Conn, query: &str) -> diesel::QueryResult<i64> {
            sql::<BigInt>(query).get_result(conn).await
        }

        async fn pairs(conn: &mut Conn, query: &str) -> diesel::QueryResult<Vec<(String, i64)>> {
            sql::<(Text, BigInt)>(query).load(conn).await
        }
    };
}

#[cfg(feature = "sqlx")]
macro_rules! over_sqlx {
    () => {
        use ferrybox::sqlx::{self, AssertSqlSafe};
        use ferrybox_tests::over_sqlx::{AsyncConnection, SimpleAsyncConnection};

        type Conn = sqlx::PgConnection;

        async fn number(conn: &mut Conn, query: &str) -> sqlx::Result<i64> {
            sqlx::query_scalar(AssertSqlSafe(query)).persistent(false).fetch_one(conn).await
        }

        async fn pairs(conn: &mut Conn, query: &str) -> sqlx::Result<Vec<(String, i64)>> {
            sqlx::query_as(AssertSqlSafe(query)).persistent(false).fetch_all(conn).await
        }
    };
}

/// Expands to the same items in a module for each [`Client`], with `Conn` as its connection.
macro_rules! on_each_database {
    (@one $name:ident, $is_mysql:literal, $($item:item)*) => {
        #[allow(dead_code, unused_imports, reason = "not every user needs all of its client")]
        mod $name {
            use super::*;
            const IS_MYSQL: bool = $is_mysql;
            $($item)*
        }
    };
    ($($item:item)*) => {
        on_each_database!(@one postgres, false, over_diesel!(diesel_async::AsyncPgConnection); $($item)*);
        on_each_database!(@one sqlite, false, over_diesel!(ferrybox::AsyncSqliteConnection); $($item)*);
        #[cfg(feature = "mysql")]
        on_each_database!(@one mysql, true, over_diesel!(diesel_async::AsyncMysqlConnection); $($item)*);
        #[cfg(feature = "sqlx")]
        on_each_database!(@one sqlx, false, over_sqlx!(); $($item)*);
    };
}
