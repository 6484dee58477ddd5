//! The shared test servers, and private ones that may be harmed.

use std::collections::HashMap;
use std::process::{Child, Command};

use tempfile::TempDir;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/services");

/// `FERRYBOX_TEST_<name>`. A missing server fails the test.
pub fn shared(name: &str) -> String {
    std::env::var(format!("FERRYBOX_TEST_{name}")).unwrap_or_else(|_| {
        panic!("FERRYBOX_TEST_{name} is not set: run scripts/test, or see scripts/services")
    })
}

/// Creates a database on the server of a MySQL URL, and returns its URL.
#[cfg(feature = "servers")]
pub fn new_mysql_database(url: &str) -> String {
    use diesel::connection::{Connection, SimpleConnection};
    let name = crate::unique();
    let mut connection = diesel::MysqlConnection::establish(url).expect("MySQL answers");
    connection.batch_execute(&format!("create database {name}")).expect("a new database");
    format!("{}/{name}", url.rsplit_once('/').expect("a database in the URL").0)
}

/// Servers of one's own. Dropping it stops them.
pub struct Private {
    directory: TempDir,
    servers: Vec<String>,
    options: Vec<(String, String)>,
    variables: HashMap<String, String>,
}

impl Private {
    /// Starts these servers. Each option is a `FERRYBOX_TEST_` variable for `scripts/services`.
    pub fn start(servers: &[&str], options: &[(&str, String)]) -> Self {
        let mut private = Self {
            directory: tempfile::Builder::new().prefix("ferrybox-").tempdir().expect("a directory"),
            servers: servers.iter().map(ToString::to_string).collect(),
            options: options
                .iter()
                .map(|(name, value)| (format!("FERRYBOX_TEST_{name}"), value.clone()))
                .collect(),
            variables: HashMap::new(),
        };
        private.up();
        private.read_variables();
        private
    }

    fn read_variables(&mut self) {
        let variable = |line: &str| {
            let (name, value) = line.strip_prefix("export FERRYBOX_TEST_")?.split_once('=')?;
            Some((name.to_owned(), value.trim_matches('\'').to_owned()))
        };
        self.variables = self.run(&["env"]).lines().filter_map(variable).collect();
    }

    /// Starts a standby of PostgreSQL. One that is not synchronous gets nothing more from now on.
    pub fn start_standby(&self, synchronous: bool) {
        self.run(&["standby", if synchronous { "synchronous" } else { "lagging" }]);
    }

    pub fn standby_port(&self) -> String {
        let port = std::fs::read_to_string(self.directory.path().join("ports/standby"));
        port.expect("a standby").trim().to_owned()
    }

    /// Kills PostgreSQL and promotes its standby, which has another URL.
    pub fn promote_standby(&mut self) {
        self.run(&["promote"]);
        self.read_variables();
    }

    pub fn get(&self, name: &str) -> &str {
        &self.variables[name]
    }

    pub fn certificate(&self, file: &str) -> String {
        format!("{}/{file}", self.get("CERTS"))
    }

    /// Starts whatever is not running, on the same ports and data.
    pub fn up(&self) {
        self.run(
            &[&["up"], &self.servers.iter().map(String::as_str).collect::<Vec<_>>()[..]].concat(),
        );
    }

    pub fn crash(&self, process: &str) {
        self.run(&["crash", process]);
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(SCRIPT);
        let inherited = std::env::vars().map(|(name, _)| name);
        for name in inherited
            .filter(|name| name.starts_with("FERRYBOX_TEST_") && name != "FERRYBOX_TEST_CACHE")
            .filter(|name| !name.starts_with("FERRYBOX_TEST_PROGRAMS_"))
        {
            command.env_remove(name);
        }
        command
            .args(arguments)
            .envs(self.options.clone())
            .env("FERRYBOX_TEST_SERVICES", self.directory.path());
        command
    }

    fn run(&self, arguments: &[&str]) -> String {
        let output = self.command(arguments).output().expect("scripts/services runs");
        assert!(
            output.status.success(),
            "scripts/services {arguments:?}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8_lossy(&output.stdout).into_owned()
    }
}

impl Drop for Private {
    fn drop(&mut self) {
        let _ = self.command(&["down"]).status();
    }
}

/// A child that is killed when it is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self(
            command.spawn().unwrap_or_else(|error| {
                panic!("could not run {:?}: {error}", command.get_program())
            }),
        )
    }

    /// Sends a signal such as `TERM`, `STOP` or `CONT`.
    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.0.id());
        assert!(
            Command::new("sh").args(["-c", &kill]).status().is_ok_and(|status| status.success())
        );
    }

    /// The next line of its piped standard output.
    pub fn line(&mut self) -> String {
        read_line(self.0.stdout.as_mut().expect("a piped output"))
    }

    /// The next line of its piped standard error.
    pub fn error_line(&mut self) -> String {
        read_line(self.0.stderr.as_mut().expect("a piped output"))
    }

    pub fn has_ended(&mut self) -> bool {
        self.0.try_wait().is_ok_and(|status| status.is_some())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Reads with no buffer, so that nothing beyond the line is taken. Empty at the end.
fn read_line(from: &mut impl std::io::Read) -> String {
    let (mut line, mut byte) = (Vec::new(), [0]);
    while from.read_exact(&mut byte).is_ok() && byte != *b"\n" {
        line.extend(byte);
    }
    String::from_utf8_lossy(&line).into_owned()
}
