//! The course of a run: faults, perhaps an upgrade among them, and the verdict.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ferrybox::BoxError;

use crate::Options;
use crate::bank::Bank;
use crate::cluster::Cluster;
use crate::drain::drain;
use crate::faults::{Fault, cause, deck};
use crate::nodes::{Build, Spec};

/// Copies that were on their way get this long to show up.
const AFTERMATH: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Upgrade {
    Ahead,
    Migrated,
    Done,
}

/// Says whether the guarantees held.
pub async fn run(options: &Options) -> Result<bool, BoxError> {
    if deck(options).is_empty() {
        return Err("none of these faults can happen to this database and transport".into());
    }
    let mut cluster = Cluster::start(options).await?;
    let started = Instant::now();
    let counts = harm(&mut cluster, options).await?;
    let seconds = started.elapsed().as_secs_f64();
    println!("{counts:?}");

    let healed = Instant::now();
    let drained = drain(&mut cluster).await?;
    match drained {
        true => println!("recovered {:.1} s after the last fault", healed.elapsed().as_secs_f64()),
        false => println!("the backlog did not drain"),
    }
    cluster.nodes.wait(AFTERMATH).await?;
    let (ledger, faults) = (&cluster.ledger, counts.values().sum::<usize>());
    let verdict = ledger.verdict().await?;
    let (sent, ids) = (ledger.count("@sent").await?, ledger.count("@processed").await?);
    println!("the cleaner has left {sent} rows of history and {ids} ids");
    println!("{:.0} events a second for {seconds:.0} s", verdict.committed as f64 / seconds);
    let mut is_whole = true;
    if options.has_transfers() {
        let audit = Bank(ledger).audit().await?;
        println!("{audit}");
        is_whole = audit.holds();
    }
    println!("{verdict} faults={faults}");
    Ok(drained && verdict.holds() && is_whole)
}

async fn harm(
    cluster: &mut Cluster,
    options: &Options,
) -> Result<BTreeMap<Fault, usize>, BoxError> {
    let (mut random, mut counts) = (fastrand::Rng::with_seed(options.seed), BTreeMap::new());
    let (started, mut cards) = (Instant::now(), Vec::new());
    let mut upgrade = if options.upgrade_from.is_some() { Upgrade::Ahead } else { Upgrade::Done };
    loop {
        let share = |done: f64, wanted: f64| if wanted > 0.0 { done / wanted } else { 1.0 };
        let progress = share(started.elapsed().as_secs_f64(), options.seconds as f64)
            .min(share(counts.values().sum::<usize>() as f64, options.faults as f64));
        // The rest of the schedule may hold no fault that can be caused before the upgrade.
        let is_overdue = started.elapsed().as_secs() > options.seconds && counts.is_empty();
        match upgrade {
            Upgrade::Ahead if progress > 0.25 || is_overdue => upgrade = migrate(cluster).await?,
            Upgrade::Migrated if progress > 0.7 || is_overdue => upgrade = renew(cluster).await?,
            Upgrade::Done if progress >= 1.0 => return Ok(counts),
            _ => {}
        }
        cluster.nodes.wait(Duration::from_millis(random.u64(100..1000))).await?;
        if cards.is_empty() {
            cards = deck(options);
            cards.retain(|fault| upgrade == Upgrade::Done || fault.suits_earlier_nodes());
            random.shuffle(&mut cards);
        }
        let Some(fault) = cards.pop() else { continue };
        if cause(fault, cluster, &mut random, options).await? {
            *counts.entry(fault).or_default() += 1;
        }
    }
}

/// Migrates beside the earlier nodes, and starts the present half.
async fn migrate(cluster: &mut Cluster) -> Result<Upgrade, BoxError> {
    let (database, started) = (cluster.ledger.database.clone(), Instant::now());
    let migration = tokio::spawn(async move {
        // A connection of the checker's may have ended with an earlier fault.
        if database.migrate().await.is_ok() { Ok(()) } else { database.migrate().await }
    });
    while !migration.is_finished() {
        cluster.nodes.wait(Duration::from_millis(20)).await?;
    }
    migration.await??;
    println!("migrated in {:.1} s", started.elapsed().as_secs_f64());
    cluster.nodes.start_half(Build::Present).await?;
    Ok(Upgrade::Migrated)
}

async fn renew(cluster: &mut Cluster) -> Result<Upgrade, BoxError> {
    while let Some((index, spec)) = cluster.nodes.find(|spec| spec.build == Build::Earlier) {
        cluster.nodes.replace(index, Spec { build: Build::Present, ..spec }).await?;
    }
    println!("replaced the earlier nodes");
    Ok(Upgrade::Done)
}
