//! The schedule of faults, and the wait for the backlog after it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ferrybox::BoxError;
use ferrybox_tests::proxy::Mode;

use crate::cluster::Cluster;
use crate::ledger::Verdict;
use crate::node::LEASE;
use crate::{Broker, Options, Role, Store};

/// The backlog has not drained if nothing is applied for this long.
const STALL_LIMIT: Duration = Duration::from_secs(120);
/// Copies that were on their way get this long to show up.
const AFTERMATH: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Kill,
    Freeze,
    RestartDatabase,
    CutDatabase,
    StallDatabase,
    RestartBroker,
    CutBroker,
    StallBroker,
}

/// Each fault that this run can have, as often as its weight says.
fn deck(options: &Options) -> Vec<Fault> {
    let server = usize::from(options.database == Store::Postgres);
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
    ];
    weights.into_iter().flat_map(|(fault, weight)| std::iter::repeat_n(fault, weight)).collect()
}

pub async fn run(options: &Options) -> Result<bool, BoxError> {
    let mut cluster = Cluster::start(options).await?;
    let (mut random, mut counts) =
        (fastrand::Rng::with_seed(options.seed), BTreeMap::<Fault, usize>::new());
    let (started, mut cards) = (Instant::now(), Vec::new());
    while started.elapsed().as_secs() < options.seconds
        || counts.values().sum::<usize>() < options.faults
    {
        cluster.wait(Duration::from_millis(random.u64(100..1000))).await?;
        if cards.is_empty() {
            cards = deck(options);
            random.shuffle(&mut cards);
        }
        let Some(fault) = cards.pop() else { break };
        if cause(fault, &mut cluster, &mut random, options).await? {
            *counts.entry(fault).or_default() += 1;
        }
    }
    println!("{counts:?}");

    cluster.nodes.retain(|node| node.role != Role::Producer);
    cluster
        .nodes
        .iter_mut()
        .for_each(|node| node.frozen_until = node.frozen_until.map(|_| Instant::now()));
    let (healed, mut progress) = (Instant::now(), (0, Instant::now()));
    let drained = loop {
        cluster.wait(Duration::from_millis(250)).await?;
        match Verdict::read(&cluster.database).await {
            Ok(verdict) if verdict.lost == 0 => break true,
            Ok(verdict) if verdict.applied > progress.0 => {
                progress = (verdict.applied, Instant::now())
            }
            _ if progress.1.elapsed() > STALL_LIMIT => break false,
            _ => {}
        }
    };
    match drained {
        true => println!("recovered {:.1} s after the last fault", healed.elapsed().as_secs_f64()),
        false => println!("the backlog did not drain"),
    }
    cluster.wait(AFTERMATH).await?;
    let verdict = Verdict::read(&cluster.database).await?;
    println!("{verdict} faults={}", counts.values().sum::<usize>());
    Ok(drained && verdict.holds())
}

/// Says whether the fault could be caused.
async fn cause(
    fault: Fault,
    cluster: &mut Cluster,
    random: &mut fastrand::Rng,
    options: &Options,
) -> Result<bool, BoxError> {
    let (index, lasting) =
        (random.usize(..cluster.nodes.len()), LEASE.mul_f64(0.1 + 2.0 * random.f64().powi(2)));
    match fault {
        Fault::Kill => {
            let role = cluster.nodes.remove(index).role;
            cluster.nodes.insert(index, cluster.spawn(role));
        }
        Fault::Freeze => {
            cluster.nodes[index].process.signal("STOP");
            cluster.nodes[index].frozen_until = Some(Instant::now() + LEASE.mul_f64(1.5) + lasting);
        }
        Fault::RestartDatabase | Fault::RestartBroker => {
            let process = if fault == Fault::RestartDatabase {
                Some("postgres".to_owned())
            } else {
                cluster.broker_leader(options).await
            };
            let Some(process) = process else { return Ok(false) };
            cluster.servers.iter().for_each(|servers| servers.crash(&process));
            // In a cluster, the others get the time to go on without it.
            cluster.wait(if options.cluster { 4 * LEASE } else { lasting }).await?;
            cluster.servers.iter().for_each(|servers| servers.up());
        }
        Fault::CutDatabase | Fault::StallDatabase | Fault::CutBroker | Fault::StallBroker => {
            let set = |cluster: &Cluster, mode| {
                let of_database = matches!(fault, Fault::CutDatabase | Fault::StallDatabase);
                if of_database { &cluster.database_proxy } else { &cluster.broker_proxy }
                    .iter()
                    .for_each(|proxy| proxy.set(mode));
            };
            set(
                cluster,
                if matches!(fault, Fault::CutDatabase | Fault::CutBroker) {
                    Mode::Cut
                } else {
                    Mode::Stall
                },
            );
            cluster.wait(lasting).await?;
            set(cluster, Mode::Pass);
        }
    }
    Ok(true)
}
