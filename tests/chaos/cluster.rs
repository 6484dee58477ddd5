//! The servers, proxies and processes of one run.

use std::time::Duration;

use ferrybox::{BoxError, Database};
use ferrybox_tests::proxy::{Mode, Proxy};
use ferrybox_tests::servers::Private;
use ferrybox_tests::with_option;

use crate::bank::Bank;
use crate::ledger::Ledger;
use crate::nodes::{Build, Nodes};
use crate::operator::Operator;
use crate::{Broker, Options, Store, name_of};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standby {
    Synchronous,
    Lagging,
    /// The broker confirms what the old primary had only once the new one has reused its numbers.
    LaggingBehindSends,
}

pub struct Cluster {
    pub nodes: Nodes,
    pub ledger: Ledger,
    pub operator: Operator,
    pub database_proxy: Option<Proxy>,
    pub broker_proxy: Option<Proxy>,
    pub servers: Option<Private>,
    /// The checker's own way to the primary, which no fault cuts.
    own_proxy: Option<Proxy>,
    _directory: tempfile::TempDir,
}

/// Each try may meet one of the checker's connections to a server that is gone.
async fn persist<T, E>(mut attempt: impl AsyncFnMut() -> Result<T, E>) -> Result<T, E> {
    for _ in 0..20 {
        if let Ok(done) = attempt().await {
            return Ok(done);
        }
    }
    attempt().await
}

impl Cluster {
    pub async fn start(options: &Options) -> Result<Self, BoxError> {
        let (store, broker) = (name_of(&options.database), name_of(&options.transport));
        let has_server = options.database != Store::Sqlite;
        let has_broker = options.transport != Broker::Memory;
        let database_proxy = if has_server { Some(Proxy::new().await) } else { None };
        let own_proxy = if has_server { Some(Proxy::new().await) } else { None };
        let broker_proxy =
            if has_broker && !options.cluster { Some(Proxy::new().await) } else { None };
        let wanted: Vec<_> = [has_server.then_some(&*store), has_broker.then_some(&*broker)]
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
        let url = if has_server {
            variable(&format!("{store}_url"))
        } else {
            directory.path().join("ledger.sqlite").display().to_string()
        };
        let own_url = through(&own_proxy, url.clone());
        let database = Database::new(&own_url)?;
        if !has_server {
            std::fs::File::create(&url)?;
        }
        let mut ledger = Ledger::create(database.clone()).await?;
        Bank(&ledger).create().await?;
        // A silent member is noticed sooner than by default, so that a freeze outlasts that too.
        let transport = match options.transport {
            Broker::Memory => "memory:".to_owned(),
            Broker::Amqp => with_option(&variable("amqp_url"), "heartbeat=2"),
            Broker::Kafka => with_option(
                &variable("kafka_url"),
                "session.timeout.ms=3000&heartbeat.interval.ms=500",
            ),
            Broker::Nats => with_option(&variable("nats_url"), "ack_wait=3&shards=4"),
            Broker::Servicebus => with_option(&variable("servicebus_url"), "lock=5&shards=4"),
        };
        let variables = [
            ("CHAOS_DATABASE", through(&database_proxy, url)),
            ("CHAOS_TRANSPORT", through(&broker_proxy, transport)),
            ("CHAOS_TRANSFERS", options.has_transfers().to_string()),
            ("CHAOS_TENANTS", options.tenants.to_string()),
            ("CHAOS_SQLX", options.sqlx.to_string()),
            ("CHAOS_OUTSIDE", ledger.outside.path().display().to_string()),
        ];
        let mut nodes = Nodes::new(options, variables)?;
        let build = if options.earlier_node.is_some() { Build::Earlier } else { Build::Present };
        nodes.install(build)?;
        nodes.start_half(build).await?;
        if options.upgrade_from.is_none() {
            database.migrate().await?;
            nodes.start_half(build).await?;
        }
        ledger.start_the_clock();
        Ok(Self {
            nodes,
            ledger,
            operator: Operator::new(&database, own_url),
            database_proxy,
            broker_proxy,
            servers,
            own_proxy,
            _directory: directory,
        })
    }

    /// Runs a standby for a while, kills the primary, and leads every node to the standby.
    pub async fn fail_over(&mut self, standby: Standby, after: Duration) -> Result<(), BoxError> {
        let (Some(servers), Some(proxy), Some(own_proxy)) =
            (&mut self.servers, &self.database_proxy, &self.own_proxy)
        else {
            return Err("only PostgreSQL has a standby".into());
        };
        let synchronous = standby == Standby::Synchronous;
        let stalled = self.broker_proxy.as_ref().filter(|_| standby == Standby::LaggingBehindSends);
        servers.start_standby(synchronous);
        stalled.inspect(|broker| broker.set(Mode::Stall));
        self.nodes.wait(after).await?;
        let mut taken = None;
        if !synchronous {
            // What it commits from here on, no node hears of, and so none acknowledges.
            proxy.set(Mode::Cut);
            if stalled.is_some() {
                // New connections wait, as at a pooler, so a relay may meet no error at all.
                tokio::time::sleep(Duration::from_millis(10)).await;
                proxy.set(Mode::Stall);
            }
            taken = Some(persist(async || self.ledger.taken().await).await?);
        }
        servers.promote_standby();
        own_proxy.front(servers.get("POSTGRES_URL"));
        if let Some(taken) = taken {
            persist(async || self.ledger.note_setback(&taken).await).await?;
            persist(async || Bank(&self.ledger).note_setback().await).await?;
        }
        proxy.front(servers.get("POSTGRES_URL"));
        proxy.set(Mode::Pass);
        if let Some(broker) = stalled {
            self.nodes.wait(Duration::from_secs(1)).await?;
            broker.set(Mode::Pass);
        }
        Ok(())
    }

    /// Cuts or stalls the nodes' connections to the database, or else to the broker.
    pub async fn disturb(
        &mut self,
        database: bool,
        mode: Mode,
        lasting: Duration,
    ) -> Result<(), BoxError> {
        let proxy = if database { &self.database_proxy } else { &self.broker_proxy };
        proxy.iter().for_each(|proxy| proxy.set(mode));
        self.nodes.wait(lasting).await?;
        proxy.iter().for_each(|proxy| proxy.set(Mode::Pass));
        Ok(())
    }

    /// The broker process to kill: in a cluster, the leader of the stream or of a partition.
    pub async fn broker_leader(&self, options: &Options) -> Option<String> {
        let (broker, servers) = (name_of(&options.transport), self.servers.as_ref()?);
        let number = match options.transport {
            Broker::Amqp | Broker::Servicebus => return Some(broker),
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
