//! One subscription's connection, and its share of the shards.
//!
//! The broker lets one consumer of a shard be active, which keeps order whatever happens here. But
//! it would pick the first instance for every shard. So each instance counts the others, and reads
//! only its share, taking shards that have no consumer.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ferrybox_core::transport::{Sink, SubscriptionSpec, within};
use ferrybox_core::{Error, ErrorKind};
use lapin::Channel;
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use crate::closing::Closing;
use crate::connect::{Config, REQUEST_TIME, failed};
use crate::reader::{Progress, Reader};
use crate::topology::{self, Queues};
use crate::{commands, probe};

const SURVEY_INTERVAL: Duration = Duration::from_secs(1);
const HANDOVER_SURVEYS: u32 = 4;
const SETUP_TIME: Duration = Duration::from_secs(60);
/// The client buffers whatever the broker sends, and the broker counts messages, not bytes.
const LARGEST_PREFETCH: usize = 256;

struct Share {
    connection: Closing,
    channel: Channel,
    queues: Queues,
    sink: Sink,
    prefetch: u16,
    /// Dropping a sender stops its reader.
    reading: HashMap<String, (oneshot::Sender<()>, Arc<Progress>)>,
    readers: JoinSet<Result<(), Error>>,
    surveys_with_orphans: u32,
    /// While it waits for the turn to read someone else's queue, for how many surveys it has had it.
    surveys_with_turn: Option<u32>,
}

pub(crate) async fn consume(
    config: &Config,
    spec: &SubscriptionSpec,
    sink: Sink,
) -> Result<(), Error> {
    let mut share =
        within(SETUP_TIME, "set up the subscription", Share::join(config, spec, sink.clone()))
            .await?;
    sink.ready();
    loop {
        tokio::select! {
            () = sink.closed() => break,
            Some(ended) = share.readers.join_next() => {
                ended.map_err(|panic| Error::new(ErrorKind::Unavailable, "read a queue", panic))??;
            }
            () = tokio::time::sleep(SURVEY_INTERVAL.mul_f64(0.5 + fastrand::f64())) => {
                within(REQUEST_TIME, "reach RabbitMQ", share.survey()).await?;
            }
        }
    }
    share.reading.clear();
    while share.readers.join_next().await.is_some() {}
    Ok(())
}

impl Share {
    async fn join(config: &Config, spec: &SubscriptionSpec, sink: Sink) -> Result<Self, Error> {
        let connection = Closing::new(config.connect(&spec.name).await?);
        // Only at start-up: an old instance that reconnects must not undo a new one's patterns.
        let tidy = !config.updated.lock().contains(&spec.group);
        let queues = topology::set_up(config, &connection, spec, tidy).await?;
        let joined = commands::join(config, &connection, spec, tidy).await?;
        config.updated.lock().extend(spec.durable.then(|| spec.group.clone()));
        let channel = topology::open_confirming(&connection).await?;
        connection.channels.lock().push(channel.clone());
        let mut share = Self {
            channel,
            surveys_with_turn: (spec.ordered && queues.own.is_some()).then_some(0),
            connection,
            prefetch: (spec.prefetch / queues.shards.len().max(1)).clamp(1, LARGEST_PREFETCH)
                as u16,
            queues,
            sink,
            reading: HashMap::new(),
            readers: JoinSet::new(),
            surveys_with_orphans: 0,
        };
        let Queues { members, own, shared, .. } = &share.queues;
        let shared = shared.clone().filter(|_| share.surveys_with_turn.is_none());
        for queue in [members.clone(), own.clone(), shared].into_iter().flatten().chain(joined) {
            share.read(queue).await?;
        }
        share.survey().await?;
        Ok(share)
    }

    async fn read(&mut self, queue: String) -> Result<(), Error> {
        let reader = Reader::open(&self.connection, &queue, self.prefetch).await?;
        let (stop, stopped) = oneshot::channel();
        self.reading.insert(queue, (stop, reader.progress.clone()));
        self.readers.spawn(reader.run(self.sink.clone(), stopped));
        Ok(())
    }

    async fn inspect(&self, queue: &str) -> Result<lapin::Queue, Error> {
        topology::inspect(&self.channel, queue)
            .await?
            .map_err(|cause| failed(format!("read the queue {queue:?}"), cause))
    }

    /// Reads someone else's queue once the broker has picked this instance for the subscription's own.
    async fn take_turn(&mut self, readers: u32) -> Result<(), Error> {
        let (Some(surveys), Some(own), Some(source)) =
            (self.surveys_with_turn, &self.queues.own, self.queues.shared.clone())
        else {
            return Ok(());
        };
        if !self.is_active(own) {
            return probe::send(&self.channel, own).await.map(drop);
        }
        // The last instance must have given its messages back. Other programs may read there for good.
        self.surveys_with_turn =
            Some(surveys + 1).filter(|_| readers > 0 && surveys < HANDOVER_SURVEYS);
        match self.surveys_with_turn {
            None => self.read(source).await,
            Some(_) => Ok(()),
        }
    }

    fn is_active(&self, queue: &str) -> bool {
        self.reading
            .get(queue)
            .is_some_and(|(_, progress)| progress.is_active.load(Ordering::SeqCst))
    }

    /// Reports the lag, and takes or gives up shards.
    async fn survey(&mut self) -> Result<(), Error> {
        let (mut lag, mut consumers) = (self.sink.unsettled() as u64, Vec::new());
        for queue in self.queues.shards.iter().chain(&self.queues.shared) {
            let counts = self.inspect(queue).await?;
            lag += u64::from(counts.message_count());
            consumers.push(counts.consumer_count());
        }
        self.sink.report_lag(lag);
        self.take_turn(consumers.last().copied().unwrap_or(0)).await?;
        let members = match &self.queues.members {
            Some(members) => self.inspect(members).await?.consumer_count().max(1) as usize,
            None => 1,
        };
        let mut shards: Vec<_> = self.queues.shards.iter().cloned().zip(consumers).collect();
        fastrand::shuffle(&mut shards);
        let (least, most) = (shards.len() / members, shards.len().div_ceil(members));
        let (mut own, others): (Vec<_>, Vec<_>) =
            shards.into_iter().partition(|(queue, _)| self.reading.contains_key(queue));

        // Two instances took one shard at once. The one that has had nothing from it may be idle there.
        own.retain(|(queue, consumers)| {
            let gives_way = *consumers > 1 && !self.is_active(queue) && fastrand::bool();
            !gives_way || self.reading.remove(queue).is_none()
        });
        for (queue, _) in own.iter().skip(most) {
            self.reading.remove(queue);
        }
        let orphans: Vec<_> = others.into_iter().filter(|(_, consumers)| *consumers == 0).collect();
        self.surveys_with_orphans =
            if orphans.is_empty() { 0 } else { self.surveys_with_orphans + 1 };
        // Those with too few choose first. A member that is frozen never does, so in the end anyone may.
        let wanted = match self.surveys_with_orphans {
            0..=1 => least.max(1),
            2..=3 => most,
            _ => usize::MAX,
        };
        for (queue, _) in orphans.into_iter().take(wanted.saturating_sub(own.len())) {
            self.read(queue).await?;
        }
        Ok(())
    }
}
