//! The exchanges and queues.
//!
//! ```text
//! ferrybox.events ──patterns──▶ ferrybox.NAME ──shard header──▶ ferrybox.NAME:0 … :3
//!                                     ├── no such header ──▶ ferrybox.NAME:fallback ──▶ :0
//!                                     └── if unordered ──▶ ferrybox.NAME:all
//! ```

use std::sync::atomic::Ordering::Relaxed;

use ferrybox_core::transport::SubscriptionSpec;
use ferrybox_core::{Error, ErrorKind};
use lapin::options::{ExchangeDeclareOptions, QueueDeclareOptions};
use lapin::protocol::AMQPSoftError;
use lapin::types::FieldTable;
use lapin::{Channel, Connection, ExchangeKind};

use crate::connect::{Config, failed, short, soft_error};
use crate::queue::{declare_queue, name};
use crate::wire::{SHARD_HEADER, text};
use crate::{bindings, probe};

/// The queues that a subscription reads.
#[derive(Default)]
pub(crate) struct Queues {
    /// Each is read by one instance at a time.
    pub(crate) shards: Vec<String>,
    /// Every instance reads it.
    pub(crate) shared: Option<String>,
    /// It never has a message. Its consumers are the live instances.
    pub(crate) members: Option<String>,
    /// Beside someone else's queue, one of its own. It takes the replays, and the one instance that
    /// gets its messages has the turn to read the other.
    pub(crate) own: Option<String>,
}

pub(crate) async fn open(connection: &Connection) -> Result<Channel, Error> {
    connection.create_channel().await.map_err(|cause| failed("open a channel", cause))
}

/// The queue's counts. It fails, and closes the channel, if there is no such queue.
pub(crate) async fn inspect(
    channel: &Channel,
    queue: &str,
) -> Result<Result<lapin::Queue, lapin::Error>, Error> {
    let passive = QueueDeclareOptions { passive: true, ..Default::default() };
    Ok(channel.queue_declare(short(queue)?, passive, FieldTable::default()).await)
}

pub(crate) async fn open_confirming(connection: &Connection) -> Result<Channel, Error> {
    let channel = open(connection).await?;
    let selected = channel.confirm_select(Default::default()).await;
    selected.map(|()| channel).map_err(|cause| failed("ask for confirmations", cause))
}

/// How many messages are ready in the queue, if it exists.
pub(crate) async fn length(connection: &Connection, queue: &str) -> Result<Option<u32>, Error> {
    match inspect(&open(connection).await?, queue).await? {
        Ok(counts) => Ok(Some(counts.message_count())),
        Err(error) if soft_error(&error) == Some(&AMQPSoftError::NOTFOUND) => Ok(None),
        Err(cause) => Err(failed(format!("look for the queue {queue:?}"), cause)),
    }
}

/// How many messages are ready in a subscription's queues, if it has any.
pub(crate) async fn backlog(
    config: &Config,
    connection: &Connection,
    spec: &SubscriptionSpec,
) -> Result<Option<u64>, Error> {
    let part = |part: &str| name(config, &spec.group, Some(part));
    if spec.source.is_some() || !spec.ordered {
        let queue = spec.source.clone().unwrap_or_else(|| part("all"));
        return Ok(length(connection, &queue).await?.map(u64::from));
    }
    let mut total = None;
    for shard in 0..config.shards {
        let Some(ready) = length(connection, &part(&shard.to_string())).await? else { break };
        *total.get_or_insert(0) += u64::from(ready);
    }
    Ok(total)
}

/// Whether the queue exists. If the broker will not say, it is as `expected`.
async fn exists(connection: &Connection, queue: &str, expected: bool) -> Result<bool, Error> {
    match length(connection, queue).await {
        Err(error) if error.kind() == ErrorKind::Denied => Ok(expected),
        length => Ok(length?.is_some()),
    }
}

/// Makes sure of an exchange to publish to: one of any kind that exists, or else a new topic exchange.
pub(crate) async fn ensure_exchange(
    config: &Config,
    connection: &Connection,
    exchange: &str,
) -> Result<(), Error> {
    // Looking first would log an error at the first start.
    if config.url.declare
        && exchange == config.events
        && !config.only_looks_for_events.load(Relaxed)
    {
        let (channel, kind) = (open(connection).await?, ExchangeKind::Topic);
        match declare_exchange(&channel, exchange, kind, FieldTable::default()).await {
            Err(error) if !error.is_transient() => {
                config.only_looks_for_events.store(true, Relaxed)
            }
            declared => return declared,
        }
    }
    let passive = ExchangeDeclareOptions { passive: true, ..Default::default() };
    let attempted = || format!("use the exchange {exchange:?}");
    match open(connection)
        .await?
        .exchange_declare(short(exchange)?, ExchangeKind::Topic, passive, FieldTable::default())
        .await
    {
        Ok(()) => Ok(()),
        // Newer servers let only some users look. Using it will tell.
        Err(cause)
            if soft_error(&cause) == Some(&AMQPSoftError::ACCESSREFUSED)
                && exchange == config.events =>
        {
            Ok(())
        }
        Err(cause) if soft_error(&cause) != Some(&AMQPSoftError::NOTFOUND) => {
            Err(failed(attempted(), cause))
        }
        Err(_) if !config.url.declare => {
            Err(Error::new(ErrorKind::Setup, attempted(), "it does not exist"))
        }
        Err(_) => {
            declare_exchange(
                &open(connection).await?,
                exchange,
                ExchangeKind::Topic,
                FieldTable::default(),
            )
            .await
        }
    }
}

async fn declare_exchange(
    channel: &Channel,
    name: &str,
    kind: ExchangeKind,
    arguments: FieldTable,
) -> Result<(), Error> {
    let durable = ExchangeDeclareOptions { durable: true, ..Default::default() };
    let declared = channel.exchange_declare(short(name)?, kind, durable, arguments).await;
    declared.map_err(|cause| failed(format!("declare the exchange {name:?}"), cause))
}

async fn bind(
    channel: &Channel,
    queue: &str,
    exchange: &str,
    key: &str,
    arguments: FieldTable,
) -> Result<(), Error> {
    let bound = channel
        .queue_bind(short(queue)?, short(exchange)?, short(key)?, Default::default(), arguments)
        .await;
    bound.map_err(|cause| failed(format!("bind the queue {queue:?}"), cause))
}

fn shard_match(shard: usize) -> FieldTable {
    let mut arguments = FieldTable::default();
    arguments.insert(SHARD_HEADER.into(), text(&shard.to_string()));
    arguments
}

/// Declares what the subscription needs, if that is allowed, and finds its queues. With `tidy`, it
/// also removes the bindings of an earlier version of the subscription.
pub(crate) async fn set_up(
    config: &Config,
    connection: &Connection,
    spec: &SubscriptionSpec,
    tidy: bool,
) -> Result<Queues, Error> {
    if let Some(source) = &spec.source {
        let own = own_queue(config, connection, spec).await?;
        return Ok(Queues { shared: Some(source.clone()), own, ..Queues::default() });
    }
    ensure_exchange(config, connection, &config.events).await?;
    let channel = open(connection).await?;
    if !spec.durable {
        return declare_temporary(config, &channel, spec).await;
    }
    if config.url.declare {
        declare_durable(config, &channel, spec).await?;
    }
    // Queues left by more shards, or by the other choice of order, are still drained.
    let queues = find(config, connection, spec).await?;
    if config.url.declare {
        if tidy {
            unbind_other_order(config, &channel, spec, &queues).await?;
        }
        bindings::update(config, &channel, spec, tidy).await?;
    }
    Ok(queues)
}

/// `None` if the user has no right to it.
async fn own_queue(
    config: &Config,
    connection: &Connection,
    spec: &SubscriptionSpec,
) -> Result<Option<String>, Error> {
    let queue = name(config, &spec.name, Some("own"));
    let prepare = async {
        let channel = open_confirming(connection).await?;
        if config.url.declare {
            declare_queue(config, &channel, &queue, true).await?;
        }
        probe::send(&channel, &queue).await
    };
    match if spec.durable { prepare.await } else { return Ok(None) } {
        Ok(true) => return Ok(Some(queue)),
        Err(error) if error.kind() != ErrorKind::Denied => return Err(error),
        _ if spec.ordered => tracing::warn!(
            queue,
            "without this queue, order holds only while one instance runs; let the user declare \
             and use it, or call `unordered`"
        ),
        _ => {}
    }
    Ok(None)
}

async fn declare_temporary(
    config: &Config,
    channel: &Channel,
    spec: &SubscriptionSpec,
) -> Result<Queues, Error> {
    // A new name each time: the last connection's queue may outlive that connection for a while.
    let queue = name(config, &spec.group, Some(&fastrand::u32(..).to_string()));
    let own = QueueDeclareOptions { exclusive: true, auto_delete: true, ..Default::default() };
    let declared = channel.queue_declare(short(&queue)?, own, FieldTable::default()).await;
    declared.map_err(|cause| failed("declare a temporary queue", cause))?;
    for pattern in &spec.patterns {
        bind(channel, &queue, &config.events, &bindings::key(pattern), FieldTable::default())
            .await?;
    }
    Ok(Queues { shared: Some(queue), ..Queues::default() })
}

pub(crate) async fn declare_durable(
    config: &Config,
    channel: &Channel,
    spec: &SubscriptionSpec,
) -> Result<(), Error> {
    let part = |part: &str| name(config, &spec.group, Some(part));
    let (router, fallback) = (name(config, &spec.group, None), part("fallback"));
    let mut arguments = FieldTable::default();
    arguments.insert("alternate-exchange".into(), text(&fallback));
    declare_exchange(channel, &fallback, ExchangeKind::Fanout, FieldTable::default()).await?;
    declare_exchange(channel, &router, ExchangeKind::Headers, arguments).await?;
    if !spec.ordered {
        declare_queue(config, channel, &part("all"), false).await?;
        return bind(channel, &part("all"), &router, "", FieldTable::default()).await;
    }
    declare_queue(config, channel, &part("members"), false).await?;
    for shard in 0..config.shards as usize {
        let queue = part(&shard.to_string());
        declare_queue(config, channel, &queue, true).await?;
        bind(channel, &queue, &router, "", shard_match(shard)).await?;
    }
    bind(channel, &part("0"), &fallback, "", FieldTable::default()).await
}

pub(crate) async fn find(
    config: &Config,
    connection: &Connection,
    spec: &SubscriptionSpec,
) -> Result<Queues, Error> {
    let (group, channel) = (&spec.group, open_confirming(connection).await?);
    let existing = async |part: &str, expected: bool| {
        let queue = name(config, group, Some(part));
        let is_there = match config.url.declare {
            true => expected || probe::send(&channel, &queue).await?,
            false => exists(connection, &queue, expected).await?,
        };
        Ok::<_, Error>(is_there.then_some(queue))
    };
    let mut queues = Queues {
        shared: existing("all", !spec.ordered).await?,
        members: existing("members", spec.ordered).await?,
        ..Queues::default()
    };
    let is_expected = |shard: usize| spec.ordered && shard < config.shards as usize;
    while let Some(shard) =
        existing(&queues.shards.len().to_string(), is_expected(queues.shards.len())).await?
    {
        queues.shards.push(shard);
    }
    if queues.shards.is_empty() && queues.shared.is_none() {
        let kind = if config.url.declare { ErrorKind::Unavailable } else { ErrorKind::Setup };
        return Err(Error::new(
            kind,
            format!("use the queue {:?}", name(config, group, Some("0"))),
            "it does not exist",
        ));
    }
    Ok(queues)
}

async fn unbind_other_order(
    config: &Config,
    channel: &Channel,
    spec: &SubscriptionSpec,
    queues: &Queues,
) -> Result<(), Error> {
    let stale: Vec<_> = match spec.ordered {
        true => queues.shared.iter().map(|queue| (queue, FieldTable::default())).collect(),
        false => queues
            .shards
            .iter()
            .enumerate()
            .map(|(shard, queue)| (queue, shard_match(shard)))
            .collect(),
    };
    for (queue, arguments) in stale {
        let unbound = channel
            .queue_unbind(
                short(queue)?,
                short(&name(config, &spec.group, None))?,
                "".into(),
                arguments,
            )
            .await;
        unbound.map_err(|cause| failed(format!("unbind the queue {queue:?}"), cause))?;
    }
    Ok(())
}
