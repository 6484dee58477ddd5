use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use ferrybox_core::transport::{BrokerUrl, within};
use ferrybox_core::{Error, ErrorKind};

use lapin::protocol::{AMQPErrorKind, AMQPHardError, AMQPSoftError};
use lapin::tcp::{OwnedIdentity, OwnedTLSConfig};
use lapin::uri::{AMQPScheme, AMQPUri, SASLMechanism};
use lapin::{Connection, ConnectionProperties, DefaultConnectionBuilder};
use parking_lot::Mutex;

/// How long the broker may take over any one request. lapin itself waits for ever.
pub(crate) const REQUEST_TIME: Duration = Duration::from_secs(10);
const CONNECT_TIME: Duration = Duration::from_secs(5);
const CONNECTING: &str = "connect to RabbitMQ";
const DEFAULT_SHARDS: u32 = 4;

#[derive(Clone)]
pub(crate) struct Config {
    pub(crate) url: BrokerUrl,
    pub(crate) events: String,
    pub(crate) shards: u32,
    pub(crate) heartbeat: u16,
    pub(crate) by_certificate: bool,
    /// The URL of the management API, which alone tells of policies.
    pub(crate) management: Option<String>,
    /// Whether the events' exchange is someone else's to declare.
    pub(crate) only_looks_for_events: Arc<AtomicBool>,
    pub(crate) properties: Option<ConnectionProperties>,
    /// The address to try first.
    pub(crate) preferred: Arc<AtomicUsize>,
    /// Groups whose bindings this process has brought up to date.
    pub(crate) updated: Arc<Mutex<HashSet<String>>>,
}

impl Config {
    pub(crate) fn from_url(url: &str) -> Result<Self, Error> {
        let mut url = BrokerUrl::parse(url, &["amqp", "amqps"])?;
        let heartbeat = url.take("heartbeat")?.unwrap_or(10);
        let by_certificate = match url.take::<String>("mechanism")?.as_deref() {
            None | Some("plain") => false,
            Some("external") => true,
            Some(_) => {
                return Err(Error::new(
                    ErrorKind::Setup,
                    "use the transport URL",
                    "`mechanism` is plain or external",
                ));
            }
        };
        let management: Option<String> = url.take("management")?;
        let is_plain = |at: &&String| {
            (at.starts_with("http://") || at.starts_with("https://")) && !at.contains('@')
        };
        if management.is_some() && management.as_ref().filter(is_plain).is_none() {
            let reason = "`management` is a URL such as http://host:15672, with no login";
            return Err(Error::new(ErrorKind::Setup, "use the transport URL", reason));
        }
        url.finish(url.scheme == "amqps")?;
        let events = url.events.clone().unwrap_or_else(|| format!("{}.events", url.prefix));
        let (shards, (preferred, updated)) =
            (url.shards.unwrap_or(DEFAULT_SHARDS), Default::default());
        Ok(Self {
            url,
            events,
            shards,
            heartbeat,
            by_certificate,
            management,
            only_looks_for_events: Arc::default(),
            properties: None,
            preferred,
            updated,
        })
    }

    /// Connects to the first address that answers.
    pub(crate) async fn connect(&self, purpose: &str) -> Result<Connection, Error> {
        let (count, first) = (self.url.addresses.len(), self.preferred.load(Ordering::Relaxed));
        let mut index = first;
        loop {
            match within(CONNECT_TIME, CONNECTING, self.connect_to(index, purpose)).await {
                Err(error) if error.is_transient() => {
                    index = (index + 1) % count;
                    self.preferred.store(index, Ordering::Relaxed);
                    if index == first {
                        return Err(error);
                    }
                }
                connected => return connected,
            }
        }
    }

    async fn connect_to(&self, index: usize, purpose: &str) -> Result<Connection, Error> {
        let (url, mut uri) = (&self.url, AMQPUri::default());
        let (host, port) = &url.addresses[index];
        let uses_tls = url.scheme == "amqps";
        uri.scheme = if uses_tls { AMQPScheme::AMQPS } else { AMQPScheme::AMQP };
        uri.authority.host = host.trim_matches(['[', ']']).to_owned();
        uri.authority.port = port.unwrap_or(if uses_tls { 5671 } else { 5672 });
        // With OAuth 2 the user is empty, and the password is a token.
        if url.user.is_some() || url.password.is_some() {
            uri.authority.userinfo.username = url.user.clone().unwrap_or_default();
            uri.authority.userinfo.password = url.password.clone().unwrap_or_default();
        }
        if !url.path.is_empty() {
            uri.vhost = short(&url.path)?.to_string();
        }
        uri.query.heartbeat = Some(self.heartbeat);
        uri.query.connection_timeout = Some(CONNECT_TIME.as_millis() as u64);
        uri.query.auth_mechanism = self.by_certificate.then_some(SASLMechanism::External);

        let named = || {
            ConnectionProperties::default()
                .with_connection_name(format!("ferrybox {purpose}").into())
        };
        let builder = DefaultConnectionBuilder::new().map_err(|cause| failed(CONNECTING, cause))?;
        let builder =
            builder.with_uri(uri).with_properties(self.properties.clone().unwrap_or_else(named));
        builder.with_tls_config(self.tls()?).connect().await.map_err(|cause| {
            match cause.to_string().to_lowercase().contains("certificate") {
                true => Error::new(ErrorKind::Denied, CONNECTING, cause),
                false => failed(CONNECTING, cause),
            }
        })
    }

    /// The files are read each time, so that a renewed certificate is picked up.
    fn tls(&self) -> Result<OwnedTLSConfig, Error> {
        let read = |path: &std::path::PathBuf| {
            std::fs::read_to_string(path)
                .map_err(|cause| Error::new(ErrorKind::Setup, format!("read {path:?}"), cause))
        };
        let identity = match &self.url.identity {
            Some((certificate, key)) => Some(OwnedIdentity::PKCS8 {
                pem: read(certificate)?.into(),
                key: read(key)?.into(),
            }),
            None => None,
        };
        Ok(OwnedTLSConfig { identity, cert_chain: self.url.ca.as_ref().map(read).transpose()? })
    }
}

/// A name as the protocol takes it. The plain conversion panics on a long one.
pub(crate) fn short(name: &str) -> Result<lapin::types::ShortString, Error> {
    lapin::types::ShortString::try_new(name).map_err(|_| {
        Error::new(
            ErrorKind::Setup,
            format!("use the name {name:?}"),
            "RabbitMQ takes at most 255 bytes",
        )
    })
}

pub(crate) fn soft_error(error: &lapin::Error) -> Option<&AMQPSoftError> {
    match error.kind() {
        lapin::ErrorKind::ProtocolError(error) => match error.kind() {
            AMQPErrorKind::Soft(soft) => Some(soft),
            AMQPErrorKind::Hard(_) => None,
        },
        _ => None,
    }
}

pub(crate) fn failed(attempted: impl Into<String>, cause: lapin::Error) -> Error {
    if matches!(cause.kind(), lapin::ErrorKind::ParsingError(_)) {
        let reason = "the broker sent a frame that cannot be parsed; look in the queue for a \
            message whose id, correlation id or header name is not UTF-8";
        return Error::new(ErrorKind::Unavailable, attempted, reason);
    }
    let kind = match (soft_error(&cause), cause.kind()) {
        (Some(AMQPSoftError::ACCESSREFUSED), _) => ErrorKind::Denied,
        // An object exists with other settings. The same code ends a channel whose ack is overdue.
        (Some(AMQPSoftError::PRECONDITIONFAILED), _)
            if cause.to_string().contains("inequivalent") =>
        {
            ErrorKind::Setup
        }
        (_, lapin::ErrorKind::ProtocolError(error))
            if *error.kind() == AMQPErrorKind::Hard(AMQPHardError::NOTALLOWED) =>
        {
            ErrorKind::Denied
        }
        _ => ErrorKind::Unavailable,
    };
    Error::new(kind, attempted, cause)
}
