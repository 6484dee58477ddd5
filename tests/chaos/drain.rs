//! The wait for the backlog, once the faults are over.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use ferrybox::admin::Admin;
use ferrybox::{BoxError, Error};

use crate::bank::Bank;
use crate::cluster::Cluster;
use crate::faults::deploy;
use crate::ledger::Ledger;
use crate::nodes::Node;
use crate::words::{Role, Version};

/// The backlog has not drained if it gets no shorter for this long.
const STALL_LIMIT: Duration = Duration::from_secs(90);
const SHORTEST_REST: Duration = Duration::from_millis(250);
const LONGEST_REST: Duration = Duration::from_secs(15);

/// How far the backlog is from its end. The fields are compared in turn, and not added: `unsettled`
/// grows while the transfers' messages move from the broker to the inbox, and would hide progress.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Distance {
    unapplied: i64,
    steps: Reverse<i64>,
    unsettled: i64,
}

/// Stops the producers, mends everything, and says whether the backlog came to an end.
pub async fn drain(cluster: &mut Cluster) -> Result<bool, BoxError> {
    cluster.nodes.running.retain(|node| node.spec.role != Role::Producer);
    cluster.nodes.running.iter_mut().for_each(Node::thaw);
    while deploy(cluster, Version::Second).await? {}
    println!("{}", cluster.operator.finish().await);
    let (mut least, mut progressed, mut has_ticks) = (None, Instant::now(), false);
    while progressed.elapsed() < STALL_LIMIT {
        has_ticks = has_ticks || cluster.ledger.expect_ticks().await.is_ok();
        let looked = Instant::now();
        match look(cluster).await {
            Ok((true, _)) if has_ticks => return Ok(true),
            Ok((_, distance)) if least.is_none_or(|least| distance < least) => {
                (least, progressed) = (Some(distance), Instant::now());
            }
            _ => {}
        }
        // Counting a large ledger must not take the machine from the nodes.
        cluster.nodes.wait(SHORTEST_REST + LONGEST_REST.min(5 * looked.elapsed())).await?;
    }
    describe_stall(&cluster.ledger).await?;
    Ok(false)
}

/// Says whether all that must be done is done, and how far it is to the end.
async fn look(cluster: &Cluster) -> Result<(bool, Distance), Error> {
    cluster.operator.tidy().await?;
    let bank = Bank(&cluster.ledger);
    let (needed, unapplied) = cluster.ledger.unapplied().await?;
    let (steps, unsettled) = (Reverse(bank.steps().await?), bank.unsettled().await?);
    Ok((needed + unsettled == 0, Distance { unapplied, steps, unsettled }))
}

/// The verdict calls all that is not applied lost. This says where it is, if anywhere.
async fn describe_stall(ledger: &Ledger) -> Result<(), Error> {
    let (events, transfers) = (ledger.unapplied().await?.0, Bank(ledger).unsettled().await?);
    println!(
        "{events} events are not applied, and {transfers} transfers or their messages are open"
    );
    let (pending, waiting) = (ledger.count("@outbox").await?, ledger.count("@waiting").await?);
    println!("the outbox has {pending} messages, and the inbox {waiting}");
    for one in Admin::new(&ledger.database).subscriptions().await? {
        let nodes: Vec<_> =
            one.instances.iter().map(|node| (node.running, &node.cut_off_by)).collect();
        println!(
            "{}: {:?} on the broker, {} keys waiting; each node's calls and fault: {nodes:?}",
            one.name, one.lag, one.waiting_keys
        );
    }
    Ok(())
}
