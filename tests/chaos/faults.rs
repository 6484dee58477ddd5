//! The faults, and how each is caused.

use std::time::Duration;

use clap::ValueEnum;
use ferrybox::BoxError;
use ferrybox::admin::State;
use ferrybox_tests::proxy::Mode;

use crate::cluster::{Cluster, Standby};
use crate::nodes::Spec;
use crate::operator::{SUBSCRIPTIONS, TENANTS};
use crate::words::{LEASE, Role, Version};
use crate::{Broker, Options, Store, name_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Fault {
    Kill,
    Freeze,
    RestartDatabase,
    CutDatabase,
    StallDatabase,
    RestartBroker,
    CutBroker,
    StallBroker,
    Deploy,
    FailOver,
    FailOverLagging,
    FailOverWhileSending,
    SlowPublisher,
    OldSnapshot,
    Pause,
    RetryNow,
    Replay,
}

impl Fault {
    /// Whether nodes of the first release get through it, and its tables allow it.
    pub fn suits_earlier_nodes(self) -> bool {
        let fails_over =
            matches!(self, Self::FailOver | Self::FailOverLagging | Self::FailOverWhileSending);
        !fails_over && !matches!(self, Self::Deploy | Self::Pause | Self::RetryNow | Self::Replay)
    }
}

/// Each fault that this run can have, as often as its weight says.
pub fn deck(options: &Options) -> Vec<Fault> {
    let server = usize::from(options.database != Store::Sqlite);
    let standby = usize::from(options.database == Store::Postgres);
    let (broker, proxy) =
        (usize::from(options.transport != Broker::Memory), usize::from(!options.cluster));
    let weights = [
        (Fault::Kill, 20),
        (Fault::Freeze, 7),
        (Fault::RestartDatabase, server),
        (Fault::CutDatabase, 3 * server),
        (Fault::StallDatabase, 2 * server),
        (Fault::RestartBroker, broker * if options.cluster { 4 } else { 1 }),
        (Fault::CutBroker, 3 * broker * proxy),
        (Fault::StallBroker, 2 * broker * proxy),
        (Fault::Deploy, 6),
        (Fault::FailOver, standby),
        (Fault::FailOverLagging, standby),
        (Fault::FailOverWhileSending, standby * broker * proxy),
        (Fault::SlowPublisher, 3 * server),
        (Fault::OldSnapshot, 2 * server),
        (Fault::Pause, 4),
        (Fault::RetryNow, 4),
        (Fault::Replay, 3),
    ];
    weights
        .into_iter()
        .filter(|(fault, _)| options.only.is_empty() || options.only.contains(fault))
        .flat_map(|(fault, weight)| std::iter::repeat_n(fault, weight))
        .collect()
}

/// Says whether the fault could be caused.
pub async fn cause(
    fault: Fault,
    cluster: &mut Cluster,
    random: &mut fastrand::Rng,
    options: &Options,
) -> Result<bool, BoxError> {
    let index = random.usize(..cluster.nodes.running.len());
    let lasting = LEASE.mul_f64(0.1 + 2.0 * random.f64().powi(2));
    let long = Duration::from_secs(random.u64(3..15));
    match fault {
        Fault::Kill => cluster.nodes.kill(index),
        Fault::Freeze => cluster.nodes.running[index].freeze(LEASE.mul_f64(1.5) + lasting),
        Fault::RestartDatabase | Fault::RestartBroker => {
            let process = if fault == Fault::RestartDatabase {
                Some(name_of(&options.database))
            } else {
                cluster.broker_leader(options).await
            };
            let Some(process) = process else { return Ok(false) };
            cluster.servers.iter().for_each(|servers| servers.crash(&process));
            // In a cluster, the others get the time to go on without it.
            cluster.nodes.wait(if options.cluster { 4 * LEASE } else { lasting }).await?;
            cluster.servers.iter().for_each(|servers| servers.up());
        }
        Fault::CutDatabase => cluster.disturb(true, Mode::Cut, lasting).await?,
        Fault::StallDatabase => cluster.disturb(true, Mode::Stall, lasting).await?,
        Fault::CutBroker => cluster.disturb(false, Mode::Cut, lasting).await?,
        Fault::StallBroker => cluster.disturb(false, Mode::Stall, lasting).await?,
        Fault::Deploy => {
            let wanted = if random.u8(..3) == 0 { Version::First } else { Version::Second };
            let other = if wanted == Version::First { Version::Second } else { Version::First };
            return Ok(deploy(cluster, wanted).await? || deploy(cluster, other).await?);
        }
        Fault::FailOver => cluster.fail_over(Standby::Synchronous, lasting).await?,
        Fault::FailOverLagging => cluster.fail_over(Standby::Lagging, lasting).await?,
        Fault::FailOverWhileSending => {
            cluster.fail_over(Standby::LaggingBehindSends, lasting).await?;
        }
        Fault::SlowPublisher => cluster.operator.publish_slowly(long),
        Fault::OldSnapshot => cluster.operator.hold_a_snapshot(long),
        Fault::Pause if options.tenants && random.bool() => {
            cluster.operator.pause_tenant(TENANTS[random.usize(..TENANTS.len())], lasting);
        }
        Fault::Pause => {
            cluster.operator.pause(SUBSCRIPTIONS[random.usize(..SUBSCRIPTIONS.len())], lasting);
        }
        Fault::RetryNow => {
            let states = [State::Waiting, State::Pending, State::Scheduled];
            cluster.operator.retry_now(states[random.usize(..states.len())]);
        }
        Fault::Replay => cluster.operator.replay(),
    }
    Ok(true)
}

/// Replaces one consumer by this version, if any has the other.
pub async fn deploy(cluster: &mut Cluster, version: Version) -> Result<bool, BoxError> {
    let found = cluster.nodes.find(|spec| spec.role == Role::Consumer && spec.version != version);
    let Some((index, spec)) = found else { return Ok(false) };
    cluster.nodes.replace(index, Spec { version, ..spec }).await?;
    // From the first node that takes the new type on, it is published, through every rollback.
    let publish_extra = "update switches set takes_extra = 1";
    while cluster
        .ledger
        .write(publish_extra.to_owned())
        .await
        .is_err_and(|error| error.is_transient())
    {
        cluster.nodes.wait(Duration::from_millis(100)).await?;
    }
    Ok(true)
}
