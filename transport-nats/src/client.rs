//! The connection, and the streams.

use std::collections::HashSet;
use std::num::{NonZeroU32, NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::context::{ContextBuilder, CreateStreamErrorKind, GetStreamErrorKind};
use async_nats::jetstream::{self, ErrorCode, stream};
use async_nats::{ConnectErrorKind, ConnectOptions, ServerAddr};
use ferrybox_core::transport::{BrokerUrl, within};
use ferrybox_core::{BoxError, Error, ErrorKind, limits};
use parking_lot::Mutex;

use crate::names::Names;

const DEFAULT_SHARDS: u32 = 16;
pub(crate) const MOST_IN_FLIGHT: i64 = 1024;
const CONNECTING: &str = "connect to NATS";
const DAY: Duration = Duration::from_secs(86_400);

pub(crate) fn unavailable(attempted: impl Into<String>, cause: impl Into<BoxError>) -> Error {
    Error::new(ErrorKind::Unavailable, attempted, cause)
}

#[derive(Clone)]
pub(crate) struct Config {
    pub(crate) url: BrokerUrl,
    pub(crate) names: Names,
    pub(crate) credentials: Option<PathBuf>,
    pub(crate) ack_wait: Duration,
    pub(crate) max_age: Duration,
    /// The size of a new stream.
    pub(crate) max_bytes: Option<i64>,
    pub(crate) max_ack_pending: Option<i64>,
    /// An ordered consumer's `max_ack_pending`.
    pub(crate) in_flight: Option<i64>,
    pub(crate) max_batch: Option<usize>,
    pub(crate) domain: Option<String>,
    pub(crate) customize: Arc<dyn Fn(ConnectOptions) -> ConnectOptions + Send + Sync>,
}

impl Config {
    pub(crate) fn from_url(url: &str) -> Result<Self, Error> {
        let mut url = BrokerUrl::parse(url, &["nats", "tls"])?;
        let credentials = url.take_file("credentials")?;
        let ack_wait = url.take::<std::num::NonZeroU16>("ack_wait")?.map_or(10, u16::from);
        let max_age = DAY * url.take::<u16>("max_age")?.unwrap_or(7).into();
        let max_bytes =
            url.take::<NonZeroU64>("max_bytes")?.map(|most| most.get().min(1 << 62) as i64);
        let max_ack_pending =
            url.take::<NonZeroU32>("max_ack_pending")?.map(|most| most.get().into());
        let in_flight = url.take::<i64>("in_flight")?;
        if in_flight.is_some_and(|count| !(1..=MOST_IN_FLIGHT).contains(&count)) {
            let reason = format!("`in_flight` is from 1 to {MOST_IN_FLIGHT}");
            return Err(Error::new(ErrorKind::Setup, "use the transport URL", reason));
        }
        let max_batch = url.take::<NonZeroUsize>("max_request_batch")?.map(usize::from);
        let domain: Option<String> = url.take("domain")?;
        domain.iter().try_for_each(|name| limits::check_name("JetStream domain", name))?;
        // With certificates, either scheme insists on TLS.
        url.finish(true)?;
        let (names, ack_wait) = (Names::new(&url), Duration::from_secs(ack_wait.into()));
        url.refuse_path("stream", &names.stream)?;
        Ok(Self {
            url,
            names,
            credentials,
            ack_wait,
            max_age,
            max_bytes,
            max_ack_pending,
            in_flight,
            max_batch,
            domain,
            customize: Arc::new(|options| options),
        })
    }

    /// The start of the subjects of JetStream's requests.
    pub(crate) fn api(&self) -> String {
        self.domain.as_ref().map_or("$JS.API".to_owned(), |domain| format!("$JS.{domain}.API"))
    }

    async fn options(&self) -> Result<ConnectOptions, Error> {
        let url = &self.url;
        let mut options =
            ConnectOptions::new().name("ferrybox").ping_interval(Duration::from_secs(5));
        options = match (url.user.clone(), url.password.clone()) {
            (Some(user), Some(password)) => options.user_and_password(user, password),
            (Some(token), None) | (None, Some(token)) => options.token(token),
            _ => options,
        };
        if let Some(path) = &self.credentials {
            let read = options.credentials_file(path).await;
            options = read
                .map_err(|cause| Error::new(ErrorKind::Setup, format!("read {path:?}"), cause))?;
        }
        if url.scheme == "tls" || url.ca.is_some() || url.identity.is_some() {
            // With two providers compiled in and none chosen, the client would panic.
            #[allow(deprecated)]
            let _ = rustls::crypto::ring::default_provider().install_default();
            options = options.require_tls(true);
        }
        if let Some(ca) = url.ca.clone() {
            options = options.add_root_certificates(ca);
        }
        if let Some((certificate, key)) = url.identity.clone() {
            options = options.add_client_certificate(certificate, key);
        }
        Ok((self.customize)(options))
    }
}

/// A connection on which the events' stream has been seen.
#[derive(Clone)]
pub(crate) struct Connected {
    pub(crate) jetstream: jetstream::Context,
    /// The stream's own subjects say how many there are, so publishers and consumers always agree.
    pub(crate) shards: u32,
}

pub(crate) struct Client {
    pub(crate) config: Config,
    jetstream: tokio::sync::Mutex<Option<jetstream::Context>>,
    verified: Mutex<Option<Connected>>,
    /// Groups whose consumers this process has brought up to date.
    pub(crate) updated: Mutex<HashSet<String>>,
    /// Groups whose last connection was lost while they were reading.
    pub(crate) cut_off: Mutex<HashSet<String>>,
}

impl Client {
    pub(crate) fn new(config: Config) -> Self {
        Self {
            config,
            jetstream: Default::default(),
            verified: Mutex::default(),
            updated: Mutex::default(),
            cut_off: Mutex::default(),
        }
    }

    pub(crate) async fn jetstream(&self) -> Result<jetstream::Context, Error> {
        let mut current = self.jetstream.lock().await;
        if let Some(jetstream) = &*current {
            return Ok(jetstream.clone());
        }
        let jetstream = within(Duration::from_secs(10), CONNECTING, self.connect()).await?;
        Ok(current.insert(jetstream).clone())
    }

    async fn connect(&self) -> Result<jetstream::Context, Error> {
        let addresses: Result<Vec<ServerAddr>, _> = self
            .config
            .url
            .host_ports(4222)
            .iter()
            .map(|address| format!("nats://{address}").parse())
            .collect();
        let addresses =
            addresses.map_err(|cause| Error::new(ErrorKind::Setup, CONNECTING, cause))?;
        let client = self.config.options().await?.connect(addresses).await.map_err(|cause| {
            let kind = match cause.kind() {
                ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
                    ErrorKind::Denied
                }
                _ if cause.to_string().to_lowercase().contains("certificate") => ErrorKind::Denied,
                ConnectErrorKind::ServerParse | ConnectErrorKind::Configuration => ErrorKind::Setup,
                _ => ErrorKind::Unavailable,
            };
            Error::new(kind, CONNECTING, cause)
        })?;
        // The relay's window and the bus bound what is in flight.
        let builder =
            ContextBuilder::new().max_ack_inflight(100_000).backpressure_on_inflight(true);
        Ok(builder.api_prefix(self.config.api()).build(client))
    }

    /// Makes the next use connect anew. The client's own reconnection takes long to notice a stall,
    /// and hides a rejected login.
    pub(crate) async fn disconnect(&self) {
        *self.verified.lock() = None;
        *self.jetstream.lock().await = None;
    }

    pub(crate) async fn connected(&self) -> Result<Connected, Error> {
        let known = self.verified.lock().clone();
        match known {
            Some(connected) => Ok(connected),
            None => self.verified().await,
        }
    }

    /// Has the next send look for the stream again.
    pub(crate) fn doubt(&self) {
        *self.verified.lock() = None;
    }

    /// Asks the server for the events' stream, and creates it if it may.
    pub(crate) async fn verified(&self) -> Result<Connected, Error> {
        let Config { url, names, max_age, .. } = &self.config;
        let (jetstream, shards) = (self.jetstream().await?, url.shards.unwrap_or(DEFAULT_SHARDS));
        let subjects = (0..shards).map(|shard| names.event(shard, ">")).collect();
        let wanted = stream::Config {
            name: names.stream.clone(),
            subjects,
            max_age: *max_age,
            ..Default::default()
        };
        let stream = self.ensure_stream(&jetstream, wanted).await?;
        let subjects = &stream.cached_info().config.subjects;
        let listed =
            (0..).take_while(|shard| subjects.contains(&names.event(shard, ">"))).count() as u32;
        let connected = Connected { jetstream, shards: if listed == 0 { shards } else { listed } };
        Ok(self.verified.lock().insert(connected).clone())
    }

    pub(crate) async fn find_stream(
        &self,
        jetstream: &jetstream::Context,
        name: &str,
    ) -> Result<Option<stream::Stream>, Error> {
        let attempted = || format!("use the stream {name:?}");
        let is_up =
            jetstream.client().connection_state() == async_nats::connection::State::Connected;
        let error = match is_up {
            false => unavailable(attempted(), "the connection was lost"),
            true => match jetstream.get_stream(name).await.map_err(|error| (error.kind(), error)) {
                Ok(stream) => return Ok(Some(stream)),
                Err((GetStreamErrorKind::JetStream(cause), _))
                    if cause.error_code() == ErrorCode::STREAM_NOT_FOUND =>
                {
                    return Ok(None);
                }
                Err((GetStreamErrorKind::JetStream(cause), _)) => {
                    return Err(refused(attempted(), cause));
                }
                Err((GetStreamErrorKind::Request, cause)) => {
                    let hint = "if that lasts, check that the server runs with `--jetstream`, \
                                the `domain`, and the user's rights";
                    unavailable(attempted(), format!("{cause}; {hint}"))
                }
                Err((_, cause)) => return Err(Error::new(ErrorKind::Setup, attempted(), cause)),
            },
        };
        self.disconnect().await;
        Err(error)
    }

    pub(crate) async fn ensure_stream(
        &self,
        jetstream: &jetstream::Context,
        wanted: stream::Config,
    ) -> Result<stream::Stream, Error> {
        if let Some(stream) = self.find_stream(jetstream, &wanted.name).await? {
            return Ok(stream);
        }
        let (url, attempted) = (&self.config.url, format!("create the stream {:?}", wanted.name));
        if !url.declare {
            return Err(Error::new(
                ErrorKind::Setup,
                format!("use the stream {:?}", wanted.name),
                "it does not exist",
            ));
        }
        // A full stream refuses new messages, which wait in the outbox, rather than drop unread ones.
        let wanted = match self.config.max_bytes {
            Some(max_bytes) => {
                stream::Config { max_bytes, discard: stream::DiscardPolicy::New, ..wanted }
            }
            None => wanted,
        };
        // A cluster need not advertise its other nodes, so only the server knows if there are three.
        let server = jetstream.client().server_info();
        let (least, most) = match (url.replicas, &server.cluster) {
            (Some(replicas), _) => (replicas as usize, replicas as usize),
            (None, Some(_)) => (server.connect_urls.len().max(url.addresses.len()).min(3), 3),
            (None, None) => (1, 1),
        };
        let mut num_replicas = most;
        loop {
            let created =
                jetstream.create_stream(stream::Config { num_replicas, ..wanted.clone() });
            let error = match created.await {
                Ok(stream) => return Ok(stream),
                Err(error) => error,
            };
            let CreateStreamErrorKind::JetStream(cause) = error.kind() else {
                return Err(unavailable(attempted, error));
            };
            num_replicas = match cause.error_code() {
                ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED
                    if url.replicas.is_none() && num_replicas > 1 =>
                {
                    1
                }
                ErrorCode::CLUSTER_NO_PEERS if num_replicas > least => num_replicas - 1,
                _ => return Err(refused(attempted, cause)),
            };
        }
    }
}

/// JetStream's own answer. Most are passing, such as a cluster that has no leader yet.
pub(crate) fn refused(attempted: String, cause: jetstream::Error) -> Error {
    let remedy = match cause.error_code() {
        ErrorCode::JETSTREAM_NOT_ENABLED_FOR_ACCOUNT
        | ErrorCode::STREAM_SUBJECT_OVERLAP
        | ErrorCode::STREAM_INVALID_CONFIG
        | ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED => {
            return Error::new(ErrorKind::Setup, attempted, cause);
        }
        ErrorCode::STREAM_MAX_BYTES_REQUIRED => "give the URL option `max_bytes`",
        ErrorCode::STREAM_MAX_STREAM_BYTES_EXCEEDED => "lower the URL option `max_bytes`",
        ErrorCode::CONSUMER_MAX_PENDING_ACK_EXCESS => {
            "lower the URL option `in_flight`, or if it is unordered, `max_ack_pending`"
        }
        // Room may be made while the service waits.
        ErrorCode::MAXIMUM_CONSUMERS_LIMIT => {
            let remedy = "a subscription needs one for each shard, so raise the limit";
            return unavailable(attempted, format!("{cause}; {remedy}"));
        }
        _ => return unavailable(attempted, cause),
    };
    Error::new(ErrorKind::Setup, attempted, format!("{cause}; {remedy}"))
}
