use std::collections::BTreeMap;

use ferrybox_core::transport::BrokerUrl;
use ferrybox_core::{Error, ErrorKind};
use rdkafka::ClientConfig;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::KafkaError;

/// Settings that would lose or reorder messages if they were changed.
const FIXED: [&str; 9] = [
    "acks",
    "request.required.acks",
    "enable.idempotence",
    "delivery.report.only.error",
    "enable.auto.commit",
    "enable.auto.offset.store",
    "enable.partition.eof",
    "group.id",
    "transactional.id",
];

/// Values that would scatter a key, or keep an unconfirmed message for ever.
const HARMFUL: [(&str, &str); 3] =
    [("partitioner", "random"), ("message.timeout.ms", "0"), ("delivery.timeout.ms", "0")];

const PRODUCER: [(&str, &str); 8] = [
    ("acks", "all"),
    ("enable.idempotence", "true"),
    // The same partition for a key as Java's producer chooses.
    ("partitioner", "murmur2_random"),
    // A message that has been given up on must not land much later.
    ("message.timeout.ms", "10000"),
    ("linger.ms", "1"),
    ("allow.auto.create.topics", "false"),
    // The relay's window and the bus bound what is queued.
    ("queue.buffering.max.messages", "1000000"),
    ("socket.nagle.disable", "true"),
];

const CONSUMER: [(&str, &str); 10] = [
    // An offset is stored only once everything before it is settled.
    ("enable.auto.offset.store", "false"),
    ("auto.commit.interval.ms", "500"),
    ("auto.offset.reset", "earliest"),
    ("partition.assignment.strategy", "cooperative-sticky"),
    ("session.timeout.ms", "10000"),
    ("heartbeat.interval.ms", "1000"),
    ("queued.max.messages.kbytes", "16384"),
    ("fetch.queue.backoff.ms", "10"),
    ("fetch.error.backoff.ms", "100"),
    ("socket.nagle.disable", "true"),
];

#[derive(Clone)]
pub(crate) struct Config {
    pub(crate) url: BrokerUrl,
    pub(crate) events: String,
    options: BTreeMap<String, String>,
}

impl Config {
    pub(crate) fn from_url(url: &str) -> Result<Self, Error> {
        let mut url = BrokerUrl::parse(url, &["kafka", "kafkas"])?;
        let mechanism = url.take::<String>("mechanism")?.unwrap_or_else(|| "plain".to_owned());
        let own = url
            .take_matching(|name| name.contains('.') || FIXED.contains(&name) || name == "debug");
        let uses_tls = url.scheme == "kafkas";
        url.finish(uses_tls)?;

        let protocol = match (url.user.is_some(), uses_tls) {
            (false, false) => "plaintext",
            (false, true) => "ssl",
            (true, false) => "sasl_plaintext",
            (true, true) => "sasl_ssl",
        };
        let path = |path: &std::path::PathBuf| path.to_string_lossy().into_owned();
        let options = [
            ("bootstrap.servers", Some(url.host_ports(9092).join(","))),
            ("client.id", Some("ferrybox".to_owned())),
            ("reconnect.backoff.max.ms", Some("1000".to_owned())),
            ("security.protocol", Some(protocol.to_owned())),
            ("sasl.mechanism", url.user.as_ref().map(|_| mechanism.to_ascii_uppercase())),
            ("sasl.username", url.user.clone()),
            ("sasl.password", url.password.clone()),
            ("ssl.ca.location", url.ca.as_ref().map(path)),
            (
                "ssl.certificate.location",
                url.identity.as_ref().map(|(certificate, _)| path(certificate)),
            ),
            ("ssl.key.location", url.identity.as_ref().map(|(_, key)| path(key))),
        ];
        let options = options
            .into_iter()
            .filter_map(|(name, value)| Some((name.to_owned(), value?)))
            .collect();
        let events = url.events.clone().unwrap_or_else(|| format!("{}.events", url.prefix));
        let mut config = Self { url, events, options };
        own.iter().try_for_each(|(name, value)| config.set(name, value))?;
        Ok(config)
    }

    pub(crate) fn set(&mut self, name: &str, value: &str) -> Result<(), Error> {
        let attempted = format!("use the Kafka setting {name:?}");
        // librdkafka also takes a topic's settings with this prefix.
        let plain = name.strip_prefix("topic.").unwrap_or(name);
        if FIXED.contains(&plain) || HARMFUL.contains(&(plain, value)) {
            return Err(Error::new(
                ErrorKind::Setup,
                attempted,
                "ferrybox's guarantees depend on it",
            ));
        }
        ClientConfig::new()
            .set(name, value)
            .create_native_config()
            .map_err(|error| bad_setting(&attempted, error))?;
        self.options.insert(name.to_owned(), value.to_owned());
        Ok(())
    }

    fn with(&self, defaults: &[(&str, &str)]) -> ClientConfig {
        let mut config = ClientConfig::new();
        let own = self.options.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        for (name, value) in defaults.iter().copied().chain(own) {
            config.set(name, value);
        }
        if !self.options.contains_key("debug") {
            config.set_log_level(RDKafkaLogLevel::Warning);
        }
        config
    }

    pub(crate) fn producer(&self) -> ClientConfig {
        self.with(&PRODUCER)
    }

    pub(crate) fn admin(&self) -> ClientConfig {
        self.with(&[])
    }

    /// A consumer that commits its offsets if it is `durable`.
    pub(crate) fn consumer(&self, group: &str, durable: bool) -> ClientConfig {
        let mut config = self.with(&CONSUMER);
        config.set("group.id", format!("{}.{group}", self.url.prefix));
        config.set("enable.auto.commit", durable.to_string());
        config
    }

    /// Has a consumer log one more of librdkafka's debugging contexts. Says whether the user has
    /// asked for any.
    pub(crate) fn add_debugging(&self, config: &mut ClientConfig, context: &str) -> bool {
        let asked = self.options.get("debug");
        config.set("debug", asked.map_or(context.to_owned(), |asked| format!("{asked},{context}")));
        config.set_log_level(RDKafkaLogLevel::Debug);
        asked.is_some()
    }
}

/// librdkafka's own error quotes the value, which may be a password.
pub(crate) fn bad_setting(attempted: &str, error: KafkaError) -> Error {
    match error {
        KafkaError::ClientConfig(_, reason, ..) => Error::new(ErrorKind::Setup, attempted, reason),
        other => Error::new(ErrorKind::Setup, attempted, other),
    }
}
