//! Runs a ledger across real processes, harms them by a seeded schedule, and checks from the
//! application's own tables that nothing was lost, repeated or reordered.

mod bank;
mod cluster;
mod drain;
mod faults;
mod ledger;
mod nodes;
mod operator;
mod run;
mod words;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};

use crate::faults::Fault;
use crate::words::Without;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Broker {
    Memory,
    Amqp,
    Kafka,
    Nats,
    /// On the stand-in
    Servicebus,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Store {
    Postgres,
    Sqlite,
    Mysql,
}

/// Checks ferrybox's guarantees under faults. It harms only processes that it started.
#[derive(Clone, Parser)]
#[command(name = "scripts/chaos")]
struct Options {
    #[arg(long, default_value = "memory")]
    transport: Broker,
    #[arg(long, default_value = "postgres")]
    database: Store,
    /// Reach PostgreSQL through sqlx
    #[arg(long, conflicts_with_all = ["database", "commit"])]
    sqlx: bool,
    /// For how long to cause faults
    #[arg(long, default_value_t = 60)]
    seconds: u64,
    /// Go on until there have been at least this many faults, too
    #[arg(long, default_value_t = 0)]
    faults: usize,
    /// Decides the faults and their order; by default a new one
    #[arg(long, default_value_t = fastrand::u64(..1_000_000), hide_default_value = true)]
    seed: u64,
    /// Run three Kafka or NATS nodes, and kill their leader
    #[arg(long)]
    cluster: bool,
    /// Give up a guarantee, to see the check fail
    #[arg(long)]
    without: Option<Without>,
    /// Events a second, on 10,000 keys, in a release build; by default 40, on 40 keys
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// The rows that a relay holds. A small window is often full
    #[arg(long)]
    window: Option<usize>,
    /// Leave out the transfers that run as sagas
    #[arg(long)]
    no_transfers: bool,
    /// Turn on fair shares, limits and breakers, and pause tenants too
    #[arg(long, conflicts_with = "commit")]
    tenants: bool,
    /// Cause only these faults
    #[arg(long, value_delimiter = ',')]
    only: Vec<Fault>,
    /// Start with nodes of this commit, migrate, add as many of the present ones, and replace the first
    #[arg(long, value_name = "COMMIT", group = "commit", requires = "earlier_node")]
    upgrade_from: Option<String>,
    /// Build every node from this commit, to see what it gets wrong
    #[arg(long, value_name = "COMMIT", group = "commit", requires = "earlier_node")]
    built_from: Option<String>,
    /// What scripts/chaos has built from that commit
    #[arg(long, hide = true, requires = "commit")]
    earlier_node: Option<PathBuf>,
}

impl Options {
    /// An earlier release has no sagas, and a consumer that gives up a guarantee shows enough.
    fn has_transfers(&self) -> bool {
        !self.no_transfers && self.earlier_node.is_none() && self.without.is_none()
    }
}

fn name_of(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

#[tokio::main(worker_threads = 2)]
async fn main() -> Result<ExitCode, ferrybox::BoxError> {
    let options = Options::parse();
    if options.cluster && !matches!(options.transport, Broker::Kafka | Broker::Nats) {
        return Err("--cluster needs --transport kafka or --transport nats".into());
    }
    if options.database == Store::Mysql && options.earlier_node.is_some() {
        return Err("the first release has no MySQL".into());
    }
    println!(
        "transport={} database={} seed={}",
        name_of(&options.transport),
        name_of(&options.database),
        options.seed
    );
    // Returning, unlike dying of the signal, stops the servers and the nodes.
    let mut terminated = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
    tokio::select! {
        passed = run::run(&options) => Ok(if passed? { ExitCode::SUCCESS } else { ExitCode::FAILURE }),
        _ = tokio::signal::ctrl_c() => Err("interrupted".into()),
        _ = terminated.recv() => Err("terminated".into()),
    }
}
