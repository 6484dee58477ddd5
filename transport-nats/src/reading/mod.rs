//! Reads a subscription's consumers.
//!
//! NATS gives a dead reader's messages to the next one only after their successors. So an ordered
//! shard hands nothing on until it holds all that is unacknowledged (`early`), and goes on for as
//! long as every delivery is its own (`shard`). That alone keeps order. The instances also divide
//! the shards (`members`), so that they do not keep interrupting each other.

mod early;
mod handed;
mod members;
mod pulls;
mod shard;

use std::sync::atomic::Ordering;
use std::time::Duration;

use async_nats::connection::State;
use async_nats::jetstream;
use async_nats::jetstream::consumer::Info;
use async_nats::jetstream::stream::Stream;
use ferrybox_core::bytes::Bytes;
use ferrybox_core::transport::{Sink, SubscriptionSpec};
use ferrybox_core::{BoxError, Error};
use futures_util::StreamExt;
use futures_util::future::{join_all, try_join_all};
use futures_util::stream::FuturesUnordered;
use members::Members;
use shard::Shard;

use crate::client::{Client, unavailable};
use crate::unparsable;

pub(crate) const WATCH_INTERVAL: Duration = Duration::from_secs(3);
const FINISHING_TIME: Duration = Duration::from_secs(3);

fn failed(cause: impl Into<BoxError>) -> Error {
    unavailable("pull from NATS", cause)
}

pub(crate) async fn read(
    client: &Client,
    jetstream: &jetstream::Context,
    stream: &Stream,
    consumers: &[String],
    spec: &SubscriptionSpec,
    sink: &Sink,
) -> Result<(), Error> {
    let (config, connection) = (&client.config, jetstream.client());
    let connects = || connection.statistics().connects.load(Ordering::Relaxed);
    let connects_at_start = connects();
    let is_main = stream.cached_info().config.name != config.names.replay_stream;
    let keeps_order = spec.ordered && spec.durable;
    let infos = infos(stream, consumers).await?;
    let share = spec.prefetch / infos.len().max(1);
    let shard = |info| Shard::new(connection.clone(), config, stream, info, share, sink);
    let mut shards: Vec<_> = infos.iter().map(shard).collect();
    if is_main && client.cut_off.lock().contains(&spec.group) {
        let found = infos.iter().map(|info| unparsable::find(jetstream, info, keeps_order));
        shards.iter_mut().zip(join_all(found).await).for_each(|(shard, found)| shard.adopt(found));
        client.cut_off.lock().remove(&spec.group);
    }
    let mut members = match infos.first().filter(|_| keeps_order) {
        Some(first) => Some(Members::join(connection.clone(), config, first).await?),
        None => None,
    };
    if is_main {
        sink.ready();
    }
    // What was on its way when the connection broke is lost, and so are the pulls.
    let reconnected = async {
        while connects() == connects_at_start {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    };
    let ended = tokio::select! {
        error = run(&mut shards, members.as_mut()) => Err(error),
        error = watch(stream, consumers, Some(sink).filter(|_| is_main)) => Err(error),
        () = reconnected => Err(failed("the connection was lost")),
        () = sink.closed() => Ok(()),
    };
    // If any of this fails, the ack wait does the same.
    let finishing = async {
        join_all(shards.iter_mut().map(Shard::let_go)).await;
        if let Some(members) = members {
            members.leave().await;
        }
        // Flushing only empties the client's buffer. An answer shows that the server has it all.
        connection.request(format!("{}.INFO", config.api()), Bytes::new()).await
    };
    let _ = tokio::time::timeout(FINISHING_TIME, finishing).await;
    if connection.connection_state() != State::Connected || connects() != connects_at_start {
        client.cut_off.lock().insert(spec.group.clone());
    }
    if ended.is_ok() && !spec.durable {
        join_all(consumers.iter().map(|name| stream.delete_consumer(name))).await;
    }
    ended
}

/// Without members, it keeps no order.
async fn run(shards: &mut [Shard<'_>], members: Option<&mut Members>) -> Error {
    let turn = |number| members.as_ref().map(|members| members.turn_at(number));
    let mut running: FuturesUnordered<_> =
        shards.iter_mut().enumerate().map(|(number, shard)| shard.run(turn(number))).collect();
    let ended = tokio::select! {
        Some(ended) = running.next() => ended,
        Some(ended) = async { Some(members?.run().await) } => ended,
        else => return failed("the stream has no shard"),
    };
    let Err(error) = ended;
    error
}

async fn infos(stream: &Stream, consumers: &[String]) -> Result<Vec<Info>, Error> {
    let all = try_join_all(consumers.iter().map(|name| stream.consumer_info(name))).await;
    all.map_err(|cause| unavailable("reach the subscription's consumers", cause))
}

pub(crate) fn unsettled(info: &Info) -> u64 {
    info.num_pending + info.num_ack_pending as u64
}

/// Reports the lag, if it has a sink, until a consumer cannot be reached.
async fn watch(stream: &Stream, consumers: &[String], sink: Option<&Sink>) -> Error {
    loop {
        let lag = match infos(stream, consumers).await {
            Ok(all) => all.iter().map(unsettled).sum(),
            Err(error) => return error,
        };
        sink.inspect(|sink| sink.report_lag(lag));
        tokio::time::sleep(WATCH_INTERVAL).await;
    }
}
