//! What only MySQL and MariaDB bring.

mod changes;
mod connecting;
mod doctor;
mod handling;
mod migrating;
mod plain_sql;
mod publishing;
mod relaying;

use diesel::dsl::sql;
use diesel::sql_types::BigInt;
use diesel_async::RunQueryDsl;
use ferrybox_tests::eventually;

use crate::mysql::store::{Conn, World};

/// What an expression is in this connection's session.
async fn value(conn: &mut Conn, expression: &str) -> i64 {
    sql::<BigInt>(&format!("select cast({expression} as signed)")).get_result(conn).await.unwrap()
}

/// Waits until a statement with this text has not ended yet, in the test's database.
async fn is_running(world: &World, text: &str) {
    type Session = (i64, String, String, Option<String>, String, Option<i64>, Option<String>);
    let is_it = |(session, statement): &(Session, Option<ferrybox::bytes::Bytes>)| {
        session.3.as_ref().is_some_and(|name| world.url.ends_with(name))
            && statement.as_ref().is_some_and(|bytes| String::from_utf8_lossy(bytes).contains(text))
    };
    let all = || world.database.query(world.database.sql("test", "show processlist"));
    eventually(&format!("{text} runs"), async || all().await.unwrap().iter().any(is_it)).await;
}

/// A new login with these rights, each on one of ferrybox's objects or on `*`.
async fn login(world: &World, grants: &[&str]) -> World {
    let name = ferrybox_tests::unique();
    let grants: String = grants.iter().map(|grant| format!("; grant {grant} to {name}")).collect();
    world.run(&format!("create user {name} identified by 'secret'{grants}")).await;
    world.at(&format!("mysql://{name}:secret@{}", world.url.rsplit_once('@').unwrap().1))
}
