//! Reads one consumer.

use std::convert::Infallible;
use std::time::Duration;

use async_nats::Subject;
use async_nats::jetstream::consumer::Info;
use async_nats::jetstream::stream::Stream;
use ferrybox_core::Error;
use ferrybox_core::transport::{Received, Sink};
use tokio::time::{Instant, Interval, MissedTickBehavior};

use super::early::{Early, Snapshot};
use super::failed;
use super::handed::Handed;
use super::members::Turn;
use super::pulls::{Pulled, Pulls};
use crate::client::Config;

/// How often it looks whether an earlier reader has finished.
const LOOKING: Duration = Duration::from_millis(100);
/// To get an earlier reader's messages it must pull, and gets new ones. After this much it rests.
const EARLY_BYTES: usize = 512 << 10;
const EARLY_REST: Duration = Duration::from_secs(1);
const LONG_WAIT: Duration = Duration::from_secs(30);
/// The longest rest after it has met another reader.
const GIVING_WAY: Duration = Duration::from_millis(200);

pub(super) struct Shard<'a> {
    client: async_nats::Client,
    stream: &'a Stream,
    consumer: &'a str,
    sink: &'a Sink,
    pulls: Pulls,
    early: Option<Early<Pulled>>,
    handed: Handed,
    /// Deliveries to return to the server.
    unwanted: Vec<Subject>,
    ack_wait: Duration,
    ticks: Interval,
}

impl<'a> Shard<'a> {
    /// `share` is its part of the sink's room.
    pub(super) fn new(
        client: async_nats::Client,
        config: &Config,
        stream: &'a Stream,
        info: &'a Info,
        share: usize,
        sink: &'a Sink,
    ) -> Self {
        let ack_wait = config.ack_wait.min(info.config.ack_wait);
        let period = (ack_wait / 4).clamp(Duration::from_millis(10), Duration::from_secs(1));
        let mut ticks = tokio::time::interval(period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self {
            pulls: Pulls::new(client.clone(), config, info, share),
            handed: Handed::new(client.clone()),
            client,
            stream,
            consumer: &info.name,
            sink,
            early: None,
            unwanted: Vec::new(),
            ack_wait,
            ticks,
        }
    }

    /// Delivers messages that would break the connection if they were pulled.
    pub(super) fn adopt(&mut self, found: Vec<(Subject, Received)>) {
        found
            .into_iter()
            .for_each(|(reply, received)| self.handed.hand(reply, received, self.sink));
    }

    /// With no turns to take, it keeps no order.
    pub(super) async fn run(&mut self, turn: Option<Turn>) -> Result<Infallible, Error> {
        self.settle_adopted().await?;
        let Some(mut turn) = turn else {
            loop {
                if let Some(pulled) = self.step(true).await? {
                    self.handed.hand(pulled.reply, pulled.received, self.sink);
                }
            }
        };
        loop {
            turn.comes().await;
            tokio::select! {
                ended = self.read_in_order() => ended?,
                () = turn.ends() => {}
            }
            self.let_go().await?;
            tokio::time::sleep(GIVING_WAY.mul_f64(fastrand::f64())).await;
        }
    }

    async fn settle_adopted(&mut self) -> Result<(), Error> {
        self.handed.confirms = true;
        while !self.handed.is_empty() {
            tokio::select! {
                _ = self.ticks.tick() => self.keep_alive().await?,
                _ = self.handed.settled() => self.handed.acknowledge().await?,
            }
        }
        self.handed.confirms = false;
        Ok(())
    }

    /// Ends when it has to make way for another reader.
    async fn read_in_order(&mut self) -> Result<(), Error> {
        let mut info = self.info().await?;
        // With one message in flight, readers cannot get in each other's way.
        while info.num_waiting > 0 && info.config.max_ack_pending != 1 {
            tokio::time::sleep(LOOKING).await;
            info = self.info().await?;
        }
        self.early = Some(Early::new(Some(snapshot(&info))));
        while let Some(last) = self.catch_up().await? {
            let Some(out_of_step) = self.follow(last).await? else { break };
            self.early.insert(Early::new(None)).add(out_of_step.place, out_of_step);
            self.handed.give_back().await?;
        }
        Ok(())
    }

    /// Pulls until it holds all that is unacknowledged, hands that on, and gives the number of the
    /// last delivery. `None` if another reader is at it too.
    async fn catch_up(&mut self) -> Result<Option<u64>, Error> {
        let (mut look_at, mut warn_at) = (Instant::now(), None);
        let (mut pulls_at, mut new_bytes) = (Instant::now(), 0);
        while let Some(early) = self.early.as_ref().filter(|early| !early.is_interrupted()) {
            let last = early.last_delivery();
            if early.is_complete() {
                for pulled in self.early.take().into_iter().flat_map(Early::into_held) {
                    self.handed.hand(pulled.reply, pulled.received, self.sink);
                }
                return Ok(last);
            }
            if last.is_some() && look_at <= Instant::now() {
                self.look().await?;
                let now = Instant::now();
                if *warn_at.get_or_insert(now + LONG_WAIT + self.ack_wait) < now {
                    tracing::warn!(
                        consumer = self.consumer,
                        "a shard waits for messages that another reader holds"
                    );
                    warn_at = None;
                }
                look_at = now + LOOKING;
                continue;
            }
            let pulled = tokio::select! {
                pulled = self.step(pulls_at <= Instant::now()) => pulled?,
                () = tokio::time::sleep_until(look_at), if last.is_some() => None,
            };
            if let Some((early, pulled)) = self.early.as_mut().zip(pulled) {
                new_bytes += if pulled.place.is_first { pulled.bytes } else { 0 };
                if new_bytes >= EARLY_BYTES {
                    (pulls_at, new_bytes) = (Instant::now() + EARLY_REST, 0);
                }
                early.add(pulled.place, pulled);
            }
        }
        Ok(None)
    }

    async fn look(&mut self) -> Result<(), Error> {
        let snapshot = snapshot(&self.info().await?);
        let doubted = self.early.iter_mut().flat_map(|early| early.look(snapshot));
        self.unwanted.extend(doubted.map(|pulled| pulled.reply));
        self.return_unwanted().await
    }

    /// Hands deliveries on for as long as each is new and follows the last, and gives the first
    /// that does not. `None` if this process has stood still for so long that all was taken back.
    async fn follow(&mut self, mut last: u64) -> Result<Option<Pulled>, Error> {
        let mut stepped = Instant::now();
        while stepped.elapsed() < self.ack_wait {
            stepped = Instant::now();
            let Some(pulled) = self.step(true).await? else { continue };
            if !pulled.place.is_first || pulled.place.delivery != last + 1 {
                return Ok(Some(pulled));
            }
            last += 1;
            self.handed.hand(pulled.reply, pulled.received, self.sink);
        }
        Ok(None)
    }

    /// Does the next thing that is due, which may be to receive a message. Safe to cancel.
    async fn step(&mut self, may_pull: bool) -> Result<Option<Pulled>, Error> {
        self.handed.acknowledge().await?;
        let has_room = self.sink.has_room();
        if has_room && may_pull {
            self.pulls.ask().await?;
        }
        tokio::select! {
            biased;
            _ = self.ticks.tick() => self.keep_alive().await?,
            _ = self.handed.settled() => {}
            pulled = self.pulls.next() => return pulled,
            () = self.sink.room(), if !has_room => {}
        }
        Ok(None)
    }

    async fn keep_alive(&mut self) -> Result<(), Error> {
        self.handed.keep_alive(self.ack_wait / 4).await?;
        let early = self.early.iter().flat_map(Early::held).map(|pulled| pulled.reply.clone());
        for reply in early.collect::<Vec<_>>() {
            self.client.publish(reply, "+WPI".into()).await.map_err(failed)?;
        }
        Ok(())
    }

    /// Stops pulling, passes on the last acknowledgements, and returns the rest at once.
    pub(super) async fn let_go(&mut self) -> Result<(), Error> {
        self.handed.revoke();
        let early = self.early.take().into_iter().flat_map(Early::into_held);
        self.unwanted.extend(early.map(|pulled| pulled.reply));
        // An open pull would get back what is returned.
        self.pulls.close(&mut self.unwanted).await?;
        self.handed.give_back().await?;
        self.return_unwanted().await
    }

    async fn return_unwanted(&mut self) -> Result<(), Error> {
        for reply in &self.unwanted {
            self.client.publish(reply.clone(), "-NAK".into()).await.map_err(failed)?;
        }
        self.unwanted.clear();
        Ok(())
    }

    async fn info(&mut self) -> Result<Info, Error> {
        self.stream.consumer_info(self.consumer).await.map_err(failed)
    }
}

fn snapshot(info: &Info) -> Snapshot {
    Snapshot {
        last_delivery: info.delivered.consumer_sequence,
        unacknowledged: info.num_ack_pending,
    }
}
