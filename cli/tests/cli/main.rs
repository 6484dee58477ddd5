//! Runs the `ferrybox` command.

#[cfg(feature = "servers")]
mod brokers;
#[cfg(feature = "servers")]
mod connecting;
#[cfg(feature = "servers")]
mod down;
mod mending;
mod mistakes;
#[cfg(feature = "servers")]
mod mysql;
mod operating;
mod publishing;
mod sagas;
mod tenants;

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::Value;

/// A directory with a migrated SQLite database.
struct Shell(tempfile::TempDir);

struct Ran {
    code: i32,
    out: String,
    err: String,
}

impl Shell {
    fn new() -> Self {
        let shell = Self(tempfile::tempdir().unwrap());
        assert_eq!(shell.run(&["migrate"]).code, 0);
        shell
    }

    fn database(&self) -> String {
        self.0.path().join("test.sqlite").display().to_string()
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ferrybox"));
        command.args(arguments).env_clear().env("DATABASE_URL", self.database());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    fn feed(&self, arguments: &[&str], input: &[u8]) -> Ran {
        let mut child = self.command(arguments).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input).unwrap();
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Ran {
            code: output.status.code().unwrap(),
            out: text(output.stdout),
            err: text(output.stderr),
        }
    }

    fn run(&self, arguments: &[&str]) -> Ran {
        self.feed(arguments, b"")
    }

    fn json(&self, arguments: &[&str]) -> Value {
        let ran = self.run(&[arguments, &["--json"]].concat());
        serde_json::from_str(&ran.out).unwrap_or_else(|_| panic!("{arguments:?}: {}", ran.err))
    }
}

fn event(id: &str, data: &str) -> String {
    format!(
        r#"{{"specversion":"1.0","id":"{id}","source":"/test","type":"shop.placed","partitionkey":"k","data":{data}}}"#
    )
}

#[test]
fn cron_next_needs_no_database() {
    let shell = Shell(tempfile::tempdir().unwrap());
    let chicago = shell.run(&[
        "cron",
        "next",
        "30 2 * * *",
        "--zone",
        "America/Chicago",
        "--after",
        "2026-03-07T12:00:00Z",
        "--count",
        "2",
    ]);
    assert_eq!(chicago.out, "2026-03-08T03:00:00-05:00  Sun\n2026-03-09T02:30:00-05:00  Mon\n");
    assert_eq!(shell.run(&["cron", "next", "*/5 * * * * *"]).out.lines().count(), 5);
    let payday = "cron next @monthly --after 2027-04-15T00:00:00Z --end 2027-06-15T00:00:00Z --closed sat,sun --move";
    let payday = shell.run(&payday.split(' ').collect::<Vec<_>>());
    assert_eq!(payday.out, "2027-05-03T00:00:00+00:00  Mon\n2027-06-01T00:00:00+00:00  Tue\n");
    let never = shell.run(&["cron", "next", "0 0 30 2 *"]);
    assert!(
        never.code == 2 && never.err.contains("\"0 0 30 2 *\": the date that it names never comes"),
        "{}",
        never.err
    );
}

#[test]
fn migrate_prints_its_sql_and_other_commands_say_what_is_missing() {
    let shell = Shell(tempfile::tempdir().unwrap());
    assert!(shell.run(&["migrate", "--print"]).out.contains("create table ferrybox_outbox"));
    let for_postgres = shell.run(&[
        "migrate",
        "--print",
        "--database",
        "postgres://app:hunter2@db/x",
        "--namespace",
        "events",
    ]);
    assert!(for_postgres.out.contains("create table \"events\".outbox"));
    assert!(shell.run(&["status"]).err.contains("there is no such file"));
    assert!(shell.run(&["relay"]).err.contains("--transport"));
    let in_memory = shell.run(&["relay", "--transport", "memory:"]);
    assert!(in_memory.code == 2 && in_memory.err.contains("nobody could listen"));
    assert!(!shell.run(&["--help"]).out.contains("test.sqlite"));
    assert!(shell.run(&["completions", "bash"]).out.contains("mark-handled"));
}

#[test]
fn doctor_exits_with_4_on_a_finding_and_gives_its_remedy() {
    let shell = Shell::new();
    let healthy = shell.run(&["doctor", "--transport", "memory:"]);
    assert_eq!((healthy.code, &*healthy.out), (0, "No risk found.\n"));
    let arguments = ["doctor", "--namespace", "other"];
    let ran = shell.run(&arguments);
    assert!(
        ran.code == 4 && ran.out.contains("\n  remedy: run the newest `ferrybox migrate`"),
        "{}",
        ran.out
    );
    assert_eq!(shell.json(&arguments)["findings"][0]["code"], "migration");
    assert_eq!(shell.run(&["doctor", "--database", "missing.sqlite"]).code, 2);
}
