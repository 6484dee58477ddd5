//! Sets up a subscription's consumers.

use std::time::Duration;

use async_nats::jetstream;
use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, Info, pull};
use async_nats::jetstream::context::ConsumerInfoErrorKind;
use async_nats::jetstream::stream::{ConsumerErrorKind, Stream};
use ferrybox_core::transport::{Sink, SubscriptionSpec};
use ferrybox_core::{Error, ErrorKind, Pattern};
use futures_util::future::try_join_all;

use crate::client::{Client, MOST_IN_FLIGHT, refused, unavailable};
use crate::names::{self, covering_filter};
use crate::reading::{WATCH_INTERVAL, read, unsettled};

/// How long the server keeps a temporary consumer whose process has died.
const TEMPORARY_LIFE: Duration = Duration::from_secs(30);
const UNORDERED_PENDING: i64 = 65_536;
const ORDERED_PENDING: i64 = 512;

pub(crate) async fn consume(
    client: &Client,
    spec: &SubscriptionSpec,
    sink: Sink,
) -> Result<(), Error> {
    let (jetstream, stream, consumers) = set_up(client, spec).await?;
    let main = read(client, &jetstream, &stream, &consumers, spec, &sink);
    if spec.source.is_none() || !spec.durable {
        return main.await;
    }
    let replays = async {
        let name = [names::consumer(&spec.group, None)];
        let stream = jetstream.get_stream_no_info(&client.config.names.replay_stream).await;
        let stream = stream.map_err(|cause| unavailable("look for replays", cause))?;
        let appears = async {
            while let Err(error) = stream.consumer_info(&name[0]).await {
                // No answer comes to a user who may not ask.
                let is_unanswered = error.kind() == ConsumerInfoErrorKind::TimedOut;
                tokio::time::sleep(if is_unanswered {
                    20 * WATCH_INTERVAL
                } else {
                    WATCH_INTERVAL
                })
                .await;
            }
        };
        tokio::select! {
            () = appears => {}
            () = sink.closed() => return Ok(()),
        }
        let stream = jetstream.get_stream(&client.config.names.replay_stream).await;
        let stream = stream.map_err(|cause| unavailable("read the replays", cause))?;
        read(client, &jetstream, &stream, &name, spec, &sink).await
    };
    tokio::try_join!(main, replays).map(drop)
}

async fn set_up(
    client: &Client,
    spec: &SubscriptionSpec,
) -> Result<(jetstream::Context, Stream, Vec<String>), Error> {
    let names = &client.config.names;
    let (jetstream, stream_name, consumers) = match &spec.source {
        Some(source) => {
            (client.jetstream().await?, source, vec![(names::consumer(&spec.group, None), None)])
        }
        None => {
            let connected = client.verified().await?;
            let of_shard =
                |shard| (names::consumer(&spec.group, Some(shard)), Some(names.event(shard, "")));
            let consumers = (0..connected.shards).map(of_shard).collect();
            (connected.jetstream, &names.stream, consumers)
        }
    };
    let stream = client.find_stream(&jetstream, stream_name).await?;
    let stream = stream.ok_or_else(|| {
        unavailable(format!("use the stream {stream_name:?}"), "it does not exist")
    })?;
    // Only at start-up: an old instance that reconnects must not undo a new one's patterns.
    let may_update = !client.updated.lock().contains(&spec.group);
    try_join_all(consumers.iter().map(|(name, subjects)| {
        ensure(client, &stream, spec, name, subjects.as_deref(), may_update)
    }))
    .await?;
    client.updated.lock().insert(spec.group.clone());
    Ok((jetstream, stream, consumers.into_iter().map(|(name, _)| name).collect()))
}

/// `subjects` is the start of the shard's subjects, and `None` on someone else's stream.
async fn ensure(
    client: &Client,
    stream: &Stream,
    spec: &SubscriptionSpec,
    name: &str,
    subjects: Option<&str>,
    may_update: bool,
) -> Result<(), Error> {
    let attempted = format!("set up the consumer {name:?}");
    let mistake = |reason: &str| Err(Error::new(ErrorKind::Setup, &attempted, reason));
    let keeps_order = spec.ordered && spec.durable;
    let filter = |patterns: &[Pattern]| {
        subjects.map(|start| format!("{start}{}", covering_filter(patterns))).unwrap_or_default()
    };
    let mut wanted = pull::Config {
        name: Some(name.to_owned()),
        durable_name: spec.durable.then(|| name.to_owned()),
        deliver_policy: if spec.durable { DeliverPolicy::All } else { DeliverPolicy::New },
        inactive_threshold: if spec.durable { Duration::ZERO } else { TEMPORARY_LIFE },
        filter_subject: filter(&spec.patterns),
        ack_policy: AckPolicy::Explicit,
        ack_wait: client.config.ack_wait,
        max_ack_pending: match keeps_order {
            true => client.config.in_flight.unwrap_or(ORDERED_PENDING),
            false => client.config.max_ack_pending.unwrap_or(UNORDERED_PENDING),
        },
        max_deliver: -1,
        ..Default::default()
    };
    let may_declare = client.config.url.declare || !spec.durable;
    match stream.consumer_info(name).await {
        Ok(info) if !may_declare && keeps_order && !can_keep_order(&info.config) => {
            return mistake(&format!(
                "to keep order, its max_ack_pending must be 1, or up to {MOST_IN_FLIGHT} with the \
                 ack_policy explicit"
            ));
        }
        Ok(info) if !may_declare && info.config.ack_policy == AckPolicy::None => {
            return mistake(
                "it would lose what is not handled yet; its ack_policy must be explicit",
            );
        }
        Ok(Info { config, ack_floor, .. }) => {
            let earlier = subjects.and_then(|start| config.filter_subject.strip_prefix(start));
            let earlier = earlier.and_then(|filter| filter.replace('>', "**").parse().ok());
            if let Some(earlier) = earlier.filter(|_| spec.keeps_earlier_patterns) {
                wanted.filter_subject = filter(&[&spec.patterns[..], &[earlier]].concat());
            }
            // An instance of the first release may be reading it, and keeps order only with 1.
            if keeps_order && client.config.in_flight.is_none() && can_keep_order(&config) {
                wanted.max_ack_pending = config.max_ack_pending;
            }
            let found = (&config.filter_subject, config.max_ack_pending, config.ack_wait);
            if !may_declare
                || !may_update
                || found == (&wanted.filter_subject, wanted.max_ack_pending, wanted.ack_wait)
            {
                return Ok(());
            }
            (wanted.deliver_policy, wanted.max_waiting) =
                (config.deliver_policy, config.max_waiting);
            let gains_wildcard =
                has_wildcard(&wanted.filter_subject) && !has_wildcard(&config.filter_subject);
            if gains_wildcard && is_before_2_10(client).await? {
                return replace(stream, name, wanted, ack_floor.stream_sequence).await;
            }
        }
        Err(error) if error.kind() != ConsumerInfoErrorKind::NotFound => {
            return Err(unavailable(attempted, error));
        }
        Err(_) if !may_declare => return mistake("it does not exist"),
        Err(_) => {
            let model = spec.starts_at.as_deref().map(names::without_dots);
            let model =
                model.map(|model| name.replacen(&names::without_dots(&spec.group), &model, 1));
            if let Some(model) = model
                && let Some(Info { ack_floor, .. }) = find(stream, &model).await?
            {
                let start_sequence = ack_floor.stream_sequence + 1;
                wanted.deliver_policy = DeliverPolicy::ByStartSequence { start_sequence };
            }
        }
    }
    create(stream, wanted, attempted).await
}

pub(crate) async fn create(
    stream: &Stream,
    mut wanted: pull::Config,
    attempted: String,
) -> Result<(), Error> {
    loop {
        let Err(error) = stream.create_consumer(wanted.clone()).await else { return Ok(()) };
        let ConsumerErrorKind::JetStream(cause) = error.kind() else {
            return Err(unavailable(attempted, error));
        };
        let is_beyond_limit =
            cause.error_code() == jetstream::ErrorCode::CONSUMER_MAX_PENDING_ACK_EXCESS;
        if !is_beyond_limit
            || ![UNORDERED_PENDING, ORDERED_PENDING].contains(&wanted.max_ack_pending)
        {
            return Err(refused(attempted, cause));
        }
        // The server then takes its own limit.
        wanted.max_ack_pending = 0;
    }
}

/// A reader that takes over holds all that is unacknowledged in memory.
fn can_keep_order(config: &jetstream::consumer::Config) -> bool {
    let most = if config.ack_policy == AckPolicy::Explicit { MOST_IN_FLIGHT } else { 1 };
    (1..=most).contains(&config.max_ack_pending)
}

fn has_wildcard(filter: &str) -> bool {
    filter.split('.').any(|word| word == "*" || word == ">")
}

async fn is_before_2_10(client: &Client) -> Result<bool, Error> {
    Ok(!client.jetstream().await?.client().is_server_compatible(2, 10, 0))
}

/// NATS 2.9 takes a filter's first wildcard for a plain word until it restarts, and skips every
/// message. A new consumer does not. If this is cut short, the next one starts from the beginning.
async fn replace(
    stream: &Stream,
    name: &str,
    mut wanted: pull::Config,
    acknowledged: u64,
) -> Result<(), Error> {
    let attempted = format!("widen the consumer {name:?}");
    wanted.deliver_policy = DeliverPolicy::ByStartSequence { start_sequence: acknowledged + 1 };
    stream.delete_consumer(name).await.map_err(|error| unavailable(&attempted, error))?;
    create(stream, wanted, attempted).await
}

async fn find(stream: &Stream, name: &str) -> Result<Option<Info>, Error> {
    match stream.consumer_info(name).await {
        Ok(info) => Ok(Some(info)),
        Err(error) if error.kind() == ConsumerInfoErrorKind::NotFound => Ok(None),
        Err(error) => Err(unavailable(format!("look for the consumer {name:?}"), error)),
    }
}

/// Those of a subscription's consumers that exist.
pub(crate) async fn all_of(stream: &Stream, spec: &SubscriptionSpec) -> Result<Vec<Info>, Error> {
    if spec.source.is_some() {
        return Ok(Vec::from_iter(find(stream, &names::consumer(&spec.group, None)).await?));
    }
    let mut found = Vec::new();
    while let Some(info) =
        find(stream, &names::consumer(&spec.group, Some(found.len() as u32))).await?
    {
        found.push(info);
    }
    Ok(found)
}

pub(crate) async fn backlog(
    client: &Client,
    spec: &SubscriptionSpec,
) -> Result<Option<u64>, Error> {
    let name = spec.source.as_ref().unwrap_or(&client.config.names.stream);
    let Some(stream) = client.find_stream(&client.jetstream().await?, name).await? else {
        return Ok(None);
    };
    let consumers = all_of(&stream, spec).await?;
    Ok((!consumers.is_empty()).then(|| consumers.iter().map(unsettled).sum()))
}
