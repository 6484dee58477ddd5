//! A namespace to a file and back. Writing takes `pg_dump` and `mariadb-dump`.

use std::path::Path;
use std::process::Command;

use diesel_async::SimpleAsyncConnection;
use ferrybox::Database;

use super::store::World;

/// A world with no tables yet, under the name that a dump has.
pub(super) fn world_named(namespace: &str) -> World {
    let world = World::unmigrated();
    world.on(Database::builder().namespace(namespace).url(&world.url).unwrap())
}

fn file_name(world: &World) -> &'static str {
    world.pick("postgres.sql", "store.sqlite", "mysql.sql")
}

pub(super) async fn write(world: &World, folder: &Path) {
    let file = folder.join(file_name(world));
    if world.is_sqlite() {
        return world.run(&format!("vacuum into '{}'", file.display())).await;
    }
    let mut dump = if world.is_postgres() { pg_dump(world) } else { mariadb_dump(&world.url) };
    let output = dump.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    std::fs::write(file, output.stdout).unwrap();
}

fn pg_dump(world: &World) -> Command {
    let mut command = Command::new("pg_dump");
    command.args(["--inserts", "--no-owner", "--schema", world.database.namespace(), &world.url]);
    command
}

fn mariadb_dump(url: &str) -> Command {
    let parts: Vec<_> = url.trim_start_matches("mysql://").split([':', '@', '/']).collect();
    let [user, password, host, port, database] = parts[..] else { panic!("not a plain URL") };
    let mut command = Command::new("mariadb-dump");
    command
        .args(["--compact", "--routines", "--hex-blob", "--skip-extended-insert", "--protocol=tcp"])
        .args(["--user", user, "--host", host, "--port", port, database])
        .env("MYSQL_PWD", password);
    command
}

pub(super) async fn restore(world: &World, folder: &Path) {
    let file = folder.join(file_name(world));
    if world.is_sqlite() {
        std::fs::copy(file, &world.url).unwrap();
        return;
    }
    let dump = std::fs::read_to_string(file).unwrap();
    // These lines are for the command-line clients.
    let is_sql =
        |line: &&str| !["\\", "DELIMITER", "/*M!"].iter().any(|mark| line.starts_with(mark));
    let sql = dump.lines().filter(is_sql).collect::<Vec<_>>().join("\n");
    let namespace = world.database.namespace();
    let sql = match world.is_postgres() {
        true => format!("drop schema if exists {namespace} cascade; {sql}"),
        false => for_either_server(&sql, namespace),
    };
    world.connect().await.batch_execute(&sql).await.unwrap();
}

/// Oracle's server lacks one of MariaDB's modes, wants brackets around a computed default, and
/// takes no value for a generated column.
fn for_either_server(dump: &str, namespace: &str) -> String {
    let generated = "GENERATED ALWAYS AS (`error` is not null) STORED";
    let now = "timestampdiff(MICROSECOND,'1970-01-01',utc_timestamp(6))";
    let plain = dump
        .replace(";;", ";")
        .replace("NO_AUTO_CREATE_USER,", "")
        .replace(now, &format!("({now})"))
        .replace(generated, "");
    format!("{plain} alter table {namespace}_waiting modify has_failed tinyint(1) {generated}")
}
