//! The servers, proxies and processes of one run.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use ferrybox::{BoxError, Database};
use ferrybox_tests::proxy::Proxy;
use ferrybox_tests::servers::{Private, Process};
use ferrybox_tests::with_option;

use crate::{Broker, Options, Role, Store, ledger, name_of};

pub struct Node {
    pub role: Role,
    pub process: Process,
    pub frozen_until: Option<Instant>,
}

pub struct Cluster {
    pub nodes: Vec<Node>,
    /// The checker's own way in, past the proxy.
    pub database: Database,
    pub database_proxy: Option<Proxy>,
    pub broker_proxy: Option<Proxy>,
    pub servers: Option<Private>,
    command: Box<dyn Fn(Role) -> Command>,
    _directory: tempfile::TempDir,
}

impl Cluster {
    pub async fn start(options: &Options) -> Result<Self, BoxError> {
        let (on_postgres, broker) =
            (options.database == Store::Postgres, name_of(&options.transport));
        let has_broker = options.transport != Broker::Memory;
        let database_proxy = if on_postgres { Some(Proxy::new().await) } else { None };
        let broker_proxy =
            if has_broker && !options.cluster { Some(Proxy::new().await) } else { None };
        let wanted: Vec<_> = [on_postgres.then_some("postgres"), has_broker.then_some(&*broker)]
            .into_iter()
            .flatten()
            .collect();
        let setting = match &broker_proxy {
            Some(proxy) => ("ADVERTISED_PORT", proxy.port().to_string()),
            None => ("NODES", "3".to_owned()),
        };
        let servers = (!wanted.is_empty()).then(|| Private::start(&wanted, &[setting]));
        let variable = |name: &str| {
            servers
                .as_ref()
                .map(|servers| servers.get(&name.to_uppercase()).to_owned())
                .unwrap_or_default()
        };
        let through = |proxy: &Option<Proxy>, url: String| {
            proxy.as_ref().map(|proxy| proxy.front(&url)).unwrap_or(url)
        };

        let directory = tempfile::tempdir()?;
        let url = if on_postgres {
            variable("postgres_url")
        } else {
            directory.path().join("ledger.sqlite").display().to_string()
        };
        let database = Database::new(&url)?;
        database.migrate().await?;
        ledger::create(&database).await?;
        let url = through(&database_proxy, url);
        // A silent member is noticed sooner than by default, so that a freeze outlasts that too.
        let transport = match options.transport {
            Broker::Memory => "memory:".to_owned(),
            Broker::Amqp => with_option(&variable("amqp_url"), "heartbeat=2"),
            Broker::Kafka => with_option(
                &variable("kafka_url"),
                "session.timeout.ms=3000&heartbeat.interval.ms=500",
            ),
            Broker::Nats => with_option(&variable("nats_url"), "ack_wait=3&shards=4"),
        };
        let (program, transport) = (std::env::current_exe()?, through(&broker_proxy, transport));
        let command = Box::new(move |role| {
            let mut command = Command::new(&program);
            command.args(std::env::args_os().skip(1)).args(["--role", &name_of(&role)]);
            command
                .env("CHAOS_DATABASE", &url)
                .env("CHAOS_TRANSPORT", &transport)
                .stdin(Stdio::piped())
                .stdout(Stdio::piped());
            command
        });
        let mut cluster = Self {
            nodes: Vec::new(),
            database,
            database_proxy,
            broker_proxy,
            servers,
            command,
            _directory: directory,
        };
        // What is sent before a subscription exists is unrouted, so the consumers come first.
        for role in [
            Role::Consumer,
            Role::Consumer,
            Role::Relay,
            Role::Relay,
            Role::Producer,
            Role::Producer,
        ] {
            let mut node = cluster.spawn(role);
            if role == Role::Consumer && node.process.line() != "ready" {
                return Err("a consumer did not start".into());
            }
            cluster.nodes.push(node);
        }
        Ok(cluster)
    }

    pub fn spawn(&self, role: Role) -> Node {
        Node { role, process: Process::spawn(&mut (self.command)(role)), frozen_until: None }
    }

    /// Lets time pass, resumes each frozen node when it is due, and fails if a node has ended.
    pub async fn wait(&mut self, duration: Duration) -> Result<(), BoxError> {
        let end = Instant::now() + duration;
        while Instant::now() < end {
            for node in &mut self.nodes {
                if node.frozen_until.take_if(|until| *until <= Instant::now()).is_some() {
                    node.process.signal("CONT");
                }
                if node.process.has_ended() {
                    return Err(format!("a {} ended by itself", name_of(&node.role)).into());
                }
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }

    /// The broker process to kill: in a cluster, the leader of the stream or of a partition.
    pub async fn broker_leader(&self, options: &Options) -> Option<String> {
        let (broker, servers) = (name_of(&options.transport), self.servers.as_ref()?);
        let number = match options.transport {
            Broker::Amqp => return Some(broker),
            _ if !options.cluster => "1".to_owned(),
            Broker::Kafka => {
                use rdkafka::consumer::{BaseConsumer, Consumer};
                let addresses = servers.get("KAFKA_URL").trim_start_matches("kafka://");
                let client: BaseConsumer = rdkafka::ClientConfig::new()
                    .set("bootstrap.servers", addresses)
                    .create()
                    .ok()?;
                let metadata =
                    client.fetch_metadata(Some("ferrybox.events"), Duration::from_secs(10)).ok()?;
                fastrand::choice(metadata.topics().first()?.partitions())?.leader().to_string()
            }
            _ => {
                let client =
                    async_nats::connect(servers.get("NATS_URL").split(',').next()?).await.ok()?;
                let stream =
                    async_nats::jetstream::new(client).get_stream("FERRYBOX").await.ok()?;
                stream
                    .cached_info()
                    .cluster
                    .as_ref()?
                    .leader
                    .as_ref()?
                    .trim_start_matches("node-")
                    .to_owned()
            }
        };
        Some(format!("{broker}.{number}"))
    }
}
