//! Connects as libpq does. tokio-postgres reads only some of its parameters, and no variables.

mod certificates;
mod defaults;
mod keywords;
mod parse;
mod servers;
mod tls;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use diesel::ConnectionError;
use diesel_async::AsyncPgConnection;
use ferrybox_core::internal::describe;
use ferrybox_core::{BoxError, Error, ErrorKind};
use keywords::Parameters;
use servers::{Server, Wanted};
pub(super) use tls::TlsOptions;
use tokio_postgres::Config;
use tokio_postgres::config::{ChannelBinding, LoadBalanceHosts, SslMode, SslNegotiation};
use tokio_postgres::error::SqlState;

use crate::dialect::postgres::kind_of_state;
use crate::driver::pools::{CONNECT_TIMEOUT, CONNECTING};
use crate::error::failed;

const OWN_CONNECTIONS: &str = "remove it, or connect yourself and use `Database::from_pool`";

/// Whether `text` is a connection string of the form `host=… dbname=…`.
pub(crate) fn is_pairs(text: &str) -> bool {
    text.split_once('=').is_some_and(|(name, _)| keywords::is_keyword(name.trim()))
}

/// Everything that is needed to connect.
pub(super) struct Target {
    config: Config,
    servers: Vec<Server>,
    wanted: &'static [Wanted],
    /// How long one server gets, so that a silent one leaves time for the others.
    patience: Duration,
    password_file: Option<PathBuf>,
    pub(super) tls: Arc<TlsOptions>,
}

impl Target {
    pub(super) fn new(text: &str) -> Result<Self, BoxError> {
        let mut parameters = parse::parse(text)?;
        defaults::complete(&mut parameters)?;
        let servers = Server::list(&parameters)?;
        refuse_unsupported(&parameters, &servers)?;
        let tls = TlsOptions::new(&parameters)?;
        if !servers.iter().all(Server::is_socket) {
            // A bad certificate file should fail now, not at the first connection.
            tls.check(&parameters)?;
        }
        let share = CONNECT_TIMEOUT / servers.len() as u32;
        let asked = positive(&parameters, "connect_timeout")?.map(Duration::from_secs);
        Ok(Self {
            config: config(&parameters)?,
            wanted: Wanted::list(&parameters)?,
            patience: asked.unwrap_or(share).min(share),
            password_file: parameters.get("passfile").map(PathBuf::from),
            tls: Arc::new(tls),
            servers,
        })
    }

    pub(super) fn address(&self) -> String {
        let address = |server: &Server| format!("{}:{}", server.stored_name(), server.port);
        self.servers.iter().map(address).collect::<Vec<_>>().join(",")
    }

    /// Tries each server in turn. One that rejects the login ends the search.
    pub(super) async fn connect(&self) -> Result<AsyncPgConnection, Error> {
        let mut servers: Vec<_> = self.servers.iter().collect();
        if self.config.get_load_balance_hosts() == LoadBalanceHosts::Random {
            fastrand::shuffle(&mut servers);
        }
        let mut last = unavailable("no server is of the kind that `target_session_attrs` asks for");
        for wanted in self.wanted {
            for server in &servers {
                match tokio::time::timeout(self.patience, self.connect_to(server, *wanted)).await {
                    Ok(Ok(Some(connection))) => return Ok(connection),
                    Ok(Ok(None)) => {}
                    Ok(Err(error)) if !error.is_transient() => return Err(error),
                    Ok(Err(error)) => last = error,
                    Err(_) => last = unavailable(format!("no answer in {:?}", self.patience)),
                }
            }
        }
        Err(last)
    }

    /// `None` if the server is not of the wanted kind.
    async fn connect_to(
        &self,
        server: &Server,
        wanted: Wanted,
    ) -> Result<Option<AsyncPgConnection>, Error> {
        let mut config = self.config.clone();
        server.add_to(&mut config);
        if config.get_password().is_none() {
            let (user, port) = (config.get_user().unwrap_or_default(), server.port.to_string());
            let entry = [&server.stored_name(), &port, config.get_dbname().unwrap_or(user), user];
            if let Some(password) = defaults::stored_password(self.password_file.as_deref(), entry)
            {
                config.password(password);
            }
        }
        // The files are read each time, so that a renewed certificate is picked up.
        let (mode, tls) = match server.is_socket() {
            true => (SslMode::Disable, TlsOptions::default().connector()),
            false => (self.tls.negotiation(), self.tls.connector()),
        };
        let tls = tls.map_err(unavailable)?;
        if mode == SslMode::Disable {
            config.ssl_negotiation(SslNegotiation::Postgres);
        }
        let (client, mut connection) = match config.ssl_mode(mode).connect(tls.clone()).await {
            Err(first) if mode == SslMode::Prefer && may_be_about_tls(&first) => {
                let second = config.ssl_mode(SslMode::Disable).connect(tls).await;
                second.map_err(|second| if may_be_about_tls(&second) { first } else { second })
            }
            connected => connected,
        }
        .map_err(not_connected)?;
        let is_wanted = tokio::select! {
            is_wanted = wanted.is_met_by(&client) => is_wanted.map_err(not_connected)?,
            _ = &mut connection => return Err(unavailable("the server closed the connection")),
        };
        if !is_wanted {
            return Ok(None);
        }
        let connection = AsyncPgConnection::try_from_client_and_connection(client, connection);
        connection.await.map(Some).map_err(|error| match error {
            ConnectionError::CouldntSetupConfiguration(cause) => failed(CONNECTING, cause),
            other => unavailable(other),
        })
    }
}

fn refuse_unsupported(parameters: &Parameters, servers: &[Server]) -> Result<(), String> {
    parameters.refuse("gssencmode", &["disable", "prefer"], "use `sslmode` to encrypt")?;
    parameters.refuse("require_auth", &[], "`channel_binding=require` insists on SCRAM")?;
    parameters.refuse("replication", &["0", "off", "false", "no"], "remove it")?;
    parameters.refuse("min_protocol_version", &["3.0"], "remove it")?;
    if servers.iter().any(Server::is_socket) {
        parameters.refuse("requirepeer", &[], OWN_CONNECTIONS)?;
    }
    for name in ["oauth_issuer", "oauth_client_id", "scram_client_key", "scram_server_key"] {
        parameters.refuse(name, &[], "log in with a password or a certificate")?;
    }
    Ok(())
}

/// Zero and less stand for the default.
fn positive(parameters: &Parameters, name: &str) -> Result<Option<u64>, String> {
    Ok(parameters.number(name)?.and_then(|number| number.try_into().ok()).filter(|n| *n > 0))
}

/// All but the server and the use of TLS.
fn config(parameters: &Parameters) -> Result<Config, String> {
    let mut config = Config::new();
    let user = parameters.get("user").map(str::to_owned).or_else(|| whoami::username().ok());
    config.user(user.ok_or("it names no user")?);
    let name = parameters.get("application_name").or(parameters.get("fallback_application_name"));
    config.application_name(name.unwrap_or("ferrybox"));
    parameters.get("password").map(|password| config.password(password));
    parameters.get("dbname").map(|name| config.dbname(name));
    parameters.get("options").map(|options| config.options(options));

    config.keepalives(parameters.number("keepalives")? != Some(0));
    let seconds = |name| Ok::<_, String>(positive(parameters, name)?.map(Duration::from_secs));
    seconds("keepalives_idle")?.map(|idle| config.keepalives_idle(idle));
    seconds("keepalives_interval")?.map(|interval| config.keepalives_interval(interval));
    for name in ["keepalives_retries", "keepalives_count"] {
        positive(parameters, name)?.map(|count| config.keepalives_retries(count as u32));
    }
    let milliseconds = positive(parameters, "tcp_user_timeout")?;
    // Less than a second is surely meant as seconds, and would cut working connections.
    let unit = |count| {
        if count < 1000 { Duration::from_secs(count) } else { Duration::from_millis(count) }
    };
    milliseconds.map(|count| config.tcp_user_timeout(unit(count)));

    let bindings = [
        ("disable", ChannelBinding::Disable),
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
    ];
    parameters.choice("channel_binding", &bindings)?.map(|one| config.channel_binding(one));
    let orders = [("disable", LoadBalanceHosts::Disable), ("random", LoadBalanceHosts::Random)];
    parameters.choice("load_balance_hosts", &orders)?.map(|one| config.load_balance_hosts(one));
    let starts = [("postgres", SslNegotiation::Postgres), ("direct", SslNegotiation::Direct)];
    parameters.choice("sslnegotiation", &starts)?.map(|one| config.ssl_negotiation(one));
    Ok(config)
}

/// Whether the handshake failed, or `pg_hba.conf` has no line for this kind of connection.
fn may_be_about_tls(error: &tokio_postgres::Error) -> bool {
    error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION)
        || error.to_string().contains("TLS handshake")
}

fn unavailable(cause: impl Into<BoxError>) -> Error {
    Error::new(ErrorKind::Unavailable, CONNECTING, cause)
}

fn not_connected(cause: tokio_postgres::Error) -> Error {
    let text = describe(&cause);
    let says = |words: &[&str]| words.iter().any(|words| text.contains(words));
    let kind = match cause.code().map(|state| kind_of_state(state.code())) {
        // A bad setting in `options`.
        Some(ErrorKind::Invalid | ErrorKind::Schema) => ErrorKind::Setup,
        Some(kind) => kind,
        None if says(&["password missing", "peer certificate", "channel binding"]) => {
            ErrorKind::Denied
        }
        None if says(&["invalid configuration", "does not support TLS", "weak sslmode"]) => {
            ErrorKind::Setup
        }
        None if says(&["unsupported authentication method"]) => ErrorKind::Setup,
        None => ErrorKind::Unavailable,
    };
    Error::new(kind, CONNECTING, cause)
}
