//! Every tunable value, with its default. Set them in code, or load them through serde.

mod environment;
mod merging;
mod ranges;

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Deserializer};

use crate::{Breaker, Error, ErrorKind, Limit, RetryPolicy, duration_text};

const DAY: Duration = Duration::from_secs(24 * 3600);

/// The settings of one service.
///
/// ```
/// # use ferrybox_core::Settings;
/// let mut settings = Settings::load(toml::Deserializer::parse(r#"
///     [handlers]
///     timeout = "1m"
///     retry = { waits = ["1s", "30s"] }
/// "#)?)?;
/// settings.relay.batch = 500;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// A URL to pass to `transport_from_url`. The default is `memory:`. A service uses the
    /// transport that it is built with, whatever this says.
    pub transport: TransportUrl,
    /// Defaults for every subscription.
    pub handlers: HandlerSettings,
    /// How the outbox is drained.
    pub relay: RelaySettings,
    /// How long finished rows are kept.
    pub retention: RetentionSettings,
    /// How often the database is asked for work that nothing announced. Default 1 s.
    #[serde(deserialize_with = "duration_text::deserialize")]
    pub poll: Duration,
    /// How long a silent node keeps its lanes and claims. Default 10 s.
    #[serde(deserialize_with = "duration_text::deserialize")]
    pub lease: Duration,
    /// How long shutdown may take. Default 25 s.
    #[serde(deserialize_with = "duration_text::deserialize")]
    pub shutdown_deadline: Duration,
    /// Stops the service when a loop has been down this long. Default: never.
    #[serde(deserialize_with = "duration_text::or_off")]
    pub give_up_after: Option<Duration>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            transport: TransportUrl("memory:".to_owned()),
            handlers: HandlerSettings::default(),
            relay: RelaySettings::default(),
            retention: RetentionSettings::default(),
            poll: Duration::from_secs(1),
            lease: Duration::from_secs(10),
            shutdown_deadline: Duration::from_secs(25),
            give_up_after: None,
        }
    }
}

impl Settings {
    /// Reads settings from any serde format, and names the one that is unknown or out of range.
    pub fn load<'de, D: Deserializer<'de>>(source: D) -> Result<Self, Error> {
        let settings: Self = serde_path_to_error::deserialize(source).map_err(|error| {
            let attempted = format!("load the setting `{}`", error.path());
            Error::new(ErrorKind::Setup, attempted, without_excerpt(&error.inner().to_string()))
        })?;
        settings.check()?;
        Ok(settings)
    }
}

/// TOML quotes the offending line, which may be the transport URL with its password.
fn without_excerpt(message: &str) -> String {
    let is_excerpt = |line: &str| {
        line.trim_start_matches(|c: char| c == ' ' || c.is_ascii_digit()).starts_with('|')
    };
    message.lines().filter(|line| !is_excerpt(line)).collect::<Vec<_>>().join(": ")
}

/// A transport's address. It may hold credentials, so `Debug` shows only its scheme.
#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(transparent)]
pub struct TransportUrl(String);

impl TransportUrl {
    /// The whole URL.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<&str> for TransportUrl {
    fn from(url: &str) -> Self {
        Self(url.to_owned())
    }
}

impl From<String> for TransportUrl {
    fn from(url: String) -> Self {
        Self(url)
    }
}

impl fmt::Debug for TransportUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // In a connection string, the key may stand before the address.
        let scheme = self.0.split_once("://").map(|(scheme, _)| scheme);
        let is_plain = |scheme: &&str| scheme.bytes().all(|byte| byte.is_ascii_alphabetic());
        write!(f, "{}:..", scheme.filter(is_plain).unwrap_or_default())
    }
}

/// Defaults for every subscription.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct HandlerSettings {
    /// Wraps every handler in `Idempotent`. Default off.
    pub idempotent: bool,
    /// Handler calls in progress for one subscription on one node. Default 16.
    pub concurrency: usize,
    /// Calls for delayed and recurring messages in progress on one node. Default: no extra cap.
    pub scheduled_concurrency: Option<usize>,
    /// How long one attempt may take. Default 30 s.
    #[serde(deserialize_with = "duration_text::deserialize")]
    pub timeout: Duration,
    /// Attempts and waits.
    pub retry: RetryPolicy,
    /// How often a message may kill the process while it runs alone. Default 3.
    pub crash_limit: u32,
    /// Deliveries that one subscription takes from the transport ahead of its handlers.
    /// Default 2,048.
    pub prefetch: usize,
    /// Messages in one batch or shared commit. Default 256.
    pub batch: usize,
    /// How long a batch waits to fill. Default 10 ms.
    #[serde(deserialize_with = "duration_text::deserialize")]
    pub batch_wait: Duration,
    /// How long a slow key's deliveries stay unsettled before they move to the inbox. Default 2 s.
    #[serde(deserialize_with = "duration_text::deserialize")]
    pub slow_key_after: Duration,
    /// How long messages wait for a node that has their handler, from when the last one ran. Then
    /// they are dead. Default 15 min.
    #[serde(deserialize_with = "duration_text::deserialize")]
    pub missing_handler_wait: Duration,
    /// Makes equal keys of different tenants unrelated. Default off.
    pub order_within_tenant: bool,
    /// Has tenants take turns. Default off.
    pub fair: bool,
    /// The limit on each subscription's calls. Default: none.
    pub limit: Limit,
    /// The limit on each tenant's calls in each subscription. Default: none.
    pub tenant_limit: Limit,
    /// The breaker of each subscription. Default: none.
    pub breaker: Option<Breaker>,
    /// The breaker of each tenant in each subscription. Default: none.
    pub tenant_breaker: Option<Breaker>,
}

impl Default for HandlerSettings {
    fn default() -> Self {
        Self {
            idempotent: false,
            concurrency: 16,
            scheduled_concurrency: None,
            timeout: Duration::from_secs(30),
            retry: RetryPolicy::default(),
            crash_limit: 3,
            prefetch: 2048,
            batch: 256,
            batch_wait: Duration::from_millis(10),
            slow_key_after: Duration::from_secs(2),
            missing_handler_wait: Duration::from_secs(15 * 60),
            order_within_tenant: false,
            fair: false,
            limit: Limit::default(),
            tenant_limit: Limit::default(),
            breaker: None,
            tenant_breaker: None,
        }
    }
}

/// How the outbox is drained.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RelaySettings {
    /// Rows in one read. Default 1,000.
    pub batch: usize,
    /// Rows read and not yet removed. Default 8,000.
    pub window: usize,
    /// Payload bytes read and not yet removed. Default 16 MiB.
    pub window_bytes: usize,
    /// How long a broker may take to confirm. Default 15 s.
    #[serde(deserialize_with = "duration_text::deserialize")]
    pub send_timeout: Duration,
    /// Attempts and waits for a message that the broker refuses. Default: 5 attempts, with waits
    /// that double from 1 s.
    #[serde(deserialize_with = "relay_retry")]
    pub retry: RetryPolicy,
    /// Whether an idle relay on PostgreSQL sleeps until a publisher wakes it. When off, it polls
    /// every 50 ms. Default on.
    pub listen: bool,
}

impl Default for RelaySettings {
    fn default() -> Self {
        Self {
            batch: 1000,
            window: 8000,
            window_bytes: 16 << 20,
            send_timeout: Duration::from_secs(15),
            retry: RetryPolicy::exponential(Duration::from_secs(1), Duration::from_secs(60)),
            listen: true,
        }
    }
}

fn relay_retry<'de, D: Deserializer<'de>>(source: D) -> Result<RetryPolicy, D::Error> {
    RelaySettings::default().retry.read_over(source)
}

/// How long finished rows are kept. Dead letters stay until someone acts.
///
/// Where services share tables, ids follow their own subscription's setting, and the rest the longest.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RetentionSettings {
    /// History of immediate messages; `None` (`"off"`) keeps none. Default 24 h.
    #[serde(deserialize_with = "duration_text::or_off")]
    pub sent: Option<Duration>,
    /// History of delayed messages. Default 24 h.
    #[serde(deserialize_with = "duration_text::or_off")]
    pub sent_delayed: Option<Duration>,
    /// History of recurring messages. Default 24 h.
    #[serde(deserialize_with = "duration_text::or_off")]
    pub sent_recurring: Option<Duration>,
    /// Processed ids. A copy that comes later than this is handled again. Default 30 days.
    #[serde(deserialize_with = "duration_text::deserialize")]
    pub processed: Duration,
    /// Messages that matched no subscription. Default 7 days.
    #[serde(deserialize_with = "duration_text::deserialize")]
    pub unrouted: Duration,
    /// Rows in one delete. Default 5,000.
    pub batch: usize,
    /// The time between sweeps. Default 1 min.
    #[serde(deserialize_with = "duration_text::deserialize")]
    pub interval: Duration,
}

impl Default for RetentionSettings {
    fn default() -> Self {
        Self {
            sent: Some(DAY),
            sent_delayed: Some(DAY),
            sent_recurring: Some(DAY),
            processed: 30 * DAY,
            unrouted: 7 * DAY,
            batch: 5000,
            interval: Duration::from_secs(60),
        }
    }
}
