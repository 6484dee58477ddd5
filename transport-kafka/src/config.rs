use std::collections::BTreeMap;

use ferrybox_core::transport::BrokerUrl;
use ferrybox_core::{Error, ErrorKind};
use rdkafka::ClientConfig;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::KafkaError;

use crate::token::{self, Tokens};

/// librdkafka's other names for a setting. Given both, it would take either.
const ALIASES: [(&str, &str); 10] = [
    ("auto.commit.enable", "enable.auto.commit"),
    ("compression.codec", "compression.type"),
    ("delivery.timeout.ms", "message.timeout.ms"),
    ("max.in.flight", "max.in.flight.requests.per.connection"),
    ("max.partition.fetch.bytes", "fetch.message.max.bytes"),
    ("message.send.max.retries", "retries"),
    ("metadata.broker.list", "bootstrap.servers"),
    ("queue.buffering.max.ms", "linger.ms"),
    ("request.required.acks", "acks"),
    ("sasl.mechanisms", "sasl.mechanism"),
];

/// The settings that have no dot, by which the others are told from the URL's own options.
const ONE_WORD: [&str; 4] = ["acks", "debug", "partitioner", "retries"];

/// With `group.protocol=consumer` the broker decides these, and librdkafka refuses them.
const OF_CLASSIC_GROUPS: [&str; 3] =
    ["partition.assignment.strategy", "session.timeout.ms", "heartbeat.interval.ms"];

/// Settings that would lose or reorder messages if they were changed.
const FIXED: [&str; 8] = [
    "acks",
    "enable.idempotence",
    "delivery.report.only.error",
    "enable.auto.commit",
    "enable.auto.offset.store",
    "enable.partition.eof",
    "group.id",
    "transactional.id",
];

/// Values that would scatter a key, or keep an unconfirmed message for ever.
const HARMFUL: [(&str, &str); 2] = [("partitioner", "random"), ("message.timeout.ms", "0")];

const PRODUCER: [(&str, &str); 8] = [
    ("acks", "all"),
    ("enable.idempotence", "true"),
    // The same partition for a key as Java's producer chooses.
    ("partitioner", "murmur2_random"),
    // A message that has been given up on must not land much later.
    ("message.timeout.ms", "10000"),
    // Sends come in batches already. Only a backlog gains by a linger, and has a producer of its own.
    ("linger.ms", "0"),
    ("allow.auto.create.topics", "false"),
    // The relay's window and the bus bound what is queued.
    ("queue.buffering.max.messages", "1000000"),
    ("socket.nagle.disable", "true"),
];

const STATISTICS_INTERVAL: &str = "statistics.interval.ms";

const CONSUMER: [(&str, &str); 11] = [
    // An offset is stored only once everything before it is settled.
    ("enable.auto.offset.store", "false"),
    ("auto.commit.interval.ms", "500"),
    ("auto.offset.reset", "earliest"),
    ("partition.assignment.strategy", "cooperative-sticky"),
    ("session.timeout.ms", "10000"),
    ("heartbeat.interval.ms", "1000"),
    ("queued.max.messages.kbytes", "16384"),
    // That size counts payloads alone, and a small message takes several times its payload.
    ("queued.min.messages", "10000"),
    ("fetch.queue.backoff.ms", "10"),
    ("fetch.error.backoff.ms", "100"),
    ("socket.nagle.disable", "true"),
];

#[derive(Clone)]
pub(crate) struct Config {
    pub(crate) url: BrokerUrl,
    pub(crate) events: String,
    options: BTreeMap<String, String>,
    pub(crate) token_source: Option<token::Source>,
}

impl Config {
    pub(crate) fn from_url(url: &str) -> Result<Self, Error> {
        let mut url = BrokerUrl::parse(url, &["kafka", "kafkas"])?;
        let mechanism = url.take::<String>("mechanism")?.unwrap_or_else(|| "plain".to_owned());
        let own = url.take_matching(|name| name.contains('.') || ONE_WORD.contains(&name));
        let token_file = url.take_file("token_file")?;
        let uses_tls = url.scheme == "kafkas";
        url.finish(uses_tls)?;
        let events = url.events.clone().unwrap_or_else(|| format!("{}.events", url.prefix));
        url.refuse_path("topic", &events)?;
        if url.user.is_none() && url.password.is_some() {
            let reason = "it has a password and no user; write `user:password@`";
            return Err(Error::new(ErrorKind::Setup, "use the transport URL", reason));
        }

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
        let mut config = Self { url, events, options, token_source: None };
        if let Some(path) = token_file {
            config.use_tokens(token::from_file(path));
        } else if mechanism.eq_ignore_ascii_case("oauthbearer") {
            config.use_oauth();
        }
        own.iter().try_for_each(|(name, value)| config.set(name, value))?;
        Ok(config)
    }

    fn use_oauth(&mut self) {
        let protocol = if self.url.scheme == "kafkas" { "sasl_ssl" } else { "sasl_plaintext" };
        self.options.insert("security.protocol".to_owned(), protocol.to_owned());
        self.options.insert("sasl.mechanism".to_owned(), "OAUTHBEARER".to_owned());
    }

    pub(crate) fn use_tokens(&mut self, source: token::Source) {
        self.use_oauth();
        self.token_source = Some(source);
    }

    pub(crate) fn tokens(&self) -> Tokens {
        Tokens::new(self.token_source.clone())
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.options.get(name).map(String::as_str)
    }

    pub(crate) fn set(&mut self, name: &str, value: &str) -> Result<(), Error> {
        let attempted = format!("use the Kafka setting {name:?}");
        // librdkafka also takes a topic's settings with this prefix.
        let is_known =
            |name: &&str| ClientConfig::new().set(*name, value).create_native_config().is_ok();
        let name = name.strip_prefix("topic.").filter(is_known).unwrap_or(name);
        let name =
            ALIASES.iter().find(|(alias, _)| *alias == name).map_or(name, |(_, usual)| usual);
        if FIXED.contains(&name) || HARMFUL.contains(&(name, value)) {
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

    pub(crate) fn asks_for_statistics(&self) -> bool {
        self.get(STATISTICS_INTERVAL).is_some_and(|millis| millis != "0")
    }

    pub(crate) fn producer(&self) -> ClientConfig {
        let mut config = self.with(&PRODUCER);
        // Nothing else shows that a producer is stranded.
        if !self.asks_for_statistics() {
            config.set(STATISTICS_INTERVAL, "2000");
        }
        config
    }

    pub(crate) fn admin(&self) -> ClientConfig {
        self.with(&[])
    }

    /// A consumer that commits its offsets if it is `durable`.
    pub(crate) fn consumer(&self, group: &str, durable: bool) -> ClientConfig {
        let mut config = self.with(&CONSUMER);
        if self.get("group.protocol").is_some_and(|one| one.eq_ignore_ascii_case("consumer")) {
            for name in OF_CLASSIC_GROUPS {
                config.remove(name);
            }
        }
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
        KafkaError::ClientConfig(_, reason, ..) if reason.contains("OAuth/OIDC") => {
            let way_out =
                "use `Kafka::oauth_token` or `token_file`, or turn on rdkafka's feature `curl`";
            Error::new(ErrorKind::Setup, attempted, format!("{reason}; {way_out}"))
        }
        KafkaError::ClientConfig(_, reason, ..) => Error::new(ErrorKind::Setup, attempted, reason),
        other => Error::new(ErrorKind::Setup, attempted, other),
    }
}
