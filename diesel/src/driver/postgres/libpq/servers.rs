//! The servers that a connection string names, and which of them is wanted.

use std::net::IpAddr;
use std::path::Path;

use tokio_postgres::{Client, Config, SimpleQueryMessage};

use super::keywords::Parameters;

/// Where builds of libpq look for the socket: Debian's and Red Hat's, and all others.
const SOCKET_DIRECTORIES: [&str; 2] = ["/var/run/postgresql", "/tmp"];

pub(super) struct Server {
    /// A name, an address, or a socket's directory. Empty for the default.
    host: String,
    address: Option<IpAddr>,
    pub(super) port: u16,
}

impl Server {
    pub(super) fn list(parameters: &Parameters) -> Result<Vec<Self>, String> {
        let list = |name| parameters.get(name).map_or(Vec::new(), |all| all.split(',').collect());
        let (hosts, addresses, ports) = (list("host"), list("hostaddr"), list("port"));
        let count = hosts.len().max(addresses.len()).max(1);
        if ![0, count].contains(&hosts.len()) || ![0, count].contains(&addresses.len()) {
            return Err("`host` and `hostaddr` must be lists of the same length".to_owned());
        }
        if ![0, 1, count].contains(&ports.len()) {
            return Err(format!("it has {} ports for {count} hosts", ports.len()));
        }
        if hosts.iter().any(|host| host.starts_with('@')) {
            return Err(
                "an abstract socket is not supported; give a directory as `host`".to_owned()
            );
        }
        let server = |index: usize| {
            let address = addresses.get(index).filter(|address| !address.is_empty());
            let port = ports.get(index).or(ports.first()).filter(|port| !port.is_empty());
            let bad_port =
                |_| format!("{} must be a number up to 65535", Parameters::label("port"));
            Ok(Self {
                host: hosts.get(index).copied().unwrap_or_default().to_owned(),
                address: (address.map(|address| address.parse()).transpose())
                    .map_err(|_| "`hostaddr` must be an IP address")?,
                port: port.map_or(Ok(5432), |port| port.trim().parse()).map_err(bad_port)?,
            })
        };
        (0..count).map(server).collect()
    }

    /// The name that its certificate must have, or its socket's directory.
    pub(super) fn host(&self) -> String {
        let has_socket = |at: &&str| Path::new(at).join(format!(".s.PGSQL.{}", self.port)).exists();
        match (self.host.as_str(), self.address) {
            ("", Some(address)) => address.to_string(),
            ("", None) => {
                SOCKET_DIRECTORIES.into_iter().find(has_socket).unwrap_or("localhost").into()
            }
            (host, _) => host.to_owned(),
        }
    }

    /// What the password file calls it.
    pub(super) fn stored_name(&self) -> String {
        Some(self.host())
            .filter(|host| !SOCKET_DIRECTORIES.contains(&&**host))
            .unwrap_or("localhost".into())
    }

    pub(super) fn is_socket(&self) -> bool {
        self.address.is_none() && self.host().starts_with('/')
    }

    pub(super) fn add_to(&self, config: &mut Config) {
        config.host(self.host()).port(self.port);
        if let Some(address) = self.address {
            config.hostaddr(address);
        }
    }
}

/// `target_session_attrs`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wanted {
    Any,
    Writable(bool),
    Standby(bool),
}

impl Wanted {
    /// What is wanted, best first.
    pub(super) fn list(parameters: &Parameters) -> Result<&'static [Self], String> {
        let words: [(&str, &[Self]); 6] = [
            ("any", &[Self::Any]),
            ("read-write", &[Self::Writable(true)]),
            ("read-only", &[Self::Writable(false)]),
            ("primary", &[Self::Standby(false)]),
            ("standby", &[Self::Standby(true)]),
            ("prefer-standby", &[Self::Standby(true), Self::Any]),
        ];
        Ok(parameters.choice("target_session_attrs", &words)?.unwrap_or(&[Self::Any]))
    }

    pub(super) async fn is_met_by(self, client: &Client) -> Result<bool, tokio_postgres::Error> {
        let (question, wanted) = match self {
            Self::Any => return Ok(true),
            Self::Writable(wanted) => ("current_setting('transaction_read_only') = 'off'", wanted),
            Self::Standby(wanted) => ("pg_catalog.pg_is_in_recovery()", wanted),
        };
        let answers = client.simple_query(&format!("select {question}")).await?;
        let is_yes =
            |answer: &_| matches!(answer, SimpleQueryMessage::Row(row) if row.get(0) == Some("t"));
        Ok(answers.iter().any(is_yes) == wanted)
    }
}
